"""Writes and publications that wait together share a request, and each keeps its own outcome."""

import asyncio
from itertools import islice

import pytest

from overlay import Conditions, Limits, NotRunning, StorageFull, Timeout
from overlay.node.batches import MAX_BYTES, MAX_ITEMS
from tests.stories import (
    Member,
    everyone_reads,
    expect_five_copies,
    outcomes,
    owned_by,
    put,
    read_back,
    replicas,
    swarm,
    together,
)

LINKS = Conditions(delay_s=0.0253)


def keys_of(simulation, owner, count):
    keys = list(islice(owned_by(simulation, owner), count))
    put(simulation, owner, keys[0], b"old")
    simulation.run_for(5)
    return keys


def sent_for(simulation, calls):
    before = simulation.network.messages.copy()
    together(simulation, calls)
    return simulation.network.messages - before


@pytest.mark.parametrize("persistent", [False, True])
@pytest.mark.parametrize(("size", "requests"), [(100, 2), (MAX_BYTES, MAX_ITEMS + 10)])
def test_the_writes_that_wait_at_an_owner_go_to_each_replica_together(persistent, size, requests):
    with swarm(5, persistent=persistent) as simulation:
        owner = simulation.live[0]
        keys = keys_of(simulation, owner, MAX_ITEMS + 10)
        values = {key: simulation.rng.randbytes(size) for key in keys}
        sent = sent_for(simulation, [owner.peer.put(*each) for each in values.items()])
        assert sent["store"] == 4 * requests
        expect_five_copies(simulation, len(keys), 1)
        assert read_back(simulation, keys) == values


def test_neither_a_lone_write_nor_a_burst_takes_more_than_a_round_trip():
    with swarm(5, conditions=LINKS) as simulation:
        owner = simulation.live[0]
        keys = keys_of(simulation, owner, 20)
        for count in (1, 20):
            began = simulation.now
            together(simulation, [owner.peer.put(key, b"new") for key in keys[:count]])
            assert simulation.now - began == pytest.approx(2 * LINKS.delay_s)


@pytest.mark.parametrize("persistent", [False, True])
def test_a_write_without_room_fails_no_other_of_its_batch(persistent):
    with swarm(5, persistent=persistent, limits=Limits(max_stored_bytes=4000)) as simulation:
        owner = simulation.live[0]
        keys = keys_of(simulation, owner, 4)
        values = dict(zip(keys, (b"new", b"fits", bytes(5000), b"too"), strict=True))
        puts = [owner.peer.put(*each) for each in values.items()]
        assert outcomes(simulation, puts) == [None, None, StorageFull, None]
        assert read_back(simulation, keys) == values | {keys[2]: None}


def test_no_write_of_a_batch_is_acknowledged_by_a_minority():
    with swarm(5, on_partition="wait") as simulation:
        owner, *others = simulation.live
        keys = keys_of(simulation, owner, 10)
        simulation.freeze(others[:3])
        found = outcomes(simulation, [owner.peer.put(key, b"new", timeout=2) for key in keys])
        assert None not in found
        simulation.thaw(others[:3])
        assert everyone_reads(simulation, keys[1]) in ({None}, {b"new"})


def publisher_and_reader(simulation):
    owner, publisher, reader = replicas(simulation, "t")[:3]
    return owner, publisher.peer, Member(simulation, reader.peer.subscribe("t"))


def test_a_burst_of_publications_takes_few_requests_and_keeps_its_order():
    with swarm(5) as simulation:
        _, publisher, reader = publisher_and_reader(simulation)
        payloads = [b"%d" % number for number in range(1 + 3 * MAX_ITEMS)]
        sent = sent_for(simulation, [publisher.publish("t", each) for each in payloads])
        assert (sent["publish"], sent["publish-all"]) == (1, 3)
        simulation.run_for(1)
        assert [(m.payload, m.missed) for m in reader.items] == [(each, 0) for each in payloads]


def test_publications_that_have_waited_their_turn_share_requests_too():
    """On a real clock, no two of them have exactly the same time left."""
    with swarm(5) as simulation:
        _, publisher, reader = publisher_and_reader(simulation)
        calls = [publisher.publish("t", b"%d" % n, timeout=10 + n / 1e6) for n in range(3000)]
        sent = sent_for(simulation, calls)
        assert sent["publish"] + sent["publish-all"] < 90
        simulation.run_for(1)
        assert [int(message.payload) for message in reader.items] == list(range(3000))


def test_a_publication_that_is_cancelled_or_late_ends_no_other():
    async def publish_four(publisher):
        timeouts_s = 10, 10, 10, 0.01
        calls = [asyncio.create_task(publisher.publish("t", b"", timeout=s)) for s in timeouts_s]
        await asyncio.sleep(0.001)
        calls[1].cancel()
        return await asyncio.gather(*calls, return_exceptions=True)

    with swarm(5, conditions=Conditions(delay_s=0.1)) as simulation:
        found = simulation.run(publish_four(publisher_and_reader(simulation)[1]))
        assert list(map(type, found)) == [type(None), asyncio.CancelledError, type(None), Timeout]


def test_a_peer_that_ends_fails_each_publication_of_its_batches():
    with swarm(5, conditions=LINKS) as simulation:
        publisher = replicas(simulation, "t")[1]
        simulation.loop.call_later(0.01, simulation.crash, [publisher])
        calls = [publisher.node.coordination.publish("t", b"", 10) for _ in range(5)]
        assert outcomes(simulation, calls) == 5 * [NotRunning]
