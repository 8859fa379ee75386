"""What watches cost while nothing changes. It prints its figures as JSON.

python -m benchmarks.coordination.idle overlay NODES SEED
"""

import asyncio
import json
import sys
import time
from contextlib import AsyncExitStack
from random import Random

import uvloop

from benchmarks.rivals.nodes import start_network
from overlay.swarm.capacity import raise_open_file_limit

WATCHES, SETTLE_S, DURATION_S, TICK_S = 5000, 10, 30, 0.01


async def at_rest() -> dict[str, float]:
    """The share of a core that the process takes, and the longest that its loop is held up."""
    await asyncio.sleep(SETTLE_S)
    began, cpu_s, stall_s = time.monotonic(), time.process_time(), 0.0
    while (now := time.monotonic()) < began + DURATION_S:
        await asyncio.sleep(TICK_S)
        stall_s = max(stall_s, time.monotonic() - now - TICK_S)
    return {"cpu": 100 * (time.process_time() - cpu_s) / (now - began), "stall": 1000 * stall_s}


async def main(name: str, size: str, seed: str) -> None:
    raise_open_file_limit()
    rng = Random(int(seed))
    nodes = await start_network(name, int(size), rng)
    async with AsyncExitStack() as stack:
        for node in nodes:
            stack.push_async_callback(node.stop)
        without = await at_rest()
        for number in range(WATCHES):
            await rng.choice(nodes).put(key := f"key {number}", bytes(100))
            await stack.enter_async_context(rng.choice(nodes).peer.watch(key))
        print(json.dumps([await at_rest(), without]))


if __name__ == "__main__":
    uvloop.run(main(*sys.argv[1:]))
