"""The links beyond the rule, and routing where round trips differ."""

from itertools import count
from random import Random

import pytest

from overlay import Conditions, Limits
from overlay.core.conditions import NetworkConditions
from overlay.core.geometry import cosh_distance
from overlay.node.routing.shortcuts.direct_links import LAPSE_S
from overlay.sim import Simulation, converge, measure_lookups, table_faults
from tests.stories import expect_one_correct_network, get, owned_by, put, swarm


def regions(number):
    """Peer i lives in region i modulo `number`. The regions lie along a line."""
    rows = {i: tuple(4.0 + 60 * abs(i - j) for j in range(number)) for i in range(number)}
    return NetworkConditions(round_trips_ms=rows)


def holds(peer):
    return peer.node._membership._upkeep._holds


def linked(peer):
    return {record.id for record in peer.node.neighbors + peer.node.shortcuts}


def strangers(simulation, among=None):
    """The peer with the fewest links, and those that it has no link to."""
    one = min(among or simulation.live, key=lambda peer: len(peer.links))
    return one, [p for p in simulation.live if p is not one and p.id not in linked(one)]


def call(simulation, one, other, times):
    for _ in range(times):
        began = simulation.now
        assert simulation.run(one.peer.request(other.id, "echo", b"hi")) == b"hi"
        taken_s = simulation.now - began
        simulation.run_for(0.5)
    return taken_s


def expect_greedy_routes(simulation):
    rng = Random(0)
    for _ in range(50):
        origin, target = rng.choice(simulation.live), rng.choice(simulation.live).node.record
        route = simulation.run(origin.peer.find_peer(target))
        left = [cosh_distance(hop.r, hop.theta, target.r, target.theta) for hop in route.trace]
        gravity = [i for i, hop in enumerate(route.trace) if hop.mode == "gravity"]
        assert all(left[i] < left[i - 1] for i in gravity)


@pytest.mark.slow
def test_a_cold_lookup_is_greedy_and_takes_little_more_than_the_direct_round_trip():
    """One swarm is too small a sample: its ratio varies from 1.4 to 2 with who is in its core."""
    samples_s = []
    for seed in range(5):
        with swarm(120, seed, conditions=regions(5)) as simulation:
            report = expect_one_correct_network(simulation, lookups=400)
            samples_s += report.stretch_samples_s
            assert report.mean_hops < 2.8
            assert sum(bool(peer.node.shortcuts) for peer in simulation.live) > 30
            expect_greedy_routes(simulation)
    taken_s, direct_s = map(sum, zip(*samples_s, strict=True))
    assert taken_s / direct_s < 1.7


@pytest.mark.parametrize(
    "conditions", [None, Conditions(delay_s=0.06), Conditions(delay_s=0.04, jitter_s=0.01)], ids=str
)
def test_where_round_trips_are_equal_only_repeated_calls_open_one(conditions):
    with swarm(30, conditions=conditions) as simulation:
        one, others = strangers(simulation)
        for other in others[:5]:
            call(simulation, one, other, 2)
        assert all(len(peer.links) == len(peer.node.neighbors) for peer in simulation.live)
        call(simulation, one, others[0], 8)
        assert one.node.shortcuts == [others[0].node.record]
        assert simulation.network.messages["shortcut"] == 1


def test_a_repeated_get_or_request_takes_one_round_trip_when_all_links_are_alike():
    with swarm(60, conditions=Conditions(delay_s=0.025)) as simulation:
        one, (other, owner, *_) = strangers(simulation)
        assert call(simulation, one, other, 8) == pytest.approx(0.05)
        put(simulation, one, key := next(owned_by(simulation, owner)), b"value")
        for _ in range(20):
            began = simulation.now
            assert get(simulation, one, key) == b"value"
        assert simulation.now - began == pytest.approx(0.05)


@pytest.mark.parametrize(
    ("conditions", "opens"), [(None, False), (regions(3), True)], ids=["even", "wide"]
)
def test_repeated_lookups_open_one_only_where_round_trips_differ(conditions, opens):
    with swarm(30, conditions=conditions) as simulation:
        # A peer judges by its own links, so take one that has some in its region and some not.
        region = {peer.id for peer in simulation.live[::3]}
        mixed = [p for p in simulation.live[::3] if linked(p) & region and linked(p) - region]
        one, (other, *_) = strangers(simulation, among=mixed)
        for _ in range(10):
            simulation.run(one.peer.find_peer(other.id))
            simulation.run_for(0.5)
        assert (other.id in linked(one)) == opens


def test_calls_that_take_one_hop_already_cause_no_search_for_a_shortcut():
    with swarm(5) as simulation:
        one, other = simulation.live[:2]
        call(simulation, one, other, 5)
        for _ in range(5):
            put(simulation, one, next(owned_by(simulation, other)), b"value")
        assert simulation.network.messages["lookup"] == 0


