"""A cut link is not a dead peer: the ring stays whole through the peers that reach both ends."""

import asyncio
from itertools import permutations, product

import pytest

from overlay.core.conditions import Conditions, NetworkConditions
from overlay.core.limits import MIB
from overlay.core.messages import Knock, Knocked
from overlay.core.ring import owner, position_of_key
from overlay.node.routing.neighbors.circuit import WINDOW_BYTES
from overlay.node.routing.neighbors.relay import MAX_CIRCUITS_PER_LINK
from overlay.sim import Simulation, converge, measure_lookups
from overlay.sim.keyring import SimKeyring
from tests.stories import outcomes, owned_by, swarm, together, traffic

CUTS = {"held": {}, "one way": {"both_ways": False}, "refused": {"refuse": True}}


def in_order(simulation):
    return sorted(simulation.live, key=lambda peer: peer.id)


def link(peer, other):
    return peer.node._table.get(other.id)


def is_refused(peer, other):
    return peer.node._membership.ring.missing.is_refused(other.id)


def expect_all_to_reach_all(simulation, within_s=2.0):
    """By id and by key, from every peer at once."""
    pairs, started_at = list(permutations(simulation.live, 2)), simulation.now
    keys = {peer: next(owned_by(simulation, peer)) for peer in simulation.live}
    requests = [one.peer.request(other.id, "echo", b"hi") for one, other in pairs]
    lookups = [one.peer.lookup(keys[other]) for one, other in pairs]
    results = outcomes(simulation, requests + lookups)
    assert results[: len(pairs)] == [b"hi"] * len(pairs)
    assert [route.peer.id for route in results[len(pairs) :]] == [other.id for _, other in pairs]
    assert simulation.now - started_at < within_s


def expect_direct_links_after_healing(simulation):
    simulation.heal()
    simulation.run_for(35)
    assert not [n for peer in simulation.live for n in peer.node._table.neighbors if n.via]
    assert converge(simulation, 120) == []
    assert not {"Knock", "Relayed"} & traffic(simulation, 30).keys()


@pytest.mark.parametrize("size", [3, 9])
@pytest.mark.parametrize("how", CUTS)
def test_ring_members_reach_each_other_for_as_long_as_their_link_is_cut(how, size):
    with swarm(size) as simulation:
        ring = in_order(simulation)
        for one, other in zip(ring[::3], ring[1::3], strict=True):
            simulation.cut(one, other, **CUTS[how])
        for pause_s in (0, 1, 2, 5, 40):
            simulation.run_for(pause_s)
            expect_all_to_reach_all(simulation)
        assert not is_refused(ring[0], ring[1]) and not is_refused(ring[1], ring[0])
        assert not any(peer.node.stats.partitions for peer in ring)
        expect_direct_links_after_healing(simulation)


def test_a_link_that_is_reset_whenever_it_has_come_back_misleads_nobody():
    with swarm(5) as simulation:
        one, other, *_ = in_order(simulation)
        for _ in range(5):
            simulation.cut(one, other, refuse=True)
            expect_all_to_reach_all(simulation)
            simulation.heal()
            assert simulation.run_until(
                lambda: link(one, other) and not link(one, other).via, 30, 0.01
            )


def test_a_request_goes_round_a_cut_link_to_a_peer_beyond_the_ring():
    with swarm(16) as simulation:
        hub = simulation.hubs(1)[0]
        far = next(p for p in simulation.live if link(hub, p) not in (None, *hub.node._table.ring))
        simulation.cut(hub, far)
        assert simulation.run(hub.peer.request(far.id, "echo", b"hi", timeout=2)) == b"hi"


@pytest.mark.parametrize("how", CUTS)
def test_a_newcomer_joins_beside_a_peer_that_it_cannot_dial(how):
    with swarm(8) as simulation:
        entry, *_, beside = simulation.live
        newcomer = simulation.start([entry.address], peer_id=f"{int(beside.id, 16) + 2**100:032x}")
        simulation.cut(newcomer, beside, **CUTS[how])
        assert simulation.run_until(lambda: newcomer.node.ready, 5, 0.01)
        expect_all_to_reach_all(simulation)


def test_two_subnets_are_one_ring_through_their_only_bridge():
    with Simulation(10) as simulation:
        simulation.grow(1)
        bridge = simulation.live[0]
        for side in "ab":
            addresses = [f"{side}{number}:7000" for number in range(7)]
            for address in addresses:
                peer = simulation.start([bridge.address], address=address)
                peer.can_dial = {bridge.address, *addresses}
                assert simulation.run_until(lambda: peer.node.ready, 10)  # noqa: B023
        expect_all_to_reach_all(simulation)
        simulation.run_for(60)
        expect_all_to_reach_all(simulation)
        for peer in simulation.live:
            peer.can_dial = None
        expect_direct_links_after_healing(simulation)


