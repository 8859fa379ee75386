"""A sweep's tables are the same however its runs were spread, and say how the arms differ."""

import json
import os
import shutil
import signal
import sys
from contextlib import closing
from statistics import fmean, stdev
from xml.etree import ElementTree

import pytest

from overlay.model import static_network, write_map
from tests.experiment.conftest import rows
from tests.swarm.support import Cli, eventually
from tests.test_docs import blocks

pytestmark = pytest.mark.xdist_group("sweeps")

STUDY = """
peers = 10
duration = "3s"
app = "app.py"
workload.lookups_per_s = 20
sweep = { seed = [3, 1, 2], links.delay = ["10ms", "30ms"] }
"""
APP = """
import os, time
async def main(peer, run):
    run.record("=gain <b>", -run.index * int(peer.id[0], 16))
    while run.index == 0 and len(os.listdir(os.environ["FOLDER"])) > int(os.environ["MOST"]):
        time.sleep(0.05)
"""


def prepared(folder):
    (folder / "study.toml").write_text(STUDY)
    (folder / "app.py").write_text(APP)
    return closing(Cli(folder, env={"FOLDER": str(folder), "MOST": "999"}))


@pytest.fixture
def study(tmp_path):
    with prepared(tmp_path) as cli:
        yield cli


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """The folder of the sweep, run in one go."""
    with prepared(tmp_path_factory.mktemp("whole")) as cli:
        cli("run", "study.toml", "--out", "out")
        return cli.home / "out"


def contents(folder):
    return {f.relative_to(folder): f.read_bytes() for f in folder.rglob("*") if f.is_file()}


def test_jobs_change_no_byte(study, whole):
    study("run", "study.toml", "--out", "out", "--jobs", 3)
    assert contents(study.home / "out") == contents(whole)


def test_shards_share_a_folder(study, whole):
    command = "run", "study.toml", "--out", "out", "--resume", "--shard"
    shards = [study.start(*command, f"{number}/2") for number in (1, 2)]
    assert [shard.wait(100) for shard in shards] == [0, 0]
    assert contents(study.home / "out") == contents(whole)


@pytest.mark.slow
def test_the_manuals_job_array_makes_the_whole_sweep(tmp_path):
    (script,) = blocks("docs/how-to/use-a-cluster.md", "bash")
    (tmp_path / "hubs.toml").write_text('peers = 4\nduration = "1s"')
    array = {"SLURM_ARRAY_TASK_COUNT": "2", "SLURM_CPUS_PER_TASK": "1"}
    array["PATH"] = f"{os.path.dirname(sys.executable)}:{os.environ['PATH']}"
    with closing(Cli(tmp_path, program=("bash", "-c"), env=array)) as shell:
        tasks = [shell.start(script, env={"SLURM_ARRAY_TASK_ID": number}) for number in "12"]
        assert [task.wait(100) for task in tasks] == [0, 0]
    assert [run["seed"] for run in rows(tmp_path / "results" / "runs.csv")] == list("01234567")


def test_an_interrupted_sweep_has_tables_and_goes_on(study, whole):
    out, arm = study.home / "out", study.home / "out" / "1-10ms"
    arm.mkdir(parents=True)
    held = {"FOLDER": str(arm), "MOST": "0"}  # The app blocks once a run is done.
    running = study.start("run", "study.toml", "--out", "out", "--force", env=held)
    eventually(lambda: list(arm.glob("seed-*/summary.json")))
    running.send_signal(signal.SIGINT)
    assert running.wait(30) == 130 and "--out out --resume" in running.stderr.read()
    assert 1 <= len(rows(out / "runs.csv")) == len(list(out.glob("*/seed-*"))) < 6
    assert "add --force or --resume" in study.error("run", "study.toml", "--out", "out")
    written = (first := arm / "seed-3" / "summary.json").stat().st_mtime_ns
    study("run", "study.toml", "--out", "out", "--resume")
    assert contents(out) == contents(whole) and first.stat().st_mtime_ns == written


def test_a_resume_refuses_other_runs_and_says_which(study, whole):
    out = shutil.copytree(whole, study.home / "out")
    command = "run", "study.toml", "--out", "out", "--resume"
    assert "1-10ms/seed-1 is of another scenario: its peers was 10, and is now 11" in study.error(
        *command, "--set", "peers=11"
    )
    assert "1-10ms/seed-1 is no run of this sweep" in study.error(*command, "--sweep", "seed=7")
    (study.home / "app.py").write_text(APP + "# edited")
    assert "app.py has changed since" in study.error(*command)
    manifest = out / "1-10ms" / "seed-1" / "run.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": "0.0.9"}))
    assert "1-10ms/seed-1 was run by version 0.0.9" in study.error(*command)