def test_repeated_requests_go_direct_and_the_link_lapses_without_a_trace():
    with swarm(30, conditions=regions(3)) as simulation:
        one, (other, *_) = strangers(simulation)
        direct_s = simulation.network.direct_round_trip_s(one, other)
        assert call(simulation, one, other, 8) == pytest.approx(direct_s)
        assert other.node.record in one.node.shortcuts and one.node.record in other.node.shortcuts
        assert table_faults(simulation.live) == []
        simulation.run_for(LAPSE_S + 2)
        assert other.id not in linked(one) and one.id not in linked(other)
        assert other.address not in one.node._base.bootstrap.lost, "a lapse is no failure"


def test_a_shortcut_that_both_ends_wanted_lapses_too():
    with swarm(30, conditions=regions(3)) as simulation:
        one, (other, *_) = strangers(simulation)
        call(simulation, one, other, 8)
        call(simulation, other, one, 8)
        simulation.run_for(LAPSE_S + 8)
        assert other.id not in linked(one) and one.id not in linked(other)


def test_calls_that_were_not_repeated_are_forgotten():
    with swarm(30) as simulation:
        one, _ = strangers(simulation)
        direct_links = one.node._router.user_called.__self__
        for number in range(100):
            get(simulation, one, str(number))
        assert len(direct_links._flows) > 50
        simulation.run_for(2 * LAPSE_S + 2)
        assert not direct_links._flows


def test_puts_of_one_key_go_direct():
    with swarm(30, conditions=regions(3)) as simulation:
        one, others = strangers(simulation)
        key = next(owned_by(simulation, others[0]))
        for _ in range(8):
            put(simulation, one, key, b"value")
            simulation.run_for(0.5)
        assert others[0].node.record in one.node.shortcuts


def test_gets_of_one_key_go_direct_and_outlive_its_owner():
    with swarm(30, conditions=regions(3)) as simulation:
        one, others = strangers(simulation)
        routes = ((key, simulation.run(one.peer.lookup(key))) for key in map(str, count()))
        key, owner = next((k, p) for k, r in routes for p in others if p.id == r.peer.id)
        put(simulation, one, key, b"value")
        for _ in range(8):
            assert get(simulation, one, key) == b"value"
            simulation.run_for(0.5)
        assert simulation.run(one.peer.lookup(key)).path == [one.id, owner.id]
        simulation.crash([owner])
        assert get(simulation, one, key) == b"value"


def test_a_peer_holds_no_more_than_its_limit_and_an_idle_one_makes_way():
    with swarm(30, conditions=regions(3), limits=Limits(max_shortcuts=3)) as simulation:
        one, others = strangers(simulation)
        for other in others[:8]:
            call(simulation, one, other, 14)
            assert other.id in linked(one)
            assert sum(n.id in holds(one) for n in one.node._table.neighbors) <= 3


def test_a_peer_admits_only_so_many():
    with swarm(40, conditions=regions(3), limits=Limits(max_links=64)) as simulation:
        popular, others = strangers(simulation)
        for _ in range(6):
            for other in others:
                simulation.run(other.peer.request(popular.id, "echo"))
        simulation.run_for(6)
        assert len(holds(popular).by_other_end) == 8
        assert len(others) > 12 and converge(simulation, 10) == []


def test_they_come_and_go_with_the_conditions():
    with swarm(40) as simulation:
        before = measure_lookups(simulation, 300).mean_hops
        simulation.network.conditions = regions(5)
        assert simulation.run_until(lambda: any(p.node.shortcuts for p in simulation.live), 60)
        simulation.network.conditions = None
        assert simulation.run_until(
            lambda: all(len(p.links) == len(p.node.neighbors) for p in simulation.live), 120
        )
        assert measure_lookups(simulation, 300).mean_hops == pytest.approx(before, abs=0.15)


@pytest.mark.parametrize("round_trip_ms", [1600.0, 1710.0, 1900.0, 2500.0])
def test_peers_that_are_seconds_apart_still_link(round_trip_ms):
    """At some distances a dial is given up just after the other end has accepted it."""
    rows = {i: tuple(round_trip_ms * ({i, j} == {1, 2}) + 1 for j in range(3)) for i in range(3)}
    with Simulation(conditions=NetworkConditions(round_trips_ms=rows)) as simulation:
        simulation.grow(1)
        far_apart = simulation.start(), simulation.start()
        simulation.run_for(30)
        assert not simulation.run_until(lambda: any(len(p.links) < 2 for p in far_apart), 20)


def test_no_round_trip_is_measured_on_a_local_network():
    with swarm(20) as simulation:
        assert simulation.network.messages["round-trip"] == 0
