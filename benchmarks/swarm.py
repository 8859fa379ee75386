"""Real swarms over real sockets, beside their targets. Exits 1 if a target is missed.

    python -m benchmarks.swarm [small] [large] [kill] [freeze] [containers] [--seed K]

By default all but `containers`, which needs the image that deploy/Dockerfile builds. Swarms are
started with the `overlay` command, so start-up times are those that a user sees.
"""

import argparse
import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

import psutil

from benchmarks.targets import MIB, Targets
from overlay.core.errors import OverlayError
from overlay.swarm import Swarm
from overlay.swarm.backends.docker.engine import docker
from overlay.swarm.check import CheckReport, check
from overlay.swarm.state import DEFAULT_IMAGE
from overlay.swarm.survey import Survey

LOOKUPS = 2000
IDLE_S = 45
"""One whole cycle of the slowest upkeep."""


class Run(Targets):
    def __init__(self, home: Path, seed: int, image: str) -> None:
        super().__init__()
        self.home, self.seed, self.image = home, seed, image

    def timed(self, *arguments: object) -> float:
        """The seconds that one command takes."""
        command = [sys.executable, "-m", "overlay", *map(str, arguments)]
        environment = {**os.environ, "OVERLAY_HOME": str(self.home)}
        began = time.perf_counter()
        subprocess.run(command, env=environment, stdout=subprocess.DEVNULL, check=True)
        return time.perf_counter() - began

    @contextmanager
    def swarm(self, *arguments: object, most_s: float | None = None) -> Iterator[Swarm]:
        self.heading(" ".join(map(str, ("overlay swarm up", *arguments))))
        with Swarm(home=self.home) as swarm:
            self.row("ready, s", self.timed("swarm", "up", *arguments, "--seed", self.seed), most_s)
            yield swarm

    def delivery(self, report: CheckReport, most_p99_s: float | None = None) -> None:
        self.row(f"failed lookups, of {report.lookups}", report.lookups - report.delivered, 0)
        for cause, count in report.failures.items():
            self.row(f"  as {cause}", count)
        self.row("latency p50, s", report.latency_s.p50)
        self.row("latency p99, s", report.latency_s.p99, most_p99_s)
        self.row("latency max, s", report.latency_s.max)

    def routing(self, swarm: Swarm, targets: tuple[float | None, ...] = (None,) * 3) -> None:
        report = swarm.check(LOOKUPS, wait_s=60, seed=self.seed)
        self.delivery(report)
        self.row(f"failed routes, of {report.routes}", report.routes - report.routes_delivered, 0)
        self.row("wrong tables", report.wrong_tables, 0)
        means = report.mean_hops, report.mean_stretch, report.mean_links
        for what, mean, most in zip(("hops", "stretch", "links"), means, targets, strict=True):
            self.row(f"mean {what}", float("nan") if mean is None else mean, most)
        self.row("busiest peer relays, %", 100 * report.busiest_share)

    def idling(
        self, swarm: Swarm, most_cpu: float | None = None, most_mib: float | None = None
    ) -> None:
        processes = [psutil.Process(pid) for pid in {peer.pid for peer in swarm.status().peers}]

        def cpu_s() -> float:
            return sum(sum(process.cpu_times()[:2]) for process in processes)

        before = cpu_s()
        self.row("CPU time of the start, s", before)
        time.sleep(IDLE_S)
        self.row("idle CPU, % of one core", 100 * (cpu_s() - before) / IDLE_S, most_cpu)
        memory = [process.memory_full_info() for process in processes]
        if psutil.LINUX:
            self.row("memory as PSS, MiB", sum(each.pss for each in memory) / MIB, most_mib)
        self.row("memory as RSS (shared pages recur), MiB", sum(each.rss for each in memory) / MIB)

    def recovery(self, swarm: Swarm, what: str, since: float) -> None:
        swarm.wait_until_ready()
        self.row(f"ready after {what}, s", time.perf_counter() - since)


def small(run: Run) -> None:
    with run.swarm(50, most_s=10) as swarm:
        run.idling(swarm)
        run.routing(swarm)
        run.row("one-shot lookup, s", median(run.timed("lookup", "key") for _ in range(9)), 0.5)


def large(run: Run) -> None:
    with run.swarm(1000, "--processes", 4, most_s=60) as swarm:
        run.idling(swarm, most_cpu=25, most_mib=1024)
        run.routing(swarm, (3.3, 1.05, 26))
        swarm.kill(swarm.hubs("2%"))
        run.recovery(swarm, "killing the best-linked 2%", time.perf_counter())
        run.routing(swarm)


# Of thousands of lookups sent in turn, only the first few would meet the fault, and a percentile
# would hide them. So these are few, and many are in flight together.
FAULT_LOOKUPS = 200
FAULT_LOOKUPS_AT_ONCE = 32


def kill(run: Run) -> None:
    with run.swarm(50) as swarm:
        print("  SIGKILL of the best-linked 20%, and lookups at once")
        _break(run, swarm, swarm.hubs("20%"), swarm.kill, most_p99_s=0.5)


def freeze(run: Run) -> None:
    with run.swarm(50) as swarm:
        print("  SIGSTOP of a random 20%, and lookups at once")
        _break(run, swarm, swarm.sample("20%"), swarm.freeze, most_p99_s=2)
        swarm.thaw()
        run.recovery(swarm, "the thaw", time.perf_counter())


def _break(
    run: Run, swarm: Swarm, victims: list[str], fault: Callable[..., object], most_p99_s: float
) -> None:
    # Surveyed beforehand, so that nothing comes between the fault and the first lookup.
    survivors = Survey([peer for peer in swarm.status().peers if peer.id not in victims], [])
    access, rng = swarm.access(), random.Random(run.seed)
    fault(victims)
    began = time.perf_counter()
    report = check(survivors, access, lookups=FAULT_LOOKUPS, at_once=FAULT_LOOKUPS_AT_ONCE, rng=rng)
    run.delivery(report, most_p99_s)
    run.recovery(swarm, "the fault", began)


def containers(run: Run) -> None:
    with run.swarm(50, "--backend", "docker", "--image", run.image) as swarm:
        run.routing(swarm)
        ids = [peer.container for peer in swarm.status().peers if peer.container]
        usage = docker("stats", "--no-stream", "--format", "{{.MemUsage}}", *ids).splitlines()
        run.row("memory a container, MiB", median(float(line.split("MiB")[0]) for line in usage))
        swarm.partition(swarm.sample("50%"))
        run.recovery(swarm, "a partition into halves", time.perf_counter())
        swarm.heal()
        run.recovery(swarm, "healing it", time.perf_counter())
        run.delivery(swarm.check(LOOKUPS, seed=run.seed))


PARTS = {part.__name__: part for part in (small, large, kill, freeze, containers)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--image", default=DEFAULT_IMAGE)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    with tempfile.TemporaryDirectory() as home:
        run = Run(Path(home), options.seed, options.image)
        for name in options.parts or ["small", "large", "kill", "freeze"]:
            try:
                PARTS[name](run)
            except (OverlayError, subprocess.CalledProcessError) as error:
                print(f"  FAILED: {error}")
                run.missed += 1
    return 1 if run.missed else 0


if __name__ == "__main__":
    sys.exit(main())
