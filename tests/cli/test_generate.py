import json
from pathlib import Path

import pytest
from click.testing import CliRunner

from overlay.cli.commands.generate import command
from overlay.model import growing_network, read_map, static_network


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def generate(arguments):
    return CliRunner().invoke(command, arguments.split())


@pytest.mark.parametrize(
    ("arguments", "build"),
    [
        (
            "static --gamma 2.5 --degree 8",
            lambda: static_network(300, gamma=2.5, mean_degree=8, seed=7),
        ),
        ("static --alpha 0.4 -o n.graphml", lambda: static_network(300, alpha=0.4, seed=7)),
        ("growing -o n.edge.gz", lambda: growing_network(300, alpha=0.75, mean_degree=6.5, seed=7)),
        (
            "growing --alpha 0.5 --c 0.01 --redraw",
            lambda: growing_network(300, alpha=0.5, c=0.01, redraw=True, seed=7),
        ),
    ],
)
def test_the_files_hold_the_network_that_the_library_gives(arguments, build):
    result = json.loads(generate(f"{arguments} -n 300 --seed 7 --json").stdout)
    written, expected = read_map(*result["files"]), build()
    assert written.r.tolist() == expected.r.tolist()
    assert written.links.tolist() == expected.links.tolist()
    assert (result["nodes"], result["links"]) == (300, len(expected.links))


def test_the_reported_seed_repeats_a_random_network_byte_for_byte():
    seed = json.loads(generate("static -n 100 -o a.edge.gz --json").stdout)["seed"]
    generate(f"static -n 100 -o b.edge.gz --seed {seed}")
    assert Path("a.coord.gz").read_bytes() == Path("b.coord.gz").read_bytes()


def test_files_are_replaced_only_by_force():
    Path("network.coord").write_text("mine")
    assert "network.coord exists" in generate("static -n 100").stderr
    assert Path("network.coord").read_text() == "mine"
    assert generate("static -n 100 --force").exit_code == 0
    assert len(read_map("network.edge")) == 100


@pytest.mark.parametrize("arguments", ["static --gamma 3 --alpha 1", "growing --c 0.1 --degree 4"])
def test_rival_parameters_are_refused(arguments):
    assert "not both" in generate(arguments).stderr
    assert not list(Path().iterdir())
