"""How true the emulated conditions are, and whether the three backends agree.

local, docker:  round trips and throughput between two peers, against those asked for
backends:       one 30-peer scenario with delay and a hub kill, on all three
simulator:      a 1,000-peer scenario, against `overlay simulate --peers 1000`
cost:           the CPU and memory of ten times the length, and of ten times the seeds
unset:          the CPU of a request between peers that could be shaped, against peers that cannot

The Docker parts need the image that deploy/Dockerfile builds; OVERLAY_IMAGE names another.
"""

import asyncio
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.targets import Targets, run_parts
from overlay import Conditions, Peer
from overlay.app import echo
from overlay.swarm import Settings, Swarm
from overlay.swarm.state import DEFAULT_IMAGE

IMAGE = os.environ.get("OVERLAY_IMAGE", DEFAULT_IMAGE)

TIMING_APP = """
import time

async def main(peer):
    async def sink(message):
        return b""

    async def measure(message):
        times = []
        size, count = map(int, message.payload.split())
        for _ in range(count):
            began = time.perf_counter()
            await peer.request(peer.neighbors[0], "sink", bytes(size), timeout=60)
            times.append(time.perf_counter() - began)
        return b"%f" % sorted(times)[count // 2]

    peer.handle("sink", sink)
    peer.handle("measure", measure)
"""
HUB_KILL = """
peers = 30
duration = "20s"
links.delay = "25ms"
workload.lookups_per_s = 50
events = [{ at = "8s", kill = { hubs = "20%" } }]
"""
LARGE = """
peers = 1000
duration = "1m"
links.delay = "10ms"
workload = { lookups_per_s = 60, puts_per_s = 10, gets_per_s = 30 }
"""
EVERYTHING = """
peers = 20
links.delay = "10ms"
events = [{ at = 0, churn = { lifetime = "1m" } }]
[workload]
lookups_per_s = 20
puts_per_s = 20
gets_per_s = 20
keys = 5
races_per_s = 1
watchers = 4
publishes_per_s = 2
subscribers = 4
"""


def fidelity(backend: Any) -> Callable[[Targets, int], None]:
    def part(targets: Targets, seed: int) -> None:
        targets.heading(f"measured over asked, between two peers of the {backend} backend")
        with tempfile.TemporaryDirectory() as home, Swarm(home=Path(home)) as swarm:
            (app := Path(home, "timing.py")).write_text(TIMING_APP)
            settings = Settings(backend=backend, seed=seed, image=IMAGE, app=str(app))
            peer = swarm.up(2, settings).peers[0]

            def seconds(size: int, count: int) -> float:
                with swarm.access().client(peer.api) as client:
                    return float(
                        client.send(peer.id, "measure", b"%d %d" % (size, count), timeout=99)
                    )

            for round_trip_ms in (10, 50, 200):
                swarm.shape(delay_s=round_trip_ms / 2000)
                ratio = 1000 * seconds(0, 31) / round_trip_ms
                targets.row(f"a round trip of {round_trip_ms} ms", ratio, 1.1, 0.9)
            for mbit in (1, 10):
                swarm.shape(reset=True, bandwidth_bps=mbit * 1e6)
                size = mbit * 100_000
                targets.row(f"{mbit} Mbit/s", 8 * size / seconds(size, 3) / (mbit * 1e6), 1.1, 0.9)

    return part


def overlay(*arguments: object) -> tuple[Any, float]:
    """A command's JSON, and the seconds that it took."""
    began = time.perf_counter()
    command = [sys.executable, "-m", "overlay", *map(str, arguments), "--json"]
    printed = subprocess.run(command, capture_output=True, check=True).stdout
    return json.loads(printed), time.perf_counter() - began


def run(scenario: str, seed: int, backend: str = "sim") -> tuple[Any, float]:
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "scenario.toml")).write_text(scenario)
        options = "--backend", backend, "--seed", seed, "--image", IMAGE
        return overlay("run", file, *options, "--out", Path(folder, "results"))


def backends(targets: Targets, seed: int) -> None:
    targets.heading("30 peers, 25 ms each way, and the best-linked fifth killed")
    medians = []
    for backend in ("sim", "local", "docker"):
        summary, _ = run(HUB_KILL, seed, backend)
        medians.append(summary["latency_s"]["p50"])
        targets.row(f"{backend}: median lookup, ms", 1000 * medians[-1])
        targets.row(f"{backend}: lookups delivered, %", 100 * summary["success_ratio"])
    targets.row("the greatest median over the least", max(medians) / min(medians), 1.15)


def simulator(targets: Targets, seed: int) -> None:
    targets.heading("1,000 peers for a virtual minute, at 100 calls a second")
    plain_s, scenario_s = (
        overlay("simulate", "--peers", 1000, "--seed", seed)[1],
        run(LARGE, seed)[1],
    )
    targets.row("overlay simulate, s", plain_s)
    targets.row("overlay run, s", scenario_s)
    targets.row("their ratio", scenario_s / plain_s, 2)


def cost(targets: Targets, seed: int) -> None:
    def usage(duration_s: int, *options: object) -> tuple[float, float]:
        """The CPU seconds of all its processes, and the peak MiB of the largest."""
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "a.toml").write_text(f"duration = {duration_s}{EVERYTHING}")
            command = [sys.executable, "-m", "overlay", "run", "a.toml", "--seed", seed, *options]
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            process = subprocess.Popen(list(map(str, command)), cwd=folder, **quiet)
            _, process.returncode, used = os.wait4(process.pid, 0)
            if process.returncode:
                sys.exit(f"{command} failed")
        return used.ru_utime + used.ru_stime, used.ru_maxrss / 1024

    cases = {
        "2 and 20 minutes": (usage(120), usage(1200)),
        "3 and 30 seeds of 20 s": (usage(20, "--seeds", 3), usage(20, "--seeds", 30)),
    }
    for title, ((short_s, short_mib), (long_s, long_mib)) in cases.items():
        targets.heading(f"20 peers under churn, with 63 calls a second: {title}")
        targets.row("CPU of the smaller, s", short_s)
        targets.row("CPU of the larger over that", long_s / short_s, 11)
        targets.row("memory of the smaller, MiB", short_mib)
        targets.row("memory of the larger, MiB", long_mib)


def unset(targets: Targets, _: int) -> None:
    async def cpu_s(conditions: Conditions | None) -> float:
        async with (
            Peer(conditions=conditions) as first,
            Peer(bootstrap=first.address, conditions=conditions) as second,
        ):
            first.handle("echo", echo)
            began = time.process_time()
            for _ in range(3000):
                await second.request(first.id, "echo")
            return time.process_time() - began

    targets.heading("the cost of conditions that are not set")
    ratios = [asyncio.run(cpu_s(Conditions())) / asyncio.run(cpu_s(None)) for _ in range(9)]
    targets.row("CPU a request, shapeable over plain", median(ratios), 1.05)


if __name__ == "__main__":
    parts = {"local": fidelity("process"), "docker": fidelity("docker")}
    run_parts(__doc__, parts | {each.__name__: each for each in (backends, simulator, cost, unset)})