def test_report_makes_everything_again_from_the_runs(study, whole):
    out = shutil.copytree(whole, study.home / "out")
    for file in (*out.glob("*.csv"), *out.rglob("*.html"), *out.rglob("charts/*")):
        file.unlink()
    assert study.json("report", "out") == json.loads((whole / "summary.json").read_text())
    assert contents(out) == contents(whole)
    assert "holds no finished run" in study.error("report", "tmp")
    (out / "1-10ms" / "seed-1" / "calls.csv").write_text("kind\nlookup\n")
    assert "lacks the column 'outcome'" in study.error("report", "out")


def test_differences_are_taken_seed_by_seed(whole):
    runs, differences = rows(whole / "runs.csv"), rows(whole / "differences.csv")
    by_figure = {row["figure"]: row for row in differences}
    gaps = [
        float(slow["latency_s.p99"]) - float(quick["latency_s.p99"])
        for quick, slow in zip(runs[:3], runs[3:], strict=True)
    ]
    found = [float(by_figure["latency_s.p99"][part]) for part in ("mean", "high")]
    assert found == pytest.approx(
        [fmean(gaps), fmean(gaps) + 4.303 * stdev(gaps) / 3**0.5], abs=1e-5
    )
    # The metric varies with the seed, and not with the arm.
    assert len({run["metrics.=gain <b>.mean"] for run in runs}) == 3
    assert {by_figure["metrics.=gain <b>.mean"][part] for part in ("low", "high")} == {"0.0"}
    assert "Differences from links.delay = 10ms" in (whole / "report.html").read_text()


def test_each_chart_stands_alone_with_its_numbers(whole):
    run = whole / "1-10ms" / "seed-1"
    for folder, seeds in ((whole, "Mean of 3 seeds"), (run, "1 seed")):
        pictures = sorted((folder / "charts").glob("*.svg"))
        assert {"hops_cdf", "latency_cdf", "load_cdf"} <= {each.stem for each in pictures}
        assert len(pictures) == (folder / "report.html").read_text().count("<svg")
        for picture in pictures:
            texts = list(ElementTree.parse(picture).getroot().itertext())
            (_, *columns), *_ = rows(picture.with_suffix(".csv"))
            assert seeds in " ".join(texts) and columns[1] in texts
    hops = [int(call["hops"]) for call in rows(run / "calls.csv")]
    for _, value, share in map(dict.values, rows(run / "charts" / "hops_cdf.csv")):
        assert float(share) == pytest.approx(100 * fmean(each <= float(value) for each in hops))


@pytest.mark.slow
def test_paths_on_a_map_agree_between_backends_and_a_difference_is_shown(cli):
    write_map(static_network(40, gamma=2.1, seed=1).largest_component(), cli.home / "map.edge")
    text = 'map = "map.edge"\nprocesses = 2\nduration = 2\nworkload.lookups_per_s = 50'
    (cli.home / "map.toml").write_text(text)
    result = cli.json("run", "map.toml", "--sweep", "backend=sim,local", "--out", "out")
    (agreement,) = result["path_agreement"]
    assert (agreement["lookups"], agreement["share"]) == (100, 1)
    calls = cli.home / "out" / "2-local" / "seed-0" / "calls.csv"
    path = rows(calls)[5]["path"]
    calls.write_text(calls.read_text().replace(path, "detour", 1))
    assert "99% of the paths agree" in cli("report", "out")
    page = (cli.home / "out" / "report.html").read_text()
    assert f"<td>{path}</td>" in page and "<td>detour</td>" in page


@pytest.mark.slow
def test_a_sweep_of_the_last_release_opens(cli, installed_release):
    (cli.home / "old.toml").write_text("peers = 5\nduration = 2\nworkload.lookups_per_s = 10")
    old_code = {"PYTHONPATH": os.fspath(installed_release("0.2.0"))}
    sweep = "run", "old.toml", "--sweep", "topology=paper,resilient", "--seeds", 2, "--out", "out"
    with closing(Cli(cli.home, (sys.executable, "-P", "-m", "overlay"), old_code)) as old:
        before = old.json(*sweep, "--set", "links.delay=5ms")["sweep"]
    after = cli.json("report", "out")["sweep"]
    assert [row["lookups_of"] for row in after] == ["peers", "keys"]
    for old_row, row in zip(before, after, strict=True):
        assert row["settings"] == old_row["settings"]
        assert all(row["figures"][n]["mean"] == e["mean"] for n, e in old_row["figures"].items())
    assert cli.json("report", "out/1-paper/seed-0")["delivered"] == 20
    assert "was run by version" in cli.error(*sweep, "--set", "links.delay=5ms", "--resume")
