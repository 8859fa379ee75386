"""Swarms on the Kubernetes cluster of the current context, which needs two nodes or more.

hop:   200 peers with delay, an app and a hub kill: the time of a hop, over the simulator's
rate:  the lookups a second that pods send on time, and what each costs them and the caller
cost:  the memory and the CPU of a peer in a pod, idle and as the swarm grows

OVERLAY_IMAGE names the image. Without a cluster, run it as root in the one of the tests:

    OVERLAY_IMAGE=hyperbolic-overlay:test deploy/kubernetes/test-cluster.sh try \\
        python -m benchmarks.cluster
"""

import csv
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Any

import psutil

from benchmarks.targets import MIB, Targets, run_parts
from overlay.swarm import Settings, Swarm
from overlay.swarm.state import DEFAULT_IMAGE

IMAGE = os.environ.get("OVERLAY_IMAGE", DEFAULT_IMAGE)

APP = """
import asyncio, time

async def main(peer, run):
    await run.started()
    while True:
        await asyncio.sleep(5 + run.index / 100)
        await peer.publish("beats", b"")
        run.record("beats", 1)
"""
HUB_KILL = """
peers = 200
processes = 4
duration = "30s"
app = "app.py"
links.delay = "25ms"
workload.lookups_per_s = 50
events = [{ at = "15s", kill = { hubs = "10%" } }]
"""
METER = """
import os, psutil

async def main(peer):
    async def usage(_):
        worker = psutil.Process()
        processes = (worker, worker.parent(), psutil.Process(1))
        memory = sum(each.memory_full_info().pss for each in processes)
        return b"%d %f" % (memory, sum(sum(each.cpu_times()[:2]) for each in processes))

    peer.handle("usage", usage)
"""


def run(scenario: str, backend: str, seed: int) -> tuple[Any, list[dict[str, str]]]:
    """The summary and the calls."""
    with tempfile.TemporaryDirectory() as name:
        (file := Path(name, "scenario.toml")).write_text(scenario)
        Path(name, "app.py").write_text(APP)
        options = "--backend", backend, "--seed", seed, "--image", IMAGE, "--out", f"{name}/out"
        command = [sys.executable, "-m", "overlay", "run", file, *map(str, options), "--json"]
        printed = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
        with Path(name, "out", "calls.csv").open(newline="") as lines:
            return json.loads(printed), list(csv.DictReader(lines))


def pods() -> list[Any]:
    command = "kubectl", "get", "pods", "--selector", "overlay.swarm", "--output", "json"
    return list(json.loads(subprocess.check_output(command))["items"])


def hop(targets: Targets, seed: int) -> None:
    targets.heading("200 peers with an app, 25 ms each way, and the best-linked tenth killed")
    hop_ms = []
    for backend in ("sim", "kubernetes"):
        summary, calls = run(HUB_KILL, backend, seed)
        routed = [call for call in calls if call["outcome"] == "ok" and int(call["hops"])]
        hop_ms.append(1000 * median(float(c["latency_s"]) / int(c["hops"]) for c in routed))
        targets.row(f"{backend}: a hop and its way back, median ms", hop_ms[-1])
        targets.row(f"{backend}: lookups delivered, %", 100 * summary["success_ratio"])
        targets.row(f"{backend}: values that the apps recorded", summary["metrics"]["beats"]["sum"])
    targets.row("a hop in pods over one in the simulator", hop_ms[1] / hop_ms[0], 1.15, 0.85)
    targets.row("pods left", len(pods()), 0)


def rate(targets: Targets, seed: int) -> None:
    targets.heading("20 peers in two pods, for 10 s")
    spent_s = []
    for per_s in (rates := (1000, 4000)):
        scenario = f'peers = 20\nprocesses = 2\nduration = "10s"\nworkload.lookups_per_s = {per_s}'
        before = resource.getrusage(resource.RUSAGE_CHILDREN), psutil.cpu_times()
        summary, _ = run(scenario, "kubernetes", seed)
        after = resource.getrusage(resource.RUSAGE_CHILDREN), psutil.cpu_times()
        caller_s = sum(after[0][:2]) - sum(before[0][:2])
        machine_s = sum(after[1]) - after[1].idle - sum(before[1]) + before[1].idle
        spent_s.append((caller_s, machine_s))
        targets.row(f"{per_s} a second: delivered, %", 100 * summary["success_ratio"], least=100)
        targets.row(f"{per_s} a second: median latency, ms", 1000 * summary["latency_s"]["p50"])
        targets.row(f"{per_s} a second: greatest lateness, ms", 1000 * summary["most_lateness_s"])
    calls = 10 * (rates[1] - rates[0])
    for name, low, high in zip(("the caller", "this whole machine"), *spent_s, strict=True):
        targets.row(f"CPU of {name} for one more call, µs", 1e6 * (high - low) / calls)


def cost(targets: Targets, seed: int) -> None:
    targets.heading("two pods; each figure takes in the pod's agent")
    usages = []
    for size in (sizes := (200, 1000)):
        with tempfile.TemporaryDirectory() as home, Swarm(home=Path(home)) as swarm:
            (app := Path(home, "meter.py")).write_text(METER)
            settings = Settings(
                backend="kubernetes", processes=2, seed=seed, image=IMAGE, app=str(app)
            )
            began = time.monotonic()
            survey = swarm.up(size, settings, tied=True)
            targets.row(f"{size} peers: until ready, s", time.monotonic() - began)

            def usage() -> tuple[float, float]:
                answers = []
                for peer in {peer.pod: peer for peer in survey.peers}.values():  # noqa: B023
                    with swarm.access().client(peer.api) as client:
                        answers.append(list(map(float, client.send(peer.id, "usage", b"").split())))
                return sum(each[0] for each in answers), sum(each[1] for each in answers)

            grown_s = usage()[1]
            time.sleep(20)
            before_s = usage()[1]
            time.sleep(30)
            memory, after_s = usage()
            usages.append((memory / MIB, 1000 * (after_s - before_s) / 30, 1000 * grown_s))
            targets.row(f"{size} peers: memory, MiB", memory / MIB)
            targets.row(f"{size} peers: idle CPU, millicores", usages[-1][1])
            targets.row(f"{size} peers: links a peer", survey.mean_links)
    names = "memory, MiB", "idle CPU, millicores", "CPU to join, ms"
    for name, small, large in zip(names, *usages, strict=True):
        targets.row(f"one more peer: {name}", (large - small) / (sizes[1] - sizes[0]))


if __name__ == "__main__":
    run_parts(__doc__, {each.__name__: each for each in (hop, rate, cost)})
