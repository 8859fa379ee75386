import pytest

from overlay import Conditions
from overlay.core.conditions import NetworkConditions
from overlay.sim import measure_lookups
from tests.stories import expect_one_correct_network, swarm


def round_trip_s(simulation, one, other, size=0):
    began = simulation.now
    simulation.run(one.peer.request(other.id, "echo", bytes(size), timeout=100))
    return simulation.now - began


def test_delay_and_bandwidth_are_exact_and_can_change_on_open_links():
    with swarm(3, conditions=Conditions(delay_s=0.025)) as simulation:
        first, second, third = simulation.live
        assert round_trip_s(simulation, first, second) == pytest.approx(0.05)
        network = simulation.network
        network.conditions = network.conditions.changed({"bandwidth_bps": 1e6}, [third.site])
        assert round_trip_s(simulation, first, second, 1_000_000) == pytest.approx(0.05)
        assert round_trip_s(simulation, first, third, 1_000_000) == pytest.approx(16.05, abs=0.01)
        assert not any(peer.node.stats.evictions for peer in simulation.live)


def test_each_peer_sits_at_its_row_of_the_matrix():
    matrix = NetworkConditions(round_trips_ms={0: (4.0, 100.0), 1: (100.0, 4.0)})
    with swarm(3, conditions=matrix) as simulation:
        first, *others = simulation.live
        assert [round_trip_s(simulation, first, o) for o in others] == pytest.approx([0.1, 0.004])


def test_a_lossy_jittery_network_still_comes_to_rest():
    with swarm(20, conditions=Conditions(delay_s=0.04, jitter_s=0.02, loss=0.01)) as simulation:
        expect_one_correct_network(simulation)


def test_with_one_delay_everywhere_the_latency_stretch_is_the_median_hop_count():
    with swarm(40, conditions=Conditions(delay_s=0.01)) as simulation:
        report = measure_lookups(simulation, 301)
        hops = sorted(filter(None, report.hops))
        assert report.latency_stretch == pytest.approx(hops[len(hops) // 2])
