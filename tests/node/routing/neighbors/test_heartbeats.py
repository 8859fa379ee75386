"""When heartbeats leave, in the simulator."""

import pytest

from overlay.node.routing.neighbors.failure_detector import ADJACENT_HEARTBEAT_S
from overlay.node.routing.neighbors.table import RESPONSIVE
from overlay.node.routing.neighbors.ticks import STAND_IN_AFTER_S
from tests.stories import busiest_share, outcomes, swarm, traffic


@pytest.mark.parametrize("stall_s", [0.7, 3.0])
def test_a_stall_that_all_peers_share_does_not_put_their_heartbeats_in_step(stall_s):
    with swarm(40) as simulation:
        peers = simulation.live
        simulation.freeze(peers)
        simulation.run_for(stall_s)
        simulation.thaw(peers)
        simulation.run_for(30)
        assert busiest_share(simulation, "Ping", period_s=1, periods=20) < 0.3


def test_timers_that_fire_a_little_late_do_not_slow_the_heartbeat():
    with swarm(2) as simulation:
        peers, sent, beats = simulation.live, simulation.network.messages, 30
        until, before = simulation.now + beats * ADJACENT_HEARTBEAT_S, sent["Ping"]
        while simulation.now < until:
            simulation.freeze(peers)
            simulation.run_for(simulation.rng.uniform(0.02, 0.06))
            simulation.thaw(peers)
            simulation.run_for(0.005)
        assert beats - 1 <= sent["Ping"] - before <= beats + 1


def at_rest(simulation):
    """Let the last joins fade, and return the times of each peer's ticks from now on."""
    simulation.run_for(30)
    ticks = {peer: [] for peer in simulation.live}
    for peer, times in ticks.items():
        peer.node._base.detector.ticked.append(lambda times=times: times.append(simulation.now))
    return ticks


def test_a_peer_at_rest_wakes_only_for_its_heartbeats():
    with swarm(40) as simulation:
        ticks = at_rest(simulation)
        pings = traffic(simulation, 30 * ADJACENT_HEARTBEAT_S)["Ping"]
        assert sum(map(len, ticks.values())) < 40 * 30 * 1.5
        others = sum(len(peer.links) for peer in simulation.live) / 2 - 40
        assert pings == pytest.approx(40 * 30 + others * 6, rel=0.1)


def test_peers_that_rest_only_briefly_send_no_more_heartbeats():
    with swarm(5) as simulation:
        at_rest(simulation)
        pings, busy_pings = traffic(simulation, 120)["Ping"], 0
        for _ in range(40):
            for peer in simulation.live:
                simulation.run(peer.peer.find_peer(peer.id))
            busy_pings += traffic(simulation, 3)["Ping"]
        assert busy_pings == pytest.approx(pings, rel=0.05)


def test_a_call_wakes_it_within_a_second():
    with swarm(20) as simulation:
        for peer, times in at_rest(simulation).items():
            times.clear()
            simulation.run(peer.peer.lookup(peer.id))
            simulation.run_for(1.06)
            assert times


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("loses_a_link", [False, True])
def test_a_peer_at_rest_that_is_passed_over_knows_that_it_was_paused(loses_a_link, seed):
    """A lost link is the first thing that it reads, and ends its rest."""
    with swarm(12, seed) as simulation:
        ticks, (sleeper, caller) = at_rest(simulation), simulation.live[:2]
        pauses = []
        sleeper.node._base.detector.paused.append(lambda: pauses.append(simulation.now))
        assert simulation.run_until(lambda: ticks[sleeper], 5, 0.05)
        simulation.run_for(0.2)
        simulation.freeze([sleeper])
        if loses_a_link:
            linked = (end.far.peer for end in sleeper.links)
            simulation.crash([next(peer for peer in linked if peer is not caller)])
            simulation.run_for(0.03)
        outcomes(simulation, [caller.peer.find_peer(sleeper.id, timeout=STAND_IN_AFTER_S + 0.2)])
        simulation.thaw([sleeper])
        assert pauses


@pytest.mark.parametrize("seed", range(8))
def test_a_peer_that_freezes_while_all_rest_is_suspect_three_seconds_after_a_ping(seed):
    with swarm(12, seed) as simulation:
        at_rest(simulation)
        frozen, watcher = sorted(simulation.live, key=lambda peer: peer.id)[:2]
        neighbor = watcher.node._table.get(frozen.id)
        simulation.freeze([frozen])
        assert simulation.run_until(lambda: neighbor.heartbeat.probed_at, 6.4, 0.01)
        assert simulation.run_until(lambda: neighbor.health != RESPONSIVE, 3.05, 0.01)
