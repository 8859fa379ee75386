import asyncio
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from overlay import ApiClient, Peer, Timeout
from overlay.api.connection_pool import MAX_CALLS
from overlay.experiment.testbeds.threaded_client import ThreadedClient


async def test_calls_that_hang_hold_up_no_other():
    hanging, released = MAX_CALLS + 10, asyncio.Event()
    arrived = asyncio.Semaphore(0)

    async def hang(_):
        arrived.release()
        await released.wait()
        return b""

    with ThreadPoolExecutor(1000) as threads:
        async with Peer("127.0.0.1:0") as peer, asyncio.timeout(20):
            peer.handle("hang", hang)
            with closing(ThreadedClient(peer.address, None, threads)) as client:
                calls = []
                for _ in range(hanging):
                    call = client.call(lambda c: c.send(peer.id, "hang", b"", timeout=30))
                    calls.append(asyncio.create_task(call))
                    await arrived.acquire()
                assert (await client.find_peer(peer.record, timeout=5)).peer.id == peer.id
                released.set()
                assert await asyncio.gather(*calls) == [b""] * hanging


async def test_a_cancelled_watch_frees_its_thread():
    async def watch():
        async with client.watch(b"key", timeout=5) as states:
            async for _ in states:
                seen.set()

    seen = asyncio.Event()
    with ThreadPoolExecutor(1) as thread:
        async with Peer("127.0.0.1:0") as peer, asyncio.timeout(10):
            with closing(ThreadedClient(peer.address, None, thread)) as client:
                watching = asyncio.create_task(watch())
                await seen.wait()
                watching.cancel()
                await asyncio.wait([watching])
                assert await client.get(b"key", timeout=5) is None


async def test_a_stream_outlasts_the_silence_that_ends_a_plain_clients(monkeypatch):
    async def serve(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\n")
        await thawed.wait()
        writer.write(b'data: {"entry": null}\n\n')
        writer.close()

    def watch_plainly():
        with ApiClient(address) as plain, plain.watch("key") as states:
            next(states)

    monkeypatch.setattr(ApiClient, "_silence_s", 0.1)
    thawed = asyncio.Event()
    with ThreadPoolExecutor(1) as thread:
        async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
            address = f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
            async with ThreadedClient(address, None, thread).watch(b"key", timeout=5) as states:
                first = asyncio.ensure_future(anext(states))
                with pytest.raises(Timeout):
                    await asyncio.to_thread(watch_plainly)
                thawed.set()
                assert await first is None
