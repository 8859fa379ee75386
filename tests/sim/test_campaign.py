"""A few runs of the long campaign in `benchmarks/histories.py`."""

import logging

import pytest

from overlay.sim import Workload, run_race_trial, run_trial
from overlay.sim.faults import FaultMix
from tests.stories import swarm


@pytest.mark.parametrize("on_partition", ["continue", "wait"])
@pytest.mark.parametrize(("seed", "peers"), [(0, 3), (1, 4), (2, 5), (3, 8)])
@pytest.mark.slow
def test_the_store_is_linearizable_under_mixed_faults(seed, peers, on_partition):
    trial = run_trial(seed, peers, rounds=8, on_partition=on_partition)
    assert trial.ok, trial
    assert trial.judged_reads > 50


@pytest.mark.parametrize(
    ("on_partition", "warns", "counts", "is_excused"),
    [
        ("continue", True, True, True),
        ("continue", True, False, False),
        ("continue", False, True, False),
        ("wait", True, True, False),
    ],
)
def test_only_a_counted_warning_excuses_what_follows_it(on_partition, warns, counts, is_excused):
    def prepare(simulation):
        def announce():
            if warns:
                logging.getLogger("overlay.test").warning("going on without a majority")
            simulation.live[0].node.stats.partitions += counts

        def write_behind_its_back():
            simulation.loop.create_task(simulation.live[0].peer.put("kept", b"unrecorded"))

        simulation.loop.call_later(7, announce)
        for at_s in range(5, 15):
            simulation.loop.call_later(at_s, write_behind_its_back)

    trial = run_trial(1, 3, rounds=2, on_partition=on_partition, faults=[], prepare=prepare)
    assert bool(trial.excused) == is_excused
    assert any(each.time_s >= 7 for each in trial.violations) != is_excused
    assert any(each.time_s < 7 for each in trial.violations)


def test_a_power_cut_brings_every_peer_back_with_its_disk():
    with swarm(4, persistent=True) as simulation:
        before = simulation.peers
        FaultMix(simulation, ["power"], fair=True).inflict(3)
        assert sum(not peer.running for peer in before) >= 3
        assert {p.id: p.disk for p in simulation.peers} == {p.id: p.disk for p in before}


def test_peers_that_restart_after_an_outage_remember_each_other():
    with swarm(4, persistent=True) as simulation:
        simulation.crash(peers := simulation.peers)
        simulation.run_for(1)
        for peer in peers:
            others = {other.address for other in peers if other is not peer}
            assert others <= set(simulation.restart(peer).node.contacts())


@pytest.mark.parametrize("patient", [True, False])
def test_only_patient_losses_promise_that_every_majority_survives(patient):
    with swarm(6) as simulation:
        before, mix = simulation.peers, FaultMix(simulation, ["crash"], patient=patient)
        mix.inflict(3)
        assert sum(not peer.running for peer in before) >= 2
        assert mix.may_have_lost_a_majority != patient


def test_a_seed_replays_a_trial():
    assert run_trial(7, 4, rounds=4) == run_trial(7, 4, rounds=4)


def test_the_checker_notices_when_every_replica_is_lost():
    with swarm(3) as simulation:
        workload = Workload(simulation)
        simulation.run_for(10)
        workload.stop()
        assert workload.history.violations() == []
        simulation.crash(simulation.peers)
        simulation.grow(1)
        assert workload.read_everything() == 0
        assert {each.anomaly for each in workload.history.violations()} == {"lost write"}


@pytest.mark.parametrize(("seed", "peers"), [(0, 3), (1, 5), (2, 9)])
def test_mixed_faults_give_no_double_winner_and_leave_no_watch_behind(seed, peers):
    trial = run_race_trial(seed, peers, rounds=6)
    assert trial.ok, trial
    assert trial.outcomes["won"] > 3 and trial.outcomes["conflict"] > 3 and trial.watched_states > 9


def test_a_seed_replays_a_race_trial():
    assert run_race_trial(7, 4, rounds=3) == run_race_trial(7, 4, rounds=3)
