"""The production node on a virtual clock and an in-memory network. A seed replays any run."""

from overlay.core.history import History, Violation
from overlay.core.register import Operation
from overlay.sim.audit import LookupReport, converge, measure_lookups, replication, table_faults
from overlay.sim.campaign import RaceTrial, Trial, run_race_trial, run_trial
from overlay.sim.faults import churn, mixed_faults
from overlay.sim.network import SimPeer
from overlay.sim.peer import SimulatedPeer
from overlay.sim.scenarios import SCENARIOS, Outcome, run_scenario
from overlay.sim.simulation import Simulation
from overlay.sim.workload import Races, Workload

__all__ = [
    "SCENARIOS",
    "History",
    "LookupReport",
    "Operation",
    "Outcome",
    "RaceTrial",
    "Races",
    "SimPeer",
    "SimulatedPeer",
    "Simulation",
    "Trial",
    "Violation",
    "Workload",
    "churn",
    "converge",
    "measure_lookups",
    "mixed_faults",
    "replication",
    "run_race_trial",
    "run_scenario",
    "run_trial",
    "table_faults",
]
