"""A network that starts settled is the one that the link rule gives, and works as any other."""

from contextlib import contextmanager

import pytest

from overlay import InvalidInput, PaperTopology, Unsupported
from overlay.sim import Simulation, table_faults
from tests.stories import expect_five_copies, expect_one_correct_network, fill, read_back, swarm


@contextmanager
def settled(size, **options):
    with Simulation(1, **options) as simulation:
        simulation.settle([simulation.start([]) for _ in range(size)])
        assert table_faults(simulation.peers) == []
        assert simulation.run_until(lambda: len(simulation.live) == size, 1, 0.1)
        yield simulation


@pytest.mark.parametrize("size", [1, 2, 6, 7, 60])
def test_it_serves_lookups_and_values_without_a_join(size):
    with settled(size, on_partition="wait") as simulation:
        assert not {"WalkPacket", "Hello", "AskRing", "Compare"} & set(simulation.network.messages)
        expect_one_correct_network(simulation)
        assert read_back(simulation, values := fill(simulation, 50)) == values
        expect_five_copies(simulation, 50)


def test_no_peer_has_to_move():
    with settled(300) as simulation:
        simulation.run_for(3)
        assert simulation.network.messages["Moved"] == 0


def test_it_loses_hubs_and_takes_newcomers():
    with settled(100, on_partition="wait") as simulation:
        values = fill(simulation, 50)
        simulation.crash(simulation.hubs(2))
        simulation.grow(110)
        expect_one_correct_network(simulation)
        assert read_back(simulation, values) == values


@pytest.mark.slow
def test_its_hops_and_links_are_those_of_a_network_that_has_joined():
    def figures(making):
        with making as simulation:
            hops = expect_one_correct_network(simulation, lookups=1000).mean_hops
            return hops, sum(len(peer.links) for peer in simulation.live)

    assert figures(settled(300)) == pytest.approx(figures(swarm(300)), rel=0.15)


def test_only_new_peers_of_the_resilient_topology_settle():
    with swarm(2) as simulation, pytest.raises(InvalidInput, match="takes new peers"):
        simulation.settle(simulation.live)
    with Simulation(topology=PaperTopology()) as simulation, pytest.raises(Unsupported):
        simulation.settle([simulation.start([])])
