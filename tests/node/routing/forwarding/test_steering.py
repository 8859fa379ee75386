"""A user's strategy on simulated peers."""

from math import log1p

import pytest

from overlay import NoRoute, PaperTopology, ResilientTopology, RoutingError, Timeout, make_topology
from overlay.sim import converge, measure_lookups
from tests.stories import fill, outcomes, read_back, swarm, together


def load_aware(me, neighbors, packet):
    nearer = [n for n in neighbors if packet.distance(n) < packet.distance(me)]
    if not nearer:
        return packet.default()
    return min(nearer, key=lambda n: packet.distance(n) + packet.params["weight"] * log1p(n.load))


def far_pair(simulation):
    return next(
        (one, other)
        for one in simulation.live
        for other in simulation.live
        if simulation.run(one.peer.find_peer(other.node.record)).hops == 2
    )


@pytest.mark.parametrize("name", ["resilient", "chord"])
def test_a_greedy_rule_that_falls_back_on_the_default_finds_every_owner(name):
    with swarm(80, topology=make_topology(name, load_aware, params={"weight": 4})) as simulation:
        for _ in range(3):
            assert measure_lookups(simulation, 500).delivered == 500
            simulation.run_for(2)


def test_it_arrives_among_peers_that_have_no_strategy():
    with swarm(40) as simulation:
        for _ in range(40):
            simulation.start(
                topology=ResilientTopology(forwarding=load_aware, params={"weight": 4})
            )
            simulation.run_for(0.3)
        assert converge(simulation, 60) == []
        assert measure_lookups(simulation, 2000).delivered == 2000
        assert read_back(simulation, values := fill(simulation, 50)) == values


def test_it_is_asked_at_every_hop_of_a_call_and_never_for_upkeep():
    asked = []

    def watch(me, neighbors, packet):
        asked.append((me.id, packet.hops, packet.state.get("last"), packet.previous, packet.target))
        packet.state["last"] = me.id
        return packet.default()

    with swarm(60, topology=ResilientTopology(forwarding=watch)) as simulation:
        simulation.crash(simulation.hubs(2))
        assert converge(simulation, 60) == [] and asked == []
        for number in range(50):
            path = simulation.run(simulation.live[0].peer.lookup(str(number))).path
            before = [None, *path]
            assert asked == [(path[n], n, before[n], before[n], None) for n in range(len(path) - 1)]
            asked.clear()


def test_neighbours_hear_of_a_load_and_of_its_end():
    heard = {}

    def watch(me, neighbors, packet):
        heard.update({n.id: (n.load, n.degree, n.round_trip_s, n.queued_bytes) for n in neighbors})
        return packet.default()

    with swarm(40, topology=PaperTopology(forwarding=watch), latency_s=(0.01, 0.01)) as simulation:
        one, other = far_pair(simulation)
        relay_id = simulation.run(one.peer.find_peer(other.node.record)).path[1]
        degree = next(len(peer.links) for peer in simulation.live if peer.id == relay_id)
        for _ in range(15):
            together(simulation, [one.peer.find_peer(other.node.record) for _ in range(20)])
            simulation.run_for(0.96)
        assert heard[relay_id] == (pytest.approx(20, rel=0.2), degree, pytest.approx(0.02), 0)
        simulation.run_for(13)
        simulation.run(one.peer.find_peer(other.node.record))
        assert heard[relay_id][0] == 0


def test_peers_without_a_strategy_tell_no_load():
    with swarm(10) as simulation:
        measure_lookups(simulation, 100)
        simulation.run_for(30)
        tables = (peer.node._table.neighbors for peer in simulation.live)
        assert {each.heartbeat.vitals.load for table in tables for each in table} == {None}


@pytest.mark.parametrize(
    ("answer", "error"),
    [
        (lambda packet: None, NoRoute),
        (lambda packet: packet.discard(), Timeout),
        (lambda packet: 1 / 0, RoutingError),
        (lambda packet: "a stranger", RoutingError),
    ],
)
def test_what_a_caller_gets_from_a_relay_that_sends_nothing_on(answer, error, caplog):
    is_faulty = False

    def strategy(me, neighbors, packet):
        return answer(packet) if is_faulty and packet.hops else packet.default()

    with swarm(40, topology=PaperTopology(forwarding=strategy)) as simulation:
        one, other = far_pair(simulation)
        relay_id = simulation.run(one.peer.find_peer(other.node.record)).path[1]
        is_faulty = True
        calls = [one.peer.find_peer(other.node.record) for _ in range(100)]
        assert set(outcomes(simulation, calls)) == {error}
        simulation.run_for(1)
        assert not any(peer.node.in_flight for peer in simulation.live)
        simulation.crash(simulation.live)
        assert list(simulation.routing_errors) == [relay_id] * (error is RoutingError)
    reports = [each.getMessage() for each in caplog.records if each.levelname == "ERROR"]
    assert len(reports) == 7 * (error is RoutingError)
    assert all(f"the strategy of {relay_id} failed" in each for each in reports)
