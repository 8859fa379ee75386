"""Space comes back, and a peer without any spoils nothing for the others."""

import pytest

from overlay.core.errors import StorageFull, TooLarge
from overlay.core.limits import KIB, MIB, Limits
from overlay.sim import converge
from tests.stories import (
    everyone_reads,
    fill,
    get,
    outcomes,
    owned_by,
    put,
    read_back,
    swarm,
    together,
)

SMALL = {
    "quota": Limits(max_stored_bytes=2000),
    "size": Limits(max_payload_bytes=100),
    "disk": None,
}


def join(simulation, limits):
    peer = simulation.start(limits=limits)
    if limits is None:
        peer.disk.full = True
    assert converge(simulation, 30) == []
    return peer


@pytest.mark.parametrize("persistent", [False, True])
def test_expired_keys_give_all_their_space_back(persistent):
    with swarm(5, persistent=persistent) as simulation:
        node = simulation.live[0].node
        for _ in range(3):  # as a lease is renewed
            together(simulation, [node.put(f"key {n}", b"v", 5, 10) for n in range(50)])
        simulation.run_for(70)
        assert [peer.node.holdings.bytes for peer in simulation.live] == [0] * 5


@pytest.mark.parametrize("old_ttl", [None, 3600])
def test_a_brief_value_that_replaced_a_lasting_one_keeps_it_dead(old_ttl):
    with swarm(5, persistent=True) as simulation:
        writer, sleeper = simulation.live[:2]
        put(simulation, writer, "k", b"old", old_ttl)
        simulation.run_for(1)
        simulation.crash([sleeper])
        for _ in range(2):
            put(simulation, writer, "k", b"brief", ttl=1)
        for peer in simulation.live:
            simulation.restart(peer)
            simulation.run_for(40)
        simulation.start(peer_id=sleeper.id, disk=sleeper.disk)
        assert converge(simulation, 30) == []
        assert everyone_reads(simulation, "k") == {None}


def test_old_tombstones_make_way_for_new_values_and_that_is_reported(caplog):
    with swarm(3, limits=Limits(max_stored_bytes=50 * 410)) as simulation:
        peer = simulation.live[0]
        for number in range(120):
            put(simulation, peer, f"{number}", b"v")
            simulation.run(peer.node.delete(f"{number}", 10))
            simulation.run_for(1.5)
        assert peer.node.stats.tombstones_dropped >= 70
        assert caplog.text.count("tombstones are dropped early") == 3
        assert set(read_back(simulation, list(map(str, range(120)))).values()) == {None}


def test_the_tombstones_of_expired_keys_go_before_those_of_deletes():
    with swarm(3, limits=Limits(max_stored_bytes=20 * 410)) as simulation:
        peer = simulation.live[0]
        simulation.run(peer.node.delete("deleted", 10))
        for number in range(100):
            put(simulation, peer, f"{number}", b"v", ttl=1)
            simulation.run_for(1)
        assert all(b"deleted" in each.node.holdings.items for each in simulation.live)


@pytest.mark.parametrize("others", [2, 7])
@pytest.mark.parametrize("lacks", SMALL)
def test_every_call_works_beside_a_peer_without_room(lacks, others):
    with swarm(others, persistent=True) as simulation:
        values = fill(simulation, 60, size=500)
        small, writer = join(simulation, SMALL[lacks]), simulation.live[0]
        assert read_back(simulation, values) == values
        keys = owned_by(simulation, small)
        for key in [next(keys), next(keys), *list(values)[:10]]:
            for value in (b"a" * 900, b"b", b"c" * 900):
                put(simulation, writer, key, value)
                assert everyone_reads(simulation, key) == {value}
            simulation.run(writer.node.delete(key, 10))
            assert everyone_reads(simulation, key) == {None}
        simulation.run_for(60)
        sent, before = simulation.network.messages, simulation.network.messages.copy()
        simulation.run_for(60)
        assert (sent - before)["Hello"] == 0
        assert (sent - before).total() / len(simulation.live) / 60 < 5


@pytest.mark.parametrize("lacks", SMALL)
def test_the_keys_of_an_owner_without_room_outlive_all_its_replicas(lacks):
    with swarm(5, persistent=True) as simulation:
        first = simulation.live
        small = join(simulation, SMALL[lacks])
        keys = owned_by(simulation, small)
        values = {next(keys): bytes(3000) for _ in range(5)}
        for key, value in values.items():
            put(simulation, first[0], key, value)
        for peer in first:
            simulation.crash([peer])
            simulation.start()
            simulation.run_for(10)
        assert read_back(simulation, values) == values


def test_a_newcomer_that_cannot_take_the_keys_is_no_replica_and_that_is_reported(caplog):
    with swarm(1) as simulation:
        values, (peer,) = fill(simulation, 20, size=500), simulation.live
        small = join(simulation, Limits(max_stored_bytes=100))
        assert f"{small.id} cannot hold all the keys" in caplog.text
        simulation.crash([small])
        assert read_back(simulation, values) == values and not peer.node.stats.partitions


def test_the_only_other_replica_being_full_stops_puts_but_neither_gets_nor_deletes():
    with swarm(2, persistent=True) as simulation:
        values, (peer, other) = fill(simulation, 20, size=500), simulation.live
        other.disk.full = True
        assert outcomes(simulation, [peer.node.put("new", b"v", None, 10)]) == [StorageFull]
        assert read_back(simulation, [*values, "new"]) == {**values, "new": None}
        together(simulation, [peer.node.delete(key, 10) for key in values])
        assert set(read_back(simulation, values).values()) == {None}


def test_a_value_that_most_replicas_would_refuse_is_refused_before_any_has_it():
    with swarm(2, limits=Limits(max_payload_bytes=KIB)) as simulation:
        large = join(simulation, Limits(max_payload_bytes=4 * MIB))
        small = simulation.live[0]
        small.node.handle("nothing", lambda message: None)
        large.node.handle("much", lambda message: bytes(2 * MIB))
        calls = [
            large.node.put(next(owned_by(simulation, large)), bytes(2 * KIB), None, 10),
            large.node.put(next(owned_by(simulation, small)), bytes(2 * MIB), None, 10),
            large.node.request(small.id, "nothing", bytes(2 * KIB), 10),
            small.node.request(large.id, "much", b"", 10),
        ]
        assert outcomes(simulation, calls) == [TooLarge] * 4
        assert not any(peer.node.holdings.items for peer in simulation.live)


def test_a_delete_does_not_fail_with_the_puts_that_share_its_commit():
    with swarm(1, persistent=True) as simulation:
        (peer,) = simulation.live
        put(simulation, peer, "k", b"v")
        peer.disk.full = True
        calls = [peer.node.put("a", b"v", None, 10), peer.node.delete("k", 10)]
        assert outcomes(simulation, calls) == [StorageFull, None]
        assert get(simulation, peer, "k") is None
