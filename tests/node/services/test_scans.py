"""Scans in the simulator."""

import asyncio
import random

import pytest

from overlay import InvalidInput, Limits, Timeout, Unavailable
from overlay.node.services.store.sorted_keys import SortedKeys
from tests.stories import outbound, replicas, swarm, together


async def listing(peer, *prefix, **options):
    return [(key, entry.value) async for key, entry in peer.scan(*prefix, **options)]


def fill(simulation, values):
    peer = simulation.live[0].peer
    together(simulation, [peer.put(key, value, timeout=60) for key, value in values.items()])
    return sorted(values.items())


@pytest.mark.parametrize("size", [1, 3, 24])
def test_keys_come_in_order_by_prefix_and_up_to_a_limit(size):
    odd = {key: key for key in (b"", b"\0", b"q", b"q/", b"q0", b"\xff", b"\xff\xff", b"z" * 1024)}
    with swarm(size) as simulation:
        everything = fill(simulation, {b"q/%d" % n: b"%d" % n for n in range(1100)} | odd)
        queue = [each for each in everything if each[0].startswith(b"q/")]
        peer = outbound(simulation, 1)[0].peer
        assert simulation.run(listing(peer)) == everything
        assert simulation.run(listing(peer, b"\xff")) == everything[-2:]
        assert simulation.run(listing(peer, "none")) == []
        for limit in (0, 1, 100):
            assert simulation.run(listing(peer, "q/", limit=limit)) == queue[:limit]


def test_deleted_expired_and_internal_keys_never_appear():
    async def use(peer):
        await peer.put("expired", b"", ttl=1)
        await peer.put("leased", b"", ttl=100)
        await peer.put_signed("signed", b"")
        await asyncio.gather(*(peer.delete(f"deleted {number}") for number in range(1200)))
        async with peer.lock("lock"):
            await asyncio.sleep(1.1)
            assert await listing(peer, b"\xffoverlay/") == []
            began = peer.stats.originated
            ((key, entry),) = [each async for each in peer.scan(limit=2)]
            assert peer.stats.originated - began < 200, "a tombstone costs no read"
            assert (key, entry.version) == (b"leased", (await peer.get_entry(key)).version)
            assert 90 < entry.ttl < 100

    with swarm(6) as simulation:
        simulation.run(use(simulation.live[0].peer))


def test_a_page_holds_few_large_values_and_few_long_keys():
    with swarm(4) as simulation:
        large = fill(simulation, {b"a%d" % n: bytes([n]) * 600_000 for n in range(4)})
        long = fill(simulation, {b"b%01000d" % n: b"" for n in range(300)})
        peer = simulation.live[0]
        assert simulation.run(listing(peer.peer)) == large + long
        pages = together(simulation, [peer.node.page(each, b"", 1000, 10) for each in (b"a", b"b")])
        assert [len(page.entries) for page in pages] == [1, 261]


@pytest.mark.parametrize("seed", range(3))
def test_a_key_that_is_there_throughout_appears_once_during_churn(seed, monkeypatch):
    monkeypatch.setattr("overlay.node.recipes.scan.PAGE_KEYS", 20)

    async def scan_again_and_again(peer):
        for _ in range(4):
            found = [each for each in await listing(peer, timeout=30) if each[1] != b"fleeting"]
            assert found == everything

    with swarm(10, seed, on_partition="wait") as simulation:
        everything = fill(simulation, {b"%d" % n: b"%d" % n for n in range(200)})
        scanner, rng, changes = simulation.live[0], random.Random(seed), 0
        scanning = simulation.loop.create_task(scan_again_and_again(scanner.peer))
        while not scanning.done():
            simulation.start()
            victim = rng.choice(simulation.live[1:])
            simulation.leave(victim) if changes % 2 else simulation.crash([victim])
            simulation.run(scanner.peer.put(b"%d+" % rng.randrange(200), b"fleeting", 1))
            simulation.run_for(1.5)
            changes += 1
        scanning.result()
        assert changes > 4


def test_an_arc_without_a_majority_fails_the_scan_until_it_is_back():
    with swarm(12, on_partition="wait") as simulation:
        everything = fill(simulation, {b"%d" % n: b"" for n in range(50)})
        silent = replicas(simulation, "7")[:3]
        scan = next(peer for peer in simulation.live if peer not in silent).peer.scan()

        async def rest():
            return [(key, entry.value) async for key, entry in scan]

        simulation.freeze(silent)
        with pytest.raises((Unavailable, Timeout)):
            simulation.run(rest())
        simulation.thaw(silent)
        simulation.run_for(10)
        assert simulation.run(rest()) == everything


def test_the_keys_of_an_owner_without_room_are_listed():
    with swarm(4) as simulation:
        full = simulation.start(limits=Limits(max_stored_bytes=1000))
        simulation.run_for(10)
        everything = fill(simulation, {b"%d" % n: b"v" for n in range(100)})
        assert full.node.holdings.values < 3
        assert simulation.run(listing(full.peer)) == everything


@pytest.mark.parametrize("options", [{"limit": -1}, {"limit": 1.5}, {"timeout": 0}, {"prefix": 7}])
def test_bad_arguments_are_refused(options):
    with swarm(1) as simulation, pytest.raises(InvalidInput, match=next(iter(options))):
        simulation.live[0].peer.scan(**options)


def test_sorted_keys_agree_with_sorting():
    rng, keys, plain = random.Random(0), SortedKeys(), set()
    for step in range(30_000):
        key = b"%d" % rng.randrange(6000)
        if key in plain and (step > 15_000 or rng.random() < 0.2):
            keys.remove(key)
            plain.remove(key)
        elif key not in plain and (step < 15_000 or key < b"2"):
            keys.add(key)
            plain.add(key)
        if step % 1000 == 0:
            assert list(keys.starting_at(key)) == sorted(each for each in plain if each >= key)
