"""The paper's growing model and fixed maps, run by the live node."""

import pytest
from msgspec.structs import replace

from overlay.core.errors import NoRoute, Unsupported
from overlay.core.geometry import distance
from overlay.core.limits import Limits
from overlay.core.placement import disc_radius
from overlay.node.routing.topologies.declarations import MapTopology, PaperTopology
from overlay.sim import Simulation


def arrive_one_by_one(simulation, count):
    for _ in range(count):
        peer = simulation.start()
        assert simulation.run_until(lambda peer=peer: peer.node.settled, 60, 0.1)
    return simulation.live


def test_each_arrival_links_to_those_within_its_disc_radius():
    with Simulation(topology=PaperTopology()) as simulation:
        records = [peer.node.record for peer in arrive_one_by_one(simulation, 60)]
        missed = links = 0
        for index, peer in enumerate(simulation.live):
            own, linked = records[index], {record.id for record in peer.node.neighbors}
            assert own.disc_radius <= disc_radius(index + 1, 0.5, 0.01)
            for earlier in records[:index]:
                within = distance(own.coordinates, earlier.coordinates) <= own.disc_radius
                assert within or earlier.id not in linked
                links += within
                missed += within and earlier.id not in linked
        assert missed <= 0.05 * links  # the walk does not find quite everyone
        source = simulation.live[-1].node
        for record in records:
            assert simulation.run(source.find_peer(record, 10)).peer == record


def test_a_full_coordinate_list_is_flushed_and_nothing_is_lost():
    sizes = []
    for limit in (4, 1000):
        limits = Limits(max_walk_records=limit)
        with Simulation(topology=PaperTopology(c=0.5), limits=limits) as simulation:
            sizes.append(arrive_one_by_one(simulation, 15)[-1].node.size_estimate)
            assert bool(simulation.network.messages["flush"]) == (limit == 4)
    assert min(sizes) >= 14


def test_a_peer_that_loses_every_neighbour_joins_again():
    with Simulation(3, topology=PaperTopology(c=0.05)) as simulation:
        peers = {peer.id: peer for peer in arrive_one_by_one(simulation, 30)}
        leaf = min(list(peers.values())[10:], key=lambda peer: len(peer.links))
        before = leaf.node.record
        simulation.crash(peers[record.id] for record in leaf.node.neighbors)
        simulation.run_for(30)
        assert leaf.node.neighbors
        assert leaf.node.record != before


def test_key_operations_and_bare_ids_are_refused():
    with Simulation(topology=PaperTopology()) as simulation:
        node = arrive_one_by_one(simulation, 2)[0].node
        for call in (node.lookup("k", 1), node.get("k", 1), node.put("k", b"", None, 1)):
            with pytest.raises(Unsupported, match="no owner in the paper topology"):
                simulation.run(call)
        with pytest.raises(Unsupported, match="coordinates"):
            simulation.run(node.find_peer("a" * 32, 1))


def horseshoe(simulation, forwarding):
    """A chain whose only way to its last node first leads away from it."""
    peers = []
    for theta in (0.3, 1.0, 2.0, 0.1, 0.0):
        topology = MapTopology(r=5, theta=theta, forwarding=forwarding)
        peers.append(simulation.start([peer.address for peer in peers[-1:]], topology=topology))
        simulation.run_for(1)
    return peers


def test_pressure_crosses_a_local_minimum_where_ogf_and_mgf_fail():
    for forwarding in ("ogf", "mgf"):
        with Simulation() as simulation, pytest.raises(NoRoute, match="local minimum"):
            first, *_, last = horseshoe(simulation, forwarding)
            simulation.run(first.node.find_peer(last.node.record, 5))
    with Simulation() as simulation:
        peers = horseshoe(simulation, "gpgf")
        route = simulation.run(peers[0].node.find_peer(peers[-1].node.record, 5))
        assert route.path == [peer.id for peer in peers]
        assert [hop.mode for hop in route.trace[1:]] == ["pressure"] * 3 + ["gravity"]
        assert peers[0].node.stats.pressure_entries == 1


def test_the_hop_limit_ends_the_search_for_a_peer_that_is_gone():
    with Simulation(limits=Limits(max_hops=20)) as simulation:
        first, *_, last = horseshoe(simulation, "gpgf")
        with pytest.raises(NoRoute, match="20 hops"):
            simulation.run(first.node.find_peer(replace(last.node.record, id="0" * 32), 10))


def test_a_maps_links_come_back_after_a_long_freeze():
    with Simulation() as simulation:
        peers = horseshoe(simulation, "gpgf")
        simulation.freeze(peers[2:3])
        simulation.run_for(60)
        assert [len(peers[index].node.neighbors) for index in (1, 3)] == [1, 1]
        simulation.thaw(peers[2:3])
        simulation.run_for(20)
        assert [len(peer.node.neighbors) for peer in peers] == [1, 2, 2, 2, 1]
