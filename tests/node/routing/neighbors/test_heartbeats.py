"""When heartbeats leave, in the simulator."""

import pytest

from overlay.node.routing.neighbors.failure_detector import ADJACENT_HEARTBEAT_S
from tests.stories import busiest_share, swarm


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
