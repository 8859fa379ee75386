"""A folder of results is whole, and stands alone."""

import resource
import shutil

import pytest

from overlay import StorageError
from overlay.experiment import read_scenario, run_experiment, write_results
from overlay.experiment.results import write_csv
from tests.experiment.conftest import rows

SMALL = "peers = 2\nduration = 1\nworkload.lookups_per_s = 5\n"


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def contents(folder):
    files = (file for file in folder.rglob("*") if file.is_file())
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in files}


def test_a_run_is_repeated_from_its_folder_alone(tmp_path, shared_simulator):
    app = """
import pathlib
from lib import words
async def main(peer):
    import late
    return words.ONE, late.TWO, (pathlib.Path(__file__).parent / "data" / "n.txt").read_text()
"""
    events = f'events = [{{at = 0.5, shape.latency_matrix = "{tmp_path}/in/calls.csv"}}]'
    inputs = {
        "study/a.toml": f'{SMALL}app = "code/app.py"\nlinks.latency_matrix = "../m.csv"\n{events}',
        "m.csv": "0,40\n40,0\n",
        "calls.csv": "0,90\n90,0\n",
        "study/code/app.py": app,
        "study/code/lib/words.py": "from .base import ONE",
        "study/code/lib/base.py": "ONE = 1",
        "study/code/late.py": "TWO = 2",
        "study/code/data/n.txt": "3",
        "study/code/unrelated.py": "",
    }
    write(tmp_path / "in", inputs)
    scenario = read_scenario(tmp_path / "in/study/a.toml", {"seed": 7, "peers": 3})
    write_results(run_experiment(scenario, server=shared_simulator), tmp_path / "first")
    shutil.rmtree(tmp_path / "in")
    again = run_experiment(read_scenario(tmp_path / "first/scenario.toml"), print, shared_simulator)
    write_results(again, tmp_path / "second")
    first, second = contents(tmp_path / "first"), contents(tmp_path / "second")
    assert list(again.summary.apps.values()) == [[1, 2, "3"]] * 3
    assert first["original.toml"].decode() == inputs["study/a.toml"]
    assert "code/unrelated.py" not in first and first.keys() - second.keys() == {"original.toml"}
    assert {name for name in second if first[name] != second[name]} == {"run.json", "report.html"}


@pytest.mark.slow
def test_a_sweep_and_each_of_its_runs_stand_alone_and_force_leaves_none_of_them(cli):
    matrix = "".join(
        ",".join(["0" if i == j else "12.5" for j in range(130)]) + "\n" for i in range(130)
    )
    write(cli.home / "in", {"a.toml": SMALL, "=m.csv": matrix, "n.csv": "0,8\n8,0\n"})
    sweep = "--sweep", "links.latency_matrix==m.csv,../in/n.csv", "--seeds", 2
    first = cli.json("run", "in/a.toml", *sweep, "--out", "out")
    shutil.rmtree(cli.home / "in")
    out = cli.home / "out"
    assert rows(out / "runs.csv")[0]["links.latency_matrix"] == "'=m.csv"
    assert (out / "1-m.csv/seed-1/=m.csv").samefile(out / "=m.csv")
    again = cli.json("run", "out/scenario.toml", "--out", "again")
    assert [row["figures"] for row in again["sweep"]] == [row["figures"] for row in first["sweep"]]

    write(out, {"notes.txt": "mine"})
    (run,) = out.glob("2-*/seed-1")
    alone = shutil.copytree(run, cli.home / "alone")
    cli("run", "alone/scenario.toml", "--out", "out", "--force")
    expected = contents(alone)
    assert contents(out).keys() == expected.keys() - {"original.toml"} | {"notes.txt"}
    assert contents(out)["calls.csv"] == expected["calls.csv"]
    assert {each.name for each in out.iterdir() if each.is_dir()} == {"inputs", "charts"}


def test_results_of_the_first_format_are_replaced_whole(run, tmp_path):
    old = {f"1-paper/seed-3/{name}": "{}" for name in ("run.json", "summary.json", "app.py")}
    write(tmp_path / "out", old | {"runs.csv": "", "sweep.csv": "", "plot.py": ""})
    write_results(run(SMALL), tmp_path / "out")
    assert {each.name for each in (tmp_path / "out").iterdir()} == {
        *("plot.py", "summary.json", "run.json", "scenario.toml", "report.html", "peers.log"),
        *("calls.csv", "events.csv", "peers.csv", "metrics.csv", "charts", "timeseries.csv"),
    }


def test_results_beside_their_inputs_leave_those_as_they_are(run, tmp_path):
    write_results(run(SMALL, app := "async def main(peer): pass", seed=3), tmp_path)
    write_results(run(SMALL), tmp_path)
    assert (tmp_path / "app.py").read_text() == app
    assert (tmp_path / "scenario.toml").read_text() == SMALL


def test_results_that_do_not_fit_leave_everything_as_it_was(run, tmp_path):
    write_results(run(SMALL), tmp_path / "out")
    large = run(SMALL.replace("= 5", "= 500"))
    before, limits = contents(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    for name in ("out", "new/deeper"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
        try:
            with pytest.raises(StorageError, match=f"results to .*{name}: File too large"):
                write_results(large, tmp_path / name)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(tmp_path) == before and not (tmp_path / "new").exists()


def test_text_that_looks_like_a_formula_stays_text_and_numbers_stay_numbers(tmp_path):
    cells = ["=1+1", "+1", "-x", "@a", " =b", "\tc", -1, -0.5, "plain", ""]
    write_csv(tmp_path / "a.csv", [f"c{n}" for n in range(len(cells))], [cells])
    written = list(rows(tmp_path / "a.csv")[0].values())
    assert written == ["'=1+1", "'+1", "'-x", "'@a", "' =b", "'\tc", "-1", "-0.5", "plain", ""]
