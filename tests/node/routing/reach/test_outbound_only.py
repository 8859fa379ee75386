"""Outbound-only peers in the simulator."""

import logging

import pytest

from overlay import Announcement, Limits, PeerNotFound, Refused
from overlay.core.ring import claim, position_of_id
from overlay.sim import converge
from tests.stories import (
    Member,
    expect_one_correct_network,
    fill,
    moves,
    outbound,
    outcomes,
    read_back,
    swarm,
    traffic,
)


def nearest(simulation, peer, count=2):
    position = position_of_id(peer.id)
    return sorted(simulation.live, key=lambda other: claim(other.id, position))[:count]


def gateways(peer):
    return [record.id for record in peer.peer.neighbors]


def is_found(simulation, peer):
    calls = [other.peer.request(peer.id, "echo", b"hi") for other in simulation.live]
    return set(outcomes(simulation, calls)) == {b"hi"}


def test_they_link_to_the_owner_and_a_spare_and_change_no_table():
    with swarm(20) as simulation:
        values = fill(simulation, 50)
        simulation.run_for(60)  # The size estimates take two heartbeats to agree.

        def state():
            return [
                (p.node.record, p.node.neighbors, p.node.size_estimate) for p in simulation.live
            ]

        before, moved = state(), moves(simulation)
        peers = outbound(simulation, 60)
        simulation.run_for(30)
        assert (state(), moves(simulation)) == (before, moved)
        assert read_back(simulation, values) == values
        for peer in peers:
            best = nearest(simulation, peer)
            assert gateways(peer) == [gateway.id for gateway in best]
            assert all(peer.id in gateway.peer.outbound_peers for gateway in best)
            assert not peer.node.holdings.items and not peer.node.stats.forwarded


def test_one_makes_every_call_and_is_found_by_its_id():
    with swarm(30) as simulation:
        (one, other), full = outbound(simulation, 2), simulation.live[0]
        run, peer = simulation.run, one.peer
        assert peer.outbound_only and not full.peer.outbound_only and is_found(simulation, one)
        assert simulation.run_until(lambda: 15 < peer.size_estimate < 60, 15)  # by heartbeats
        route = run(full.peer.find_peer(peer.record))
        assert (route.peer.id, route.path[0], route.path[-1]) == (one.id, full.id, one.id)
        assert run(peer.request(other.id, "echo", b"x", private=True)) == b"x"
        assert run(peer.lookup("k")).peer.id == run(full.peer.lookup("k")).peer.id

        watch, news = Member(simulation, peer.watch("k")), Member(simulation, peer.subscribe("t"))
        Member(simulation, peer.announce("s", b"here"))
        entry = run(other.peer.compare_and_set("k", b"v", None))
        run(other.peer.publish("t", b"hello"))
        simulation.run_for(1)
        assert watch.items == [None, entry] and [m.payload for m in news.items] == [b"hello"]
        assert run(other.peer.discover("s")) == [Announcement(one.id, b"here")]

        run(peer.close())
        assert outcomes(simulation, [full.peer.find_peer(one.id)]) == [PeerNotFound]


@pytest.mark.parametrize("fault", ["crash", "both crash", "freeze", "leave", "replace"])
def test_it_follows_its_position_and_misses_no_message(fault):
    with swarm(20, seed=2) as simulation:
        (peer,) = outbound(simulation, 1)
        news, (owner, spare) = (
            Member(simulation, peer.peer.subscribe("t")),
            nearest(simulation, peer),
        )
        caller = nearest(simulation, peer, 20)[-1].peer
        if fault == "replace":
            simulation.start(peer_id=peer.id[:16] + "0" * 16)
        elif fault == "leave":
            simulation.leave(owner)
        else:
            getattr(simulation, fault.split()[-1])([owner, spare][: len(fault.split())])
        if fault == "both crash":
            simulation.run_for(2)
        for number in range(60):
            simulation.run(caller.publish("t", b"%d" % number))
            assert simulation.run(caller.request(peer.id, "echo", b"hi", timeout=15)) == b"hi"
            simulation.run_for(0.02)
        simulation.run_for(15)
        assert gateways(peer) == [gateway.id for gateway in nearest(simulation, peer)]
        assert [int(message.payload) for message in news.items] == list(range(60))


def test_one_reachable_address_is_enough():
    with swarm(20, seed=3) as simulation:
        entry = simulation.live[0]
        simulation.network.names["published:7000"] = [entry.address]
        peer = simulation.start(
            ["published:7000"],
            peer_id=f"{position_of_id(entry.id) ^ 1 << 63:016x}" * 2,
            outbound_only=True,
        )
        peer.can_dial = {entry.address}
        assert simulation.run_until(lambda: peer.node.ready, 2, 0.1)
        assert gateways(peer) == [entry.id] and is_found(simulation, peer)

        simulation.crash(nearest(simulation, peer, 1))
        assert is_found(simulation, peer)
        simulation.run_for(120)
        assert is_found(simulation, peer) and traffic(simulation, 120)["Hello"] <= 12

        entry = simulation.restart(entry)
        simulation.run_for(5)
        assert gateways(peer) == [entry.id] and is_found(simulation, peer)


def test_a_peer_that_cannot_be_dialled_says_so_and_joins_once_it_can(caplog):
    with swarm(10, persistent=True) as simulation:
        values = fill(simulation, 100)
        peers = [simulation.start(firewalled=True) for _ in range(2)]
        assert simulation.run_until(lambda: simulation.outbound == peers, 5)
        warnings = [r.getMessage() for r in caplog.records if r.levelno == logging.WARNING]
        assert len(warnings) == 2 and all("--advertise" in text for text in warnings)
        news = Member(simulation, peers[0].peer.subscribe("t"))
        simulation.run_for(200)
        expect_one_correct_network(simulation)
        assert simulation.run(peers[0].peer.request(peers[1].id, "echo", b"x")) == b"x"

        peers[0].firewalled = False
        for number in range(400):
            simulation.run(peers[1].peer.publish("t", b"%d" % number))
            assert simulation.run(peers[1].peer.request(peers[0].id, "echo", b"x")) == b"x"
            assert simulation.run(peers[0].peer.get("key 1")) == values["key 1"]
            simulation.run_for(0.1)
        assert peers[0] in simulation.live and simulation.outbound == peers[1:]
        expect_one_correct_network(simulation)
        assert peers[0].node.holdings.values and read_back(simulation, values) == values
        assert [int(message.payload) for message in news.items] == list(range(400))


def test_a_full_gateway_is_passed_over_and_a_full_network_says_so():
    with swarm(3, limits=Limits(max_outbound_peers=2)) as simulation:
        peers = [outbound(simulation, 1)[0] for _ in range(3)]
        assert all(is_found(simulation, peer) for peer in peers)
        late = [simulation.start(outbound_only=True) for _ in range(4)]
        simulation.run_for(10)
        assert [len(peer.peer.outbound_peers) for peer in simulation.live] == [2, 2, 2]
        refused = next(peer for peer in late if not peer.node.ready)
        assert "take no more outbound-only peers" in str(refused.node._base.bootstrap.failure(10))


def test_of_two_with_one_id_the_earlier_stops():
    with swarm(5) as simulation:
        (first,) = outbound(simulation, 1)
        second = simulation.start(peer_id=first.id, outbound_only=True)
        assert converge(simulation, 20) == []
        assert isinstance(first.node.failure, Refused) and simulation.outbound == [second]
        assert is_found(simulation, second)
