"""From the start of a put until a watcher elsewhere has the value. It prints its figures as JSON.

python -m benchmarks.coordination.notices overlay|OpenDHT NODES SEED

Every watch is in place before the first put, and each key is written once. Before and after the
puts it prints an empty line and waits for one, so that two contenders can take turns.
"""

import asyncio
import json
import os
import sys
import time
from contextlib import AsyncExitStack
from random import Random

import uvloop

from benchmarks.rivals.nodes import start_network
from benchmarks.targets import percentile
from overlay.swarm.capacity import raise_open_file_limit

KEYS, SETTLE_S, PATIENCE_S = 200, 5, 5


async def watch(stack: AsyncExitStack, name: str, node, key: str):
    if name == "OpenDHT":
        from opendht import InfoHash

        return stack.enter_context(node.runner.listen(InfoHash.get(key)))
    changes = await stack.enter_async_context(node.peer.watch(key))
    assert await anext(changes) is None
    return changes


async def await_turn() -> None:
    print(flush=True)
    await asyncio.to_thread(sys.stdin.readline)


async def main(name: str, size: str, seed: str) -> None:
    raise_open_file_limit()
    rng, stack, times_s = Random(int(seed)), AsyncExitStack(), []
    nodes = await start_network(name, int(size), rng)
    await asyncio.sleep(SETTLE_S)
    ends = {f"key {number}": rng.sample(nodes, 2) for number in range(KEYS)}
    watches = {key: await watch(stack, name, watcher, key) for key, (watcher, _) in ends.items()}
    await asyncio.sleep(SETTLE_S)
    await await_turn()
    for key, (_, writer) in ends.items():
        began = time.perf_counter()
        putting = asyncio.create_task(writer.put(key, bytes(100)))
        await asyncio.wait_for(anext(watches[key]), PATIENCE_S)
        times_s.append(time.perf_counter() - began)
        await putting
    figures = {f"p{p}": 1000 * percentile(times_s, p / 100) for p in (50, 99)}
    await await_turn()
    if name == "overlay":
        times_s.clear()
        for key, (_, writer) in ends.items():
            version, began = (await writer.peer.get_entry(key)).version, time.perf_counter()
            await writer.peer.compare_and_set(key, bytes(100), version)
            times_s.append(time.perf_counter() - began)
        figures["compare-and-set"] = 1000 * percentile(times_s, 0.5)
    print(json.dumps(figures), flush=True)
    os._exit(0)  # OpenDHT can deadlock when it is stopped


if __name__ == "__main__":
    uvloop.run(main(*sys.argv[1:]))
