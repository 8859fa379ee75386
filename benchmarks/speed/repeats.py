"""Repeated calls among 200 real peers whose links all take 25 ms each way. It prints JSON.

python -m benchmarks.speed.repeats SEED

A figure is the median time of a call over a link's round trip. Each caller's first calls are left
out, since they precede any direct link, and so are callers that own their key.
"""

import asyncio
import json
import os
import sys
import time
from functools import partial
from random import Random
from statistics import median

import uvloop

from benchmarks.rivals.delay import Delay
from benchmarks.rivals.nodes import OverlayNode
from overlay import Message, Peer
from overlay.swarm.capacity import raise_open_file_limit

PEERS, FLOWS, REPEATS, WARM_UP = 200, 20, 25, 10
ONE_WAY_S, SETTLE_S = 0.025, 5


async def echo(message: Message) -> bytes:
    return message.payload


async def round_trips(kind: str, caller: Peer, other: Peer, value: bytes) -> list[float]:
    key, times = value.hex(), []
    if kind == "gets":
        await other.put(key, value)
        call = partial(caller.get, key)
    else:
        other.handle("echo", echo)
        call = partial(caller.request, other.id, "echo", value)
    for _ in range(REPEATS):
        began = time.perf_counter()
        assert await call() == value
        times.append((time.perf_counter() - began) / (2 * ONE_WAY_S))
    is_local = kind == "gets" and (await caller.lookup(key)).peer.id == caller.id
    return [] if is_local else times[WARM_UP:]


async def main(seed: str) -> None:
    raise_open_file_limit()
    rng, delay, nodes, figures = Random(int(seed)), Delay(), list[OverlayNode](), {}
    while len(nodes) < PEERS:
        await (node := OverlayNode()).start(rng.choice(nodes) if nodes else None, delay)
        nodes.append(node)
    delay.one_way_s = ONE_WAY_S
    await asyncio.sleep(SETTLE_S)
    for kind in ("gets", "requests"):
        pairs = [rng.sample(nodes, 2) for _ in range(FLOWS)]
        flows = (round_trips(kind, a.peer, b.peer, rng.randbytes(100)) for a, b in pairs)
        figures[kind] = median(each for flow in await asyncio.gather(*flows) for each in flow)
    print(json.dumps(figures), flush=True)
    os._exit(0)  # an orderly end of hundreds of peers would only take time


if __name__ == "__main__":
    uvloop.run(main(*sys.argv[1:]))
