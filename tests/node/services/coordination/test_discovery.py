"""Announcing and discovering in the simulator."""

import pytest

from overlay import Announcement, InvalidInput, Limits, Overloaded, TooLarge
from overlay.core.coordination import (
    ANNOUNCEMENT_LEASE_S,
    MAX_DISCOVERED,
    hash_of_name,
    position_of_hash,
)
from overlay.core.ring import owner
from tests.stories import Member, newcomer_owning, outcomes, outsider, replicas, swarm


def found(simulation, name="s", **options):
    return simulation.run(simulation.live[-1].peer.discover(name, **options))


def ids(announcements):
    return sorted(each.peer for each in announcements)


def test_many_peers_are_found_for_as_long_as_they_are_inside():
    with swarm(10) as simulation:
        assert found(simulation) == []
        servers = simulation.live[:4]
        members = [Member(simulation, p.peer.announce("s", p.address.encode())) for p in servers]
        everybody = {Announcement(peer.id, peer.address.encode()) for peer in servers}
        for _ in range(4):
            assert set(found(simulation)) == everybody and found(simulation, "other") == []
            simulation.run_for(0.8 * ANNOUNCEMENT_LEASE_S)
        members[0].leave()
        assert ids(found(simulation)) == sorted(peer.id for peer in servers[1:])
        simulation.run(servers[1].peer.close())
        assert ids(found(simulation)) == sorted(peer.id for peer in servers[2:])
        simulation.crash(servers[2:])
        simulation.run_for(ANNOUNCEMENT_LEASE_S)
        assert found(simulation) == []
        simulation.run_for(10)
        assert sum(peer.node.coordination.listings for peer in simulation.live) == 0


@pytest.mark.parametrize("fault", ["crash", "two crash", "freeze", "leave", "replace"])
def test_the_list_stays_whole_and_a_withdrawal_stands_when_the_owner_changes(fault):
    with swarm(12, seed=1) as simulation:
        server, holders = outsider(simulation, "s"), replicas(simulation, "s")
        gone, _ = (Member(simulation, server.peer.announce("s", text)) for text in (b"0", b"1"))
        gone.leave()
        if fault == "replace":
            newcomer_owning(simulation, "s")
        elif fault == "leave":
            simulation.leave(holders[0])
        else:
            getattr(simulation, fault.split()[-1])(holders[: len(fault.split())])
        for _ in range(20):
            assert simulation.run(server.peer.discover("s")) == [Announcement(server.id, b"1")]
            simulation.run_for(0.05)


def test_a_name_with_thousands_of_members_has_a_bounded_answer():
    with swarm(5) as simulation:
        members = [
            Member(simulation, simulation.live[number % 5].peer.announce("s", b"%d" % number))
            for number in range(2000)
        ]
        assert all(member.is_open for member in members)
        answers = [{each.payload for each in found(simulation)} for _ in range(2)]
        assert [len(each) for each in answers] == [MAX_DISCOVERED] * 2
        assert answers[0] != answers[1] and len(found(simulation, limit=3)) == 3


def test_refusals_name_their_cause():
    with swarm(2, limits=Limits(max_listings=2)) as simulation:
        peer = simulation.live[0].peer
        members = [Member(simulation, peer.announce("s")) for _ in range(3)]
        assert isinstance(members[2].error, Overloaded) and "limit of 2" in str(members[2].error)
        assert len(found(simulation)) == 2
        assert isinstance(Member(simulation, peer.announce("s", bytes(4097))).error, TooLarge)
        calls = [peer.discover("s", limit=limit) for limit in (0, 257, "3", True)]
        assert outcomes(simulation, calls) == [InvalidInput] * 4


@pytest.mark.parametrize("owns_the_name", [False, True])
def test_a_restarted_peer_withdraws_what_its_last_run_announced_under_that_name(owns_the_name):
    with swarm(8) as simulation:
        ids = sorted(peer.id for peer in simulation.live)
        names_owner = owner(position_of_hash(hash_of_name(b"web")), ids)
        asker, other, *_, last = sorted(simulation.live, key=lambda peer: peer.id == names_owner)
        old = last if owns_the_name else other
        Member(simulation, asker.peer.announce("web", b"another peer's"))
        for payload in (b"old 1", b"old 2"):
            Member(simulation, old.peer.announce("web", payload))
        new = simulation.restart(old)
        assert simulation.run_until(lambda: new.node.joined, 5, 0.1)
        for payload in (b"new 1", b"new 2"):
            Member(simulation, new.peer.announce("web", payload))
        for _ in range(2):
            found = sorted(each.payload for each in simulation.run(asker.peer.discover("web")))
            assert found == [b"another peer's", b"new 1", b"new 2"]
            simulation.run_for(30)
