import json

import pytest
from click.testing import CliRunner

from overlay.cli.commands.reproduce import command
from overlay.core.errors import InvalidInput
from overlay.lab.experiments import EXPERIMENTS
from overlay.model import growing_network

pytestmark = pytest.mark.slow


def test_worker_processes_give_each_seed_its_own_result(tmp_path):
    options = ["--quick", "--only", "growth", "--seed", "5", "--jobs", "2", "--json"]
    result = json.loads(CliRunner().invoke(command, [*options, "-o", str(tmp_path)]).stdout)
    nodes, graphs = result["plan"]["nodes"], result["plan"]["graphs"]
    assert result["claims"][0]["by_seed"] == [
        growing_network(nodes, alpha=0.75, c=0.0014, seed=5 + run).mean_degree
        for run in range(graphs)
    ]
    written = {file.name for file in tmp_path.iterdir()}
    assert written == {"report.html", "results.json", "growth.csv", "growth.png", "growth.pdf"}


def test_the_help_and_the_error_name_every_experiment(tmp_path):
    usage = CliRunner().invoke(command, ["--help"]).stdout
    error = CliRunner().invoke(command, ["--only", "all", "-o", str(tmp_path)]).exception
    assert isinstance(error, InvalidInput)
    assert all(name in usage and name in str(error) for name in EXPERIMENTS)
