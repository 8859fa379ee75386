"""What put, get and delete promise, as stories in the simulator."""

from itertools import combinations

import pytest

from overlay.core.entries import TOMBSTONE_S
from overlay.core.errors import InvalidInput, StorageFull, TooLarge, Unavailable
from overlay.core.limits import MIB, Limits
from overlay.core.ring import position_of_key
from overlay.sim import converge
from tests.stories import (
    everyone_reads,
    fill,
    get,
    outsider,
    put,
    read_back,
    replicas,
    swarm,
    together,
)


@pytest.mark.parametrize("size", [1, 2, 3, 6, 25])
def test_an_overwrite_and_a_delete_are_seen_by_everyone_promptly(size):
    with swarm(size) as simulation:
        a, b, started = simulation.live[0], simulation.live[-1], simulation.now
        assert everyone_reads(simulation, "k") == {None}
        put(simulation, a, "k", b"from a")
        put(simulation, b, "k", b"from b")
        assert everyone_reads(simulation, "k") == {b"from b"}
        simulation.run(a.node.delete("k", 10))
        assert everyone_reads(simulation, "k") == {None}
        put(simulation, b, "k", b"")
        assert everyone_reads(simulation, "k") == {b""}
        assert simulation.now - started < 2


def test_a_get_on_a_healthy_swarm_is_one_routed_round_trip():
    with swarm(30) as simulation:
        values = fill(simulation, 30)
        simulation.run_for(10)
        reader, sent = simulation.live[3], simulation.network.messages
        for key in [*values, "never written"]:
            hops = simulation.run(reader.node.lookup(key, 10)).hops
            before = sent.copy()
            assert get(simulation, reader, key) == values.get(key)
            assert [(sent - before)[service] for service in ("get", "read", "store")] == [
                hops,
                0,
                0,
            ]


def test_a_value_at_the_limit_is_stored_and_one_byte_more_is_never_sent():
    with swarm(30) as simulation:
        writer, value = outsider(simulation, "big"), bytes(MIB)
        put(simulation, writer, "big", value)
        assert get(simulation, simulation.live[-1], "big") == value
        before = simulation.network.bytes
        with pytest.raises(TooLarge, match="1048577 bytes"):
            put(simulation, writer, "big", value + b"!")
        assert simulation.network.bytes == before


@pytest.mark.parametrize("ttl", [0, -1, float("nan"), float("inf"), "5"])
def test_a_bad_ttl_is_named(ttl):
    with swarm(1) as simulation, pytest.raises(InvalidInput, match="ttl"):
        put(simulation, simulation.live[0], "k", b"v", ttl)


@pytest.mark.parametrize("persistent", [False, True])
def test_a_value_expires_and_its_tombstone_is_forgotten_in_the_end(persistent):
    with swarm(1, persistent=persistent) as simulation:
        (peer,) = simulation.live
        put(simulation, peer, "k", b"v", ttl=5)
        simulation.run_for(4.5)
        assert get(simulation, peer, "k") == b"v"
        simulation.run_for(3)
        assert get(simulation, peer, "k") is None
        assert (peer.node.holdings.values, len(peer.node.holdings.items)) == (0, 1)
        simulation.freeze([peer])  # so that the week passes quickly
        simulation.run_for(TOMBSTONE_S)
        simulation.thaw([peer])
        simulation.run_for(2)
        assert (peer.node.holdings.items, peer.node.holdings.bytes) == ({}, 0)
        assert not persistent or peer.disk.rows == {}


@pytest.mark.parametrize("clock_error_s", [-3600, 3600])
def test_writes_count_after_a_restart_with_a_wrong_clock(clock_error_s):
    with swarm(12, persistent=True) as simulation:
        peer, other = simulation.live[4], simulation.live[5]
        put(simulation, peer, "k", b"before")
        peer = simulation.restart(peer, same_address=False, clock_error_s=clock_error_s)
        assert converge(simulation, 30) == []
        for number, writer in enumerate([peer, other, peer, other]):
            put(simulation, writer, "k", b"%d" % number)
            assert everyone_reads(simulation, "k") == {b"%d" % number}


def test_writers_at_the_same_moment_all_succeed_and_leave_one_value():
    with swarm(15) as simulation:
        writers = simulation.live
        together(simulation, [w.node.put("k", w.id.encode(), None, 10) for w in writers])
        (value,) = everyone_reads(simulation, "k")
        assert value.decode() in {writer.id for writer in writers}


