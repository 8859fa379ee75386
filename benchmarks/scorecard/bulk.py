"""1 MiB requests with empty replies, from each end of one link. It prints its ratios as JSON.

Both ends are in this process. The overlay and a bare aiohttp WebSocket take turns.
"""

import asyncio
import json
import os
import time
from collections.abc import Awaitable, Callable
from functools import partial
from statistics import median

import aiohttp
import uvloop
from aiohttp import web

from overlay import Peer

PAYLOAD = os.urandom(1 << 20)
TURNS, REQUESTS = 7, 40


async def cpu_s(request: Callable[[], Awaitable[object]]) -> float:
    began = time.process_time()
    for _ in range(REQUESTS):
        await request()
    return time.process_time() - began


async def take(message) -> bytes:
    assert len(message.payload) == len(PAYLOAD)
    return b""


async def bare_request(sender, receiver) -> None:
    async def serve() -> None:
        assert len(await receiver.receive_bytes()) == len(PAYLOAD)
        await receiver.send_bytes(b"")

    await asyncio.gather(sender.send_bytes(PAYLOAD), serve(), sender.receive_bytes())


async def main() -> None:
    loop = asyncio.get_running_loop()
    accepted = loop.create_future()

    async def accept(request: web.BaseRequest) -> web.StreamResponse:
        socket = web.WebSocketResponse(compress=False)
        await socket.prepare(request)
        accepted.set_result(socket)
        return await loop.create_future()

    server = await loop.create_server(web.Server(accept), "127.0.0.1", 0)
    session = aiohttp.ClientSession()
    client = await session.ws_connect(f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}")
    async with Peer() as dialled, Peer(bootstrap=[dialled.address]) as dialling:
        ratios = {}
        for side, one, other, sockets in (
            ("dialling", dialling, dialled, (client, await accepted)),
            ("dialled", dialled, dialling, (await accepted, client)),
        ):
            other.handle("take", take)
            ours = partial(one.request, other.id, "take", PAYLOAD)
            bare = partial(bare_request, *sockets)
            ratios[side] = median([await cpu_s(bare) / await cpu_s(ours) for _ in range(TURNS)])
        print(json.dumps(ratios), flush=True)
        os._exit(0)


if __name__ == "__main__":
    uvloop.run(main())
