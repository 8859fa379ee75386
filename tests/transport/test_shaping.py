"""Emulated conditions over real sockets. Only lower bounds are asserted, less 1.5 ms a trip."""

import asyncio
import time

import pytest

from overlay import ApiClient, Conditions, Peer, Timeout, Unsupported
from overlay.core.conditions import NetworkConditions
from tests.sockets import echo, neighbor_ids, network

SLOW = Conditions(delay_s=0.05)


async def seconds(call):
    began = time.monotonic()
    await call
    return time.monotonic() - began


async def set_conditions(peer, **fields):
    with ApiClient(peer.address) as client:
        await asyncio.to_thread(client.set_conditions, NetworkConditions(**fields))


@pytest.mark.parametrize("shaped", [(SLOW, SLOW), (SLOW, None), (None, SLOW)], ids=str)
async def test_the_delay_holds_each_way_for_walks_dials_and_requests_whoever_sets_it(shaped):
    async with Peer(conditions=shaped[0]) as first:
        first.handle("echo", echo)
        second = Peer(bootstrap=first.address, conditions=shaped[1])
        # Six trips for the walk, and five for the dial before either end has the link.
        assert await seconds(second.start()) > 11 * 0.0485
        async with asyncio.timeout(20):
            assert await seconds(second.request(first.id, "echo")) > 0.097
            await second.close()


@pytest.mark.parametrize("receiver", [Conditions(bandwidth_bps=1e6), None], ids=str)
@pytest.mark.slow
async def test_a_narrow_link_takes_its_time_and_is_not_taken_for_dead(receiver):
    async def count(message):
        return b"%d" % len(message.payload)

    async with (
        Peer(conditions=receiver) as first,
        Peer(bootstrap=first.address, conditions=Conditions(bandwidth_bps=1e6)) as second,
    ):
        first.handle("count", count)
        assert await seconds(second.request(first.id, "count", bytes(900_000), timeout=60)) > 7.19
        assert first.stats.evictions == second.stats.evictions == 0


async def test_conditions_change_on_an_open_link_and_keep_its_order():
    async with network(2, conditions=Conditions()) as (first, second):
        arrived = []

        async def note(message):
            arrived.append(message.payload)

        first.handle("note", note)
        await set_conditions(first, everyone=Conditions(delay_s=0.3, jitter_s=0.1))
        early = asyncio.gather(*(second.request(first.id, "note", b"%d" % n) for n in range(9)))
        timing = asyncio.create_task(seconds(early))
        assert await timing > 0.19
        await set_conditions(first)
        await second.request(first.id, "note", b"9")
        assert arrived == [b"%d" % n for n in range(10)]


async def test_a_partition_is_silent_and_what_it_held_arrives_when_it_heals():
    async with network(2, conditions=Conditions()) as (first, second):
        with ApiClient(first.address) as client:
            site = (await asyncio.to_thread(client.conditions)).site
        for peer in (first, second):
            await set_conditions(peer, cut_off=frozenset([site]))
        held = asyncio.ensure_future(second.request(first.id, "echo", b"late", timeout=60))
        with pytest.raises(Timeout):
            await second.request(first.id, "echo", timeout=0.3)
        assert not held.done() and neighbor_ids(second) == {first.id}
        for peer in (first, second):
            await set_conditions(peer)
        assert await held == b"late"


async def test_a_peer_that_was_not_made_shapeable_refuses_and_bad_conditions_are_named(session):
    async with Peer() as plain, Peer(conditions=Conditions()) as shapeable:
        with pytest.raises(Unsupported, match="--shapeable"):
            await set_conditions(plain, everyone=SLOW)
        url = f"http://{shapeable.address}/v1/conditions"
        async with session.put(url, json={"everyone": {"loss": 1}}) as response:
            assert response.status == 400 and "under 100%" in await response.text()
