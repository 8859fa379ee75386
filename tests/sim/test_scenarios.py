import json
import os
import subprocess
import sys

import pytest

from overlay.core.errors import InvalidInput
from overlay.sim import SCENARIOS, Simulation, measure_lookups, run_scenario, table_faults
from tests.stories import swarm


@pytest.mark.parametrize("scenario", SCENARIOS)
@pytest.mark.slow
def test_each_scenario_ends_in_one_correct_network(scenario):
    outcome = run_scenario(scenario, 40, 1, lookups=400, mean_lifetime_s=200)
    assert outcome.table_faults == []
    assert outcome.answered == outcome.lookups >= 395
    assert outcome.delivered >= outcome.lookups - 4 * (scenario == "churn")


@pytest.mark.parametrize("scenario", SCENARIOS)
@pytest.mark.parametrize("peers", [1, 2, 3])
def test_the_smallest_swarms_run_too(scenario, peers):
    outcome = run_scenario(scenario, peers, 0, lookups=20)
    assert (outcome.table_faults, outcome.delivered) == ([], 20)


def simulate(seed, hash_seed):
    arguments = f"--peers 30 --seed {seed} --scenario churn --lifetime 60 --lookups 200 --json"
    command = [sys.executable, "-m", "overlay", "simulate", *arguments.split()]
    environment = {**os.environ, "PYTHONHASHSEED": hash_seed}
    return json.loads(
        subprocess.run(command, env=environment, capture_output=True, check=True).stdout
    )


@pytest.mark.slow
def test_a_seed_gives_the_same_run_in_any_process():
    first = simulate(5, "1")
    assert {"lookups", "delivered", "mean_hops", "mean_links", "busiest_share"} <= first.keys()
    assert simulate(5, "2") == first != simulate(6, "1")


def test_bad_arguments_are_named():
    with pytest.raises(InvalidInput, match="steady, hub-loss"):
        run_scenario("flood", 10, 0)
    with pytest.raises(InvalidInput, match="positive"):
        run_scenario("churn", 10, 0, duration_s=float("nan"))


def test_the_checker_notices_two_networks_and_a_link_to_a_dead_peer():
    with Simulation() as simulation:
        simulation.start([])
        simulation.start([])
        simulation.run_for(1)
        assert len(table_faults(simulation.live)) == 2
        report = measure_lookups(simulation, 100)
        assert 20 < report.delivered < 80 and report.answered == 100
    with swarm(5) as simulation:
        simulation.freeze(simulation.live[:1])
        assert all("should not link" in fault for fault in table_faults(simulation.live))
        assert len(table_faults(simulation.live)) == 4


def test_an_exception_in_a_callback_ends_the_run():
    with Simulation() as simulation, pytest.raises(ZeroDivisionError):
        simulation.loop.call_later(1, lambda: 1 / 0)
        simulation.run_for(2)
