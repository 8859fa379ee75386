"""The work that each contender does, in a process of its own. It prints its figures as JSON.

python -m benchmarks.rivals.workload CONTENDER NODES plain|busy|broken|tls|delayed SEED

`busy` is `plain` without the idle phase, the calls that are made one at a time, and a rival's mass
stop: OpenDHT can deadlock when it is stopped with a search under way. `broken` is `busy` with it.
"""

import asyncio
import json
import os
import sys
import tempfile
import time
from dataclasses import dataclass, field
from random import Random

import psutil
import uvloop

from benchmarks.rivals.delay import Delay
from benchmarks.rivals.nodes import CONTENDERS
from benchmarks.targets import percentile
from overlay.core.arcs import replicas_of
from overlay.core.ring import position_of_key
from overlay.swarm.capacity import raise_open_file_limit

IN_FLIGHT = 32
SETTLE_S = 15
IDLE_S = 15
PHASE_S = 4
CALL_TIMEOUT_S = 30


def loopback_bytes() -> int:
    """With IP, TCP and UDP headers. Other programs' traffic counts too, so keep them quiet."""
    counters = psutil.net_io_counters(pernic=True)
    return (counters.get("lo") or counters["lo0"]).bytes_sent


@dataclass
class Phase:
    latencies_s: list[float] = field(default_factory=list)
    right: int = 0
    errors: int = 0
    wall_s: float = 0.0
    bytes: int = 0

    def figures(self, name: str) -> dict[str, float]:
        calls = len(self.latencies_s)
        return {
            f"{name} rate": self.right / self.wall_s,
            f"{name} p50": 1000 * percentile(self.latencies_s, 0.5),
            f"{name} p99": 1000 * percentile(self.latencies_s, 0.99),
            f"{name} right": 100 * self.right / calls,
            f"{name} errors": self.errors,
            f"{name} wrong": calls - self.right - self.errors,
            f"{name} bytes": self.bytes / calls,
        }


class Workload:
    def __init__(self, rng: Random) -> None:
        self.rng = rng
        self.nodes = []
        self.values: dict[str, bytes] = {}
        self.keys: list[str] = []
        self.missed: list[str] = []
        """The key of each get that has not given the right value, or not yet."""

    async def put(self) -> bool:
        key, value = self.rng.randbytes(8).hex(), self.rng.randbytes(100)
        if stored := await self.rng.choice(self.nodes).put(key, value):
            self.values[key] = value
            self.keys.append(key)
        return stored

    async def get(self) -> bool:
        key = self.rng.choice(self.keys)
        self.missed.append(key)
        if right := await self.rng.choice(self.nodes).get(key) == self.values[key]:
            self.missed.remove(key)
        return right

    async def measure(self, call, in_flight: int, calls: int | None = None) -> Phase:
        """Call again and again, for `PHASE_S` or until `calls` have started."""
        phase, began, bytes_before = Phase(), time.perf_counter(), loopback_bytes()
        tickets = iter(range(calls or sys.maxsize))

        async def work() -> None:
            for _ in tickets:
                if (start := time.perf_counter()) > began + PHASE_S and calls is None:
                    return
                try:
                    async with asyncio.timeout(CALL_TIMEOUT_S):
                        right = await call()
                except Exception:
                    right = False
                    phase.errors += 1
                phase.right += right
                phase.latencies_s.append(time.perf_counter() - start)

        await asyncio.gather(*(work() for _ in range(in_flight)))
        phase.wall_s, phase.bytes = time.perf_counter() - began, loopback_bytes() - bytes_before
        return phase


def with_a_live_replica(keys: list[str], live: list, stopped: list) -> int:
    live_ids = {node.peer.id for node in live}
    ids = sorted(node.peer.id for node in live + stopped)
    replicas = (replicas_of(position_of_key(key.encode()), ids) for key in keys)
    return sum(not live_ids.isdisjoint(each) for each in replicas)


async def run(work: Workload, name: str, size: int, variant: str) -> dict[str, float]:
    kind, process = CONTENDERS[name], psutil.Process()
    delay = Delay() if variant == "delayed" else None
    work.nodes.append(kind())
    await work.nodes[0].start(None, delay)  # so that imports are not counted below
    memory, sockets, traffic = process.memory_info().rss, process.num_fds(), loopback_bytes()
    cpu_s = time.process_time()
    while len(work.nodes) < size:
        node = kind()
        await node.start(work.rng.choice(work.nodes), delay)
        work.nodes.append(node)
    await asyncio.sleep(SETTLE_S)
    figures = {
        "replicas": kind.replicas,
        "join cpu": 1000 * (time.process_time() - cpu_s) / size,
        "join bytes": (loopback_bytes() - traffic) / size / 1000,
        "memory": (process.memory_info().rss - memory) / size / 1000,
        "descriptors": (process.num_fds() - sockets) / size,
    }
    if variant == "plain":
        traffic = loopback_bytes()
        await asyncio.sleep(IDLE_S)
        figures["idle bytes"] = (loopback_bytes() - traffic) / size / IDLE_S
    if delay is not None:
        delay.one_way_s = 0.025
        for label, call in (("put", work.put), ("get", work.get)):
            figures |= (await work.measure(call, 4, 200)).figures(label)
        return figures
    for label, call in (("put", work.put), ("get", work.get)):
        if variant not in ("busy", "broken"):
            figures |= (await work.measure(call, 1)).figures(label)
        figures |= (await work.measure(call, IN_FLIGHT)).figures(f"busy {label}")
    if variant in ("plain", "broken") or (variant == "busy" and name == "overlay"):
        work.rng.shuffle(work.nodes)
        stopped, work.nodes = work.nodes[: size // 5], work.nodes[size // 5 :]
        await asyncio.gather(*(node.stop() for node in stopped))
        figures |= (await work.measure(work.get, IN_FLIGHT, 300)).figures("broken get")
        if name == "overlay":
            figures["broken get avoidable"] = with_a_live_replica(work.missed, work.nodes, stopped)
    return figures


async def main(name: str, size: str, variant: str, seed: str) -> None:
    raise_open_file_limit()
    if variant == "tls":
        from overlay import make_certificates

        with tempfile.TemporaryDirectory() as directory:
            (tls,) = make_certificates(directory)
            _ = tls.server_context, tls.client_context  # read before the files go
            CONTENDERS[name].tls = tls
    work = Workload(Random(int(seed)))  # held to the end: freeing a live OpenDHT node can deadlock
    print(json.dumps(await run(work, name, int(size), variant)), flush=True)
    os._exit(0)  # an orderly end of hundreds of nodes would only take time


if __name__ == "__main__":
    uvloop.run(main(*sys.argv[1:]))