def test_word_of_the_only_bridge_spreads_at_once_when_a_running_network_splits():
    """Without suggestions, 7% of these lookups end at a wrong owner."""

    async def is_right(peer, key, after_s, ids):
        await asyncio.sleep(after_s)
        return (await peer.lookup(key)).peer.id == owner(position_of_key(key.encode()), ids)

    verdicts = []
    for seed in range(6):
        with swarm(30, seed) as simulation:
            _bridge, *others = peers = simulation.rng.sample(simulation.live, 30)
            for one, other in product(others[:14], others[14:]):
                simulation.cut(one, other, refuse=True)
            ids = sorted(peer.id for peer in peers)
            calls = (is_right(peers[n % 30].peer, f"key {n}", n / 100, ids) for n in range(300))
            verdicts += outcomes(simulation, calls)
    assert verdicts.count(True) >= 0.99 * len(verdicts)


def test_no_helper_is_asked_twice_for_a_peer_when_several_have_crashed():
    with swarm(7) as simulation:
        simulation.crash(simulation.live[:2])
        searches, helpers = 5 * 2, 7 - 2  # all but the peer that asks and the one that it seeks
        assert 0 < traffic(simulation, 0.5)["Knock"] <= searches * helpers


@pytest.mark.parametrize("fail", ["crash", "freeze"])
def test_another_peer_takes_over_from_a_relay_that_fails(fail):
    with swarm(6) as simulation:
        one, other, *_ = in_order(simulation)
        simulation.cut(one, other, refuse=True)
        simulation.run_for(3)
        getattr(simulation, fail)([p for p in simulation.live if p.id == link(one, other).via.id])
        expect_all_to_reach_all(simulation, within_s=3)


@pytest.mark.parametrize("seed", range(5))
def test_no_lookup_ends_at_a_wrong_owner_when_a_tenth_of_all_packets_are_lost(seed):
    with swarm(5, seed) as simulation:
        simulation.network.conditions = NetworkConditions(everyone=Conditions(loss=0.1))
        for _ in range(60):
            report = measure_lookups(simulation, 20)
            assert report.delivered == 20, report.errors
            simulation.run_for(1)


def test_peers_whose_links_all_work_ask_nobody_for_each_other():
    with swarm(40) as simulation:
        simulation.run_for(60)
        assert not simulation.network.messages["Knock"]


@pytest.mark.parametrize(
    ("fail", "within_s", "is_gone"), [("crash", 0.3, True), ("freeze", 1.5, False)]
)
def test_a_peer_that_nobody_reaches_is_passed_over_without_a_further_wait(fail, within_s, is_gone):
    with swarm(8) as simulation:
        asker, victim, *_ = in_order(simulation)
        key, started_at = next(owned_by(simulation, victim)), simulation.now
        getattr(simulation, fail)([victim])
        heir = owner(position_of_key(key.encode()), [peer.id for peer in simulation.live])
        assert simulation.run(asker.peer.lookup(key)).peer.id == heir
        assert simulation.now - started_at < within_s
        simulation.run_for(15)
        assert is_refused(asker, victim) == is_gone
        simulation.restart(victim)
        assert converge(simulation, 60) == [] and not is_refused(asker, victim)


def test_a_goodbye_arrives_over_an_indirect_link():
    with swarm(5) as simulation:
        *_, stays, leaves = in_order(simulation)
        simulation.cut(stays, leaves)
        expect_all_to_reach_all(simulation)
        simulation.leave(leaves)
        simulation.run_for(2)
        assert is_refused(stays, leaves)


def test_large_messages_cross_an_indirect_link_a_window_at_a_time():
    with swarm(3) as simulation:
        one, other, relay = simulation.live
        simulation.cut(one, other, refuse=True)
        simulation.run_for(1)
        payloads = [simulation.rng.randbytes(MIB - 100) for _ in range(3)]
        calls = [one.peer.request(other.id, "echo", payload) for payload in payloads]
        assert together(simulation, calls) == payloads
        simulation.freeze([relay])
        sent = simulation.network.volume["Relayed"]
        outcomes(simulation, [one.peer.request(other.id, "echo", payloads[0], timeout=0.1)])
        assert 0.9 < (simulation.network.volume["Relayed"] - sent) / WINDOW_BYTES < 1.1


def test_a_greeting_that_is_signed_with_another_key_opens_no_link(caplog):
    with swarm(3) as simulation:
        one, other, _ = simulation.live
        other.node._membership._detours._circuits._keyring = SimKeyring("0" * 32)
        simulation.cut(one, other, refuse=True)
        simulation.run_for(5)
        assert link(one, other) is None and "is not signed by it" in caplog.text


def test_a_neighbour_can_make_a_peer_keep_only_so_many_circuits_and_not_for_long():
    with swarm(3) as simulation:
        asker, relay, target = simulation.live
        for number in range(500):
            link(asker, relay).link.send(Knock(number, target.id))
        assert traffic(simulation, 1)["Knocked"] == MAX_CIRCUITS_PER_LINK
        simulation.run_for(12)
        for number in range(500):
            link(relay, target).link.send(Knocked(number, asker.id))
        assert traffic(simulation, 1)["Relayed"] == 64


@pytest.mark.parametrize("seed", [3, 11, 15, 21, 40])
def test_a_link_that_is_needed_again_while_it_is_released_is_not_taken_for_cut(seed):
    """With these seeds, a peer lets go of a link just before its other end enters its ring."""
    with Simulation(seed) as simulation:
        simulation.grow(60)
        assert converge(simulation, 60) == []
        assert not simulation.network.messages["Knock"]
