"""One client's durable puts, conditional writes and gets on five servers. It prints JSON.

python -m benchmarks.speed.store overlay|etcd SEED

Our client is an outbound-only `Peer`. etcd's is `aetcd`, over gRPC to the leader, with linearizable
gets. A conditional write replaces the version that the last one gave. Every answer is checked.
"""

import asyncio
import json
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from random import Random
from typing import Any, NamedTuple

import uvloop

from benchmarks.speed.servers import etcd_members, overlay_peers

IN_FLIGHT = 32
KEYS_EACH = 32
VALUE_BYTES = 100
SECONDS = 3.0


class Client(NamedTuple):
    put: Callable[[bytes, bytes], Awaitable[object]]
    get: Callable[[bytes], Awaitable[bytes | None]]
    put_if: Callable[[bytes, bytes, Any], Awaitable[object]]
    """Takes the version that the key must have, or None for a new key, and gives the next."""


@asynccontextmanager
async def overlay() -> AsyncIterator[Client]:
    from overlay import Peer

    async def put_if(key: bytes, value: bytes, version: str | None) -> str:
        return (await peer.compare_and_set(key, value, version)).version

    with overlay_peers() as addresses:
        async with Peer(None, addresses) as peer:
            yield Client(peer.put, peer.get, put_if)


@asynccontextmanager
async def etcd() -> AsyncIterator[Client]:
    import aetcd

    async def get(key: bytes) -> bytes:
        return bytes((await client.get(key)).value)

    async def put_if(key: bytes, value: bytes, revision: int | None) -> int:
        test, write = client.transactions.mod(key) == (revision or 0), client.transactions.put
        has_won, (reply,) = await client.transaction([test], [write(key, value)], [])
        assert has_won
        return int(reply.response_put.header.revision)

    with etcd_members() as addresses:
        async with aetcd.Client(*addresses[0].split(":")) as client:
            await client.put(b"elected", b"")
            (leader,) = (await client.status()).leader.client_urls
        async with aetcd.Client(*leader.removeprefix("http://").split(":")) as client:
            yield Client(client.put, get, put_if)


async def rate(call: Callable[[bytes], Awaitable[None]], prefix: str) -> float:
    """Calls a second. Each caller has keys of its own, and goes through them once beforehand."""

    async def keep_calling(caller: int, until: float) -> int:
        calls = 0
        while time.perf_counter() < until or calls < KEYS_EACH:
            await call(f"{prefix}/{caller}/{calls % KEYS_EACH}".encode())
            calls += 1
        return calls

    for duration_s in (0, SECONDS):
        began = time.perf_counter()
        callers = (keep_calling(caller, began + duration_s) for caller in range(IN_FLIGHT))
        calls = sum(await asyncio.gather(*callers))
    return calls / (time.perf_counter() - began)


async def main(contender: str, seed: str) -> None:
    rng, values, versions = Random(int(seed)), dict[bytes, bytes](), dict[bytes, object]()

    async def put(key: bytes) -> None:
        values[key] = rng.randbytes(VALUE_BYTES)
        await client.put(key, values[key])

    async def put_if(key: bytes) -> None:
        versions[key] = await client.put_if(key, rng.randbytes(VALUE_BYTES), versions.get(key))

    async def get(key: bytes) -> None:
        assert await client.get(key) == values[key]

    async with {"overlay": overlay, "etcd": etcd}[contender]() as client:
        figures = {
            "puts": await rate(put, "plain"),
            "conditional writes": await rate(put_if, "conditional"),
            "gets": await rate(get, "plain"),
        }
    print(json.dumps(figures))


if __name__ == "__main__":
    uvloop.run(main(*sys.argv[1:]))
