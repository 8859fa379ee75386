"""Runs a scenario file in the simulator or on real peers, and writes its results."""

from overlay.experiment.results import write_results
from overlay.experiment.run import Run, run_experiment
from overlay.experiment.scenario import Scenario
from overlay.experiment.scenario_file import read_scenario
from overlay.experiment.summary import Summary
from overlay.experiment.toml_table import ScenarioError

__all__ = [
    "Run",
    "Scenario",
    "ScenarioError",
    "Summary",
    "read_scenario",
    "run_experiment",
    "write_results",
]