@pytest.mark.parametrize("sleeper_index", [0, 1, 4])
@pytest.mark.parametrize("asleep_s", [0, 30])
@pytest.mark.parametrize("change", ["overwrite", "delete", "expire"])
def test_nothing_reverts_when_a_replica_sleeps_through_a_change(change, asleep_s, sleeper_index):
    with swarm(10, seed=sleeper_index) as simulation:
        writer, sleeper = outsider(simulation, "k"), replicas(simulation, "k")[sleeper_index]
        put(simulation, writer, "k", b"old")
        simulation.run_for(2)
        simulation.freeze([sleeper])
        put(simulation, writer, "k", b"in between")  # this request also waits for the sleeper
        if change == "delete":
            simulation.run(writer.node.delete("k", 10))
        else:
            put(simulation, writer, "k", b"new", ttl=1 if change == "expire" else None)
        simulation.run_for(1.1 + asleep_s)
        simulation.thaw([sleeper])
        expected = b"new" if change == "overwrite" else None
        assert get(simulation, sleeper, "k") == expected
        for _ in range(8):
            assert everyone_reads(simulation, "k") == {expected}
            simulation.run_for(0.3)


@pytest.mark.parametrize("pair", list(combinations(range(5), 2)))
def test_a_write_outlives_any_two_of_its_replicas_crashing_as_it_is_acknowledged(pair):
    with swarm(10, seed=sum(pair)) as simulation:
        writer, holders = outsider(simulation, "k"), replicas(simulation, "k")
        put(simulation, writer, "k", b"old")
        survivors = [peer for index, peer in enumerate(holders) if index not in pair]
        for slow in survivors[-2:]:
            slow.lag_s = 0.15  # so that only one survivor has the write at first
        put(simulation, writer, "k", b"new")
        simulation.crash(holders[index] for index in pair)
        assert everyone_reads(simulation, "k") == {b"new"}


def test_without_a_majority_of_replicas_a_put_fails_rather_than_pretends():
    with swarm(12) as simulation:
        owner, *others = replicas(simulation, "k")
        simulation.run_for(2)
        simulation.freeze(others[:3])
        with pytest.raises(Unavailable, match="replicas"):
            simulation.run(owner.node.put("k", b"v", None, 3))


def test_a_new_owner_that_cannot_ask_the_replicas_does_not_say_no_such_key():
    with swarm(12) as simulation:
        put(simulation, simulation.live[0], "k", b"v")
        holders = replicas(simulation, "k")
        newcomer = simulation.start(peer_id=f"{position_of_key(b'k'):016x}" + "0" * 16)
        simulation.loop.advance(simulation.now + 5, lambda: newcomer.node.joined)
        simulation.freeze(holders)
        with pytest.raises(Unavailable):
            simulation.run(newcomer.node.get("k", 3))
        simulation.thaw(holders)
        assert get(simulation, newcomer, "k") == b"v"


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_every_get_is_right_while_a_crowd_of_newcomers_displaces_all_replicas(seed):
    with swarm(4, seed) as simulation:
        values = fill(simulation, 60)
        for _ in range(60):
            simulation.start()
        for _ in range(12):
            assert read_back(simulation, [*values, "absent"]) == {**values, "absent": None}


def test_a_full_quota_refuses_growth_and_destroys_nothing():
    with swarm(3, limits=Limits(max_stored_bytes=10_000)) as simulation:
        peer = simulation.live[0]
        put(simulation, peer, "a", bytes(6000))
        for key, size in [("b", 6000), ("a", 12_000)]:
            with pytest.raises(StorageFull, match="quota"):
                put(simulation, peer, key, bytes(size))
        assert read_back(simulation, ["a", "b"]) == {"a": bytes(6000), "b": None}
        simulation.run(peer.node.delete("a", 10))
        put(simulation, peer, "b", bytes(6000))
        assert get(simulation, peer, "b") == bytes(6000)


def test_a_put_needs_a_majority_of_disks_with_room():
    with swarm(5, persistent=True) as simulation:
        owner, *others = replicas(simulation, "k")
        others[0].disk.full = others[1].disk.full = True
        put(simulation, owner, "k", b"fits")
        others[2].disk.full = True
        with pytest.raises(StorageFull, match="disk"):
            put(simulation, owner, "k", b"does not")


def test_both_sides_of_a_partition_write_and_then_agree():
    with swarm(20) as simulation:
        left, right = simulation.live[:10], simulation.live[10:]
        simulation.partition(right)
        simulation.run_for(40)
        put(simulation, left[0], "shared", b"left")
        put(simulation, left[0], "only left", b"l")
        put(simulation, right[0], "shared", b"right, and later")
        assert get(simulation, left[1], "shared") == b"left"
        simulation.heal()
        assert converge(simulation, 60) == []
        simulation.run_for(10)
        assert everyone_reads(simulation, "shared") == {b"right, and later"}
        assert everyone_reads(simulation, "only left") == {b"l"}
