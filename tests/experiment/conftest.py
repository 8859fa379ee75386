import csv
from pathlib import Path

import pytest

from overlay.experiment import read_scenario, run_experiment
from overlay.experiment.run import simulator
from tests.cli.conftest import cli  # noqa: F401

BACKENDS = ["sim", pytest.param("local", marks=pytest.mark.slow)]


def rows(file):
    with Path(file).open(newline="") as lines:
        return list(csv.DictReader(lines))


@pytest.fixture
def scenario(tmp_path):
    def read(text, **overrides):
        (tmp_path / "scenario.toml").write_text(text)
        return read_scenario(tmp_path / "scenario.toml", overrides)

    return read


@pytest.fixture(scope="module")
def shared_simulator():
    with simulator() as server:
        yield server


@pytest.fixture
def run(scenario, tmp_path, shared_simulator):
    """Runs a scenario's text, with the source of its app."""

    def run(text, source=None, **overrides):
        if source is not None:
            (tmp_path / "app.py").write_text(source)
            overrides["app"] = "app.py"
        return run_experiment(scenario(text, **overrides), server=shared_simulator)

    return run
