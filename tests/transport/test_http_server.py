"""What slow, idle and malformed connections can cost."""

import asyncio
import time
from contextlib import AsyncExitStack

import pytest

from overlay import Limits, Peer, make_certificates
from overlay.transport.http_server import PATIENCE_S
from tests.sockets import (
    Visitor,
    connection_to,
    frames_until_closed,
    neighbor_ids,
    network,
    read_to_end,
    until,
)

HEALTH = b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n"
SEND = b"POST /v1/send?peer=%b&handler=%b HTTP/1.1\r\nHost: localhost\r\n"
UPGRADE = (
    b"GET /peer/link HTTP/1.1\r\nHost: localhost\r\nConnection: upgrade\r\nUpgrade: websocket\r\n"
    b"Sec-WebSocket-Version: 13\r\n"
)


@pytest.mark.slow
async def test_every_wait_has_a_deadline_but_links_and_slow_handlers_have_none(
    pair, session, tmp_path
):
    peer, other = pair
    patience_s, all_dropped = 2 * PATIENCE_S, asyncio.Event()

    async def stall(target, opening, drip=b""):
        async with connection_to(target) as (reader, writer):
            writer.write(opening)
            ending = asyncio.create_task(read_to_end(reader, patience_s))
            while not (await asyncio.wait([ending], timeout=0.5))[0]:
                writer.write(drip)
            return ending.result()

    async def upload(rate):
        """Its body takes a little longer than the server's patience."""
        ticks = round(PATIENCE_S * 10) + 5
        async with connection_to(peer) as (reader, writer):
            writer.write(SEND % (peer.id.encode(), b"echo"))
            writer.write(b"Connection: close\r\nContent-Length: %d\r\n\r\n" % (rate // 10 * ticks))
            ending, began = (
                asyncio.create_task(read_to_end(reader, 2 * patience_s)),
                time.monotonic(),
            )
            for tick in range(1, ticks + 1):
                if not (await asyncio.wait([ending], timeout=began + tick / 10 - time.monotonic()))[
                    0
                ]:
                    writer.write(bytes(rate // 10))
            return await ending

    async def slow(_):
        await all_dropped.wait()
        return b"late"

    other.handle("slow", slow)
    async with Peer(tls=make_certificates(tmp_path)[0]) as encrypted:
        url = f"http://{peer.address}/v1/send?peer={other.id}&handler=slow&timeout=60"
        call = asyncio.ensure_future(session.post(url))
        await until(lambda: other.stats.delivered and peer.stats.originated)
        unproved, _ = await Visitor(session).knock(peer)
        body = SEND % (other.id.encode(), b"echo") + b"Content-Length: 999\r\n\r\n"
        *_, idle, steady, trickle = await asyncio.gather(
            frames_until_closed(unproved, patience_s),
            stall(peer, b""),
            stall(encrypted, b"\x16\x03\x01\x10\x00", drip=b"\0"),
            stall(peer, HEALTH + b"Slow: ", drip=b"a"),
            stall(peer, body, drip=b"a"),
            stall(peer, HEALTH + b"\r\n"),
            upload(50_000),
            upload(1000),
        )
    assert idle.startswith(b"HTTP/1.1 200")
    assert steady.startswith(b"HTTP/1.1 200") and trickle == b""
    all_dropped.set()
    assert await (await call).read() == b"late"
    assert neighbor_ids(peer) == {other.id} and peer.stats.rerouted == 0


async def test_strangers_hold_few_places_and_make_way_for_a_newcomer():
    limits = Limits(max_handshakes=4)
    async with network(2, limits=limits) as (peer, other), AsyncExitStack() as stack:
        readers = [(await stack.enter_async_context(connection_to(peer)))[0] for _ in range(20)]
        await until(lambda: sum(reader.at_eof() for reader in readers) >= 16, PATIENCE_S / 2)
        assert await other.request(peer.id, "echo", b"hi") == b"hi"
        async with Peer(bootstrap=peer.address, join_timeout=PATIENCE_S * 0.8) as newcomer:
            await until(lambda: peer.id in neighbor_ids(newcomer))


@pytest.mark.parametrize(
    "request_bytes",
    [
        b"\x00\xff junk\r\n\r\n",
        b"GET /" + b"a" * 20_000 + b" HTTP/1.1\r\n\r\n",
        b"GET http://[ HTTP/1.1\r\nHost: localhost\r\n\r\n",
        b"GET http://localhost:port/healthz HTTP/1.1\r\nHost: localhost\r\n\r\n",
        HEALTH + b"".join(b"H%d: b\r\n" % n for n in range(200)) + b"\r\n",
        SEND % (b"ab" * 16, b"echo") + b"Transfer-Encoding: chunked\r\n\r\nzz\r\n",
        SEND % (b"ab" * 16, b"echo") + b"Content-Encoding: gzip\r\nContent-Length: 1\r\n\r\nx",
        SEND % (b"ab" * 16, b"%ff") + b"\r\n",
        UPGRADE + b"\r\n",
        UPGRADE + b"Sec-WebSocket-Key: \xff\r\n\r\n",
    ],
    ids=range(10),
)
async def test_a_malformed_request_gets_a_400(request_bytes):
    async with Peer() as peer, connection_to(peer) as (reader, writer):
        writer.write(request_bytes)
        assert b" 400 " in await asyncio.wait_for(reader.readline(), 5)


async def test_an_oversized_body_is_refused_before_it_is_sent():
    async with Peer() as peer, connection_to(peer) as (reader, writer):
        headers = b"Expect: 100-continue\r\nContent-Length: 99999999999\r\n\r\n"
        writer.write(SEND % (peer.id.encode(), b"echo") + headers)
        assert b" 413 " in await asyncio.wait_for(reader.readline(), 5)


async def test_closing_is_prompt_whatever_is_connected(session):
    async with AsyncExitStack() as stack:
        peer = await stack.enter_async_context(Peer())
        readers = []
        for opening in (b"", HEALTH, SEND % (b"ab", b"x") + b"Content-Length: 9\r\n\r\n"):
            reader, writer = await stack.enter_async_context(connection_to(peer))
            writer.write(opening)
            readers.append(reader)
        await Visitor(session).knock(peer)
        await Visitor(session).link(peer)
        await asyncio.wait_for(peer.close(), PATIENCE_S / 2)
        assert [await read_to_end(reader) for reader in readers] == [b""] * 3


def test_a_loop_that_cannot_watch_sockets_still_serves():
    class LikeWindows(asyncio.SelectorEventLoop):
        def add_reader(self, *_):
            raise NotImplementedError

    async def main():
        async with network(3) as (first, _, last):
            return await first.request(last.id, "echo", b"hi")

    with asyncio.Runner(loop_factory=LikeWindows) as runner:
        assert runner.run(main()) == b"hi"
