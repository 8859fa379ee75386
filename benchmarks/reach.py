"""Private requests, streams and outbound-only peers. Exits 1 on a miss.

private:  a warm private request beside a plain one, and a stream beside plain 1 MiB requests
crowd:    1,000 outbound-only peers on 20 simulated full peers
join:     the CPU of an outbound-only join beside a full one, on real sockets

Real peers share one process, and the two sides of each ratio take turns.
"""

import asyncio
import gc
import os
import time
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from functools import partial
from random import Random
from statistics import median

import uvloop

from benchmarks.targets import MIB, Targets, run_parts
from overlay import Peer
from overlay.app import echo
from overlay.sim import Simulation, converge
from overlay.swarm.capacity import raise_open_file_limit

TURNS, CALLS, BULK_MIB = 45, 400, 48
FULL_PEERS, CROWD = 20, 1000
BULK = os.urandom(MIB)


async def taken_s(work: Callable[[], Awaitable[object]], times: int = 1, at_once: int = 1) -> float:
    async def repeat() -> None:
        for _ in range(times // at_once):
            await work()

    began = time.perf_counter()
    await asyncio.gather(*(repeat() for _ in range(at_once)))
    return (time.perf_counter() - began) / times


async def compare_requests(targets: Targets, what: str, one: Peer, other: Peer) -> None:
    other.handle("echo", echo)
    plain = partial(one.request, other.id, "echo", bytes(100))
    private = partial(plain, private=True)
    targets.row(f"{what}: the first private request, ms", 1000 * await taken_s(private))
    turns = [[await taken_s(call, CALLS) for call in (plain, private)] for _ in range(TURNS)]
    plain_us, private_us = (1e6 * median(column) for column in zip(*turns, strict=True))
    ratio = median(private_s / plain_s for plain_s, private_s in turns)
    targets.row(f"  a warm one, µs: {private_us:.0f} over a plain {plain_us:.0f}", ratio, 1.8)


async def compare_bulk(targets: Targets, one: Peer, other: Peer) -> None:
    async def count(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        size = 0
        while data := await reader.read(MIB):
            size += len(data)
        writer.write(b"%d" % size)
        writer.close()

    async def stream() -> None:
        reader, writer = await one.open_connection(other.id, "count")
        for _ in range(BULK_MIB):
            writer.write(BULK)
            await writer.drain()
        writer.write_eof()
        assert int(await reader.read()) == BULK_MIB * MIB
        writer.close()

    other.handle("take", lambda message: b"")
    other.handle_connection("count", count)
    request, turns = partial(one.request, other.id, "take", BULK), []
    for _ in range(TURNS):
        plain_s = min([await taken_s(request, BULK_MIB, at_once) for at_once in (1, 4)])
        turns.append((1 / plain_s, BULK_MIB / await taken_s(stream)))
    plain, streamed = (median(column) for column in zip(*turns, strict=True))
    ratio = median(ours / theirs for theirs, ours in turns)
    targets.row(f"a stream, MiB/s: {streamed:.0f} over requests' {plain:.0f}", ratio, least=0.5)


def private(targets: Targets, _: int) -> None:
    async def measure() -> None:
        async with (
            Peer() as relay,
            Peer(None, relay.address) as one,
            Peer(None, relay.address) as other,
        ):
            await compare_requests(targets, "one relay", one, other)
            await compare_requests(targets, "no relay", one, relay)
            await compare_bulk(targets, one, other)

    targets.heading("two outbound-only peers and their gateway")
    uvloop.run(measure())


def crowd(targets: Targets, seed: int) -> None:
    targets.heading(f"{CROWD:,} outbound-only peers on {FULL_PEERS} simulated full peers")
    gc.disable()
    with Simulation(seed) as simulation:
        simulation.grow(FULL_PEERS)
        converge(simulation, 60)
        simulation.run_for(120)
        full = simulation.live
        before = [(peer.node.record, peer.node.neighbors) for peer in full]
        peers = [simulation.start(outbound_only=True) for _ in range(CROWD)]
        assert converge(simulation, 60) == []
        simulation.run_for(60)
        after = [(peer.node.record, peer.node.neighbors) for peer in full]
        calls = (simulation.rng.choice(peers).peer.request(p.id, "echo", b"x") for p in peers)
        targets.row(
            "answered a request", sum(simulation.run(c) == b"x" for c in calls), least=CROWD
        )
        changed = sum(old != new for old, new in zip(before, after, strict=True))
        targets.row("full peers whose table or radius changed", changed, 0)
        sent_bytes = simulation.network.bytes
        simulation.run_for(60)
        targets.row("idle bytes/s for each", (simulation.network.bytes - sent_bytes) / 60 / CROWD)
    gc.enable()


def join(targets: Targets, seed: int) -> None:
    async def measure(size: int) -> None:
        rng, full = Random(seed), []
        async with AsyncExitStack() as stack:

            async def add(listen: str | None) -> None:
                bootstrap = [rng.choice(full).address] if full else []
                peer = await stack.enter_async_context(Peer(listen, bootstrap))
                full.extend([peer] if listen else [])

            async def cpu_s(listen: str | None, count: int) -> float:
                """With what the joins set off in the next seconds."""
                began = time.process_time()
                for _ in range(count):
                    await add(listen)
                await asyncio.sleep(3)
                return time.process_time() - began

            await cpu_s("127.0.0.1:0", size)
            await asyncio.sleep(10)
            turns = []
            for _ in range(3):
                idle_s = await cpu_s(None, 0)
                costs = [await cpu_s(listen, size // 5) for listen in (None, "127.0.0.1:0")]
                turns.append([1000 * (cost - idle_s) / (size // 5) for cost in costs])
            outbound_ms, full_ms = (median(column) for column in zip(*turns, strict=True))
            what = f"{size} peers, ms: {outbound_ms:.1f} over a full one's {full_ms:.1f}"
            targets.row(what, outbound_ms / full_ms, 1 / 3)

    targets.heading("the CPU of an outbound-only join, all peers' together")
    raise_open_file_limit()
    for size in (FULL_PEERS, 200):
        uvloop.run(measure(size))


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (private, crowd, join)})
