"""Measures whichever `overlay` is on the path, by released names only, and prints JSON."""

import asyncio
import json
import logging
import sys
import tempfile
import time
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from random import Random

import uvloop

from overlay import Identity, Peer
from overlay.sim import Simulation, converge, measure_lookups

KEYS = [f"key {number}" for number in range(2000)]
VALUE = bytes(100)
SIMULATED_PEERS = 300
LATE_JOINS = 20
SECONDS = 1.5


async def rate(call: Callable[[str], Awaitable[object]], in_flight: int) -> float:
    rng, calls, began = Random(1), 0, time.perf_counter()

    async def keep_calling() -> None:
        nonlocal calls
        while time.perf_counter() - began < SECONDS:
            await call(rng.choice(KEYS))
            calls += 1

    await asyncio.gather(*(keep_calling() for _ in range(in_flight)))
    return calls / (time.perf_counter() - began)


async def over_sockets(size: int, durable: bool, seed: int) -> dict[str, float]:
    rng, peers = Random(seed), list[Peer]()
    async with AsyncExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        for number in range(size):
            data_dir = f"{folder}/{number}" if durable else None
            # Both releases get the same ids, and so share the keys out alike.
            identity, first = Identity.from_seed(rng.randbytes(32)), [p.address for p in peers[:1]]
            peers.append(Peer(bootstrap=first, data_dir=data_dir, identity=identity, seed=number))
            await peers[-1].start()
            stack.push_async_callback(peers[-1].abort)
        await asyncio.sleep(2)
        await asyncio.gather(*(rng.choice(peers).put(key, VALUE, timeout=60) for key in KEYS))
        await asyncio.sleep(1)

        async def put(key: str) -> None:
            await rng.choice(peers).put(key, VALUE)

        async def get(key: str) -> None:
            assert await rng.choice(peers).get(key) == VALUE

        async def lookup(key: str) -> None:
            await rng.choice(peers).lookup(key)

        where = f"{size} peers{' with disks' * durable}"
        return {
            f"{call.__name__}s/s, {where}, {in_flight} in flight": await rate(call, in_flight)
            for call in (put, get, lookup)[: 2 if durable else 3]
            for in_flight in (32, 1)
        }


def simulated(seed: int) -> dict[str, float]:
    with Simulation(seed) as simulation:
        sent, began = simulation.network.messages, time.process_time()

        def messages_in(duration_s: float, act: Callable[[], object] = int) -> int:
            before = sent.total()
            for _ in range(LATE_JOINS):
                act()
                simulation.run_for(duration_s / LATE_JOINS)
            return sent.total() - before

        def late_join() -> float:
            idle = messages_in(100)
            return (messages_in(100, simulation.start) - idle) / LATE_JOINS

        async def fill() -> None:
            await asyncio.gather(*(simulation.live[0].peer.put(key, VALUE) for key in KEYS))

        simulation.grow(SIMULATED_PEERS)
        converge(simulation, 60)
        simulation.run_for(max(0.0, 40 - simulation.now))
        figures = {
            "growth: messages a peer": sent.total() / SIMULATED_PEERS,
            "growth: CPU ms a peer": 1000 * (time.process_time() - began) / SIMULATED_PEERS,
            "hops of a lookup": measure_lookups(simulation, 2000).mean_hops,
            "one join: messages, no keys": late_join(),
        }
        simulation.run(fill())
        simulation.run_for(30)
        return figures | {"one join: messages, with keys": late_join()}


if __name__ == "__main__":
    logging.disable()  # The peers end as in a crash, and the last ones say so.
    part, seed = sys.argv[1], int(sys.argv[2])
    if part == "joins":
        print(json.dumps(simulated(seed)))
    else:
        size, durable = (5, True) if part == "disks" else (30, False)
        print(json.dumps(uvloop.run(over_sockets(size, durable, seed))))
