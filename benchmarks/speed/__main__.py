"""Every speed target, as medians of paired runs. Exits 1 on a miss.

repeats:    the round trips of a repeated call, when every link takes 25 ms
dhts:       gets, a mass stop and a join at 200 nodes, beside kademlia and OpenDHT; and a node's
            memory, beside release 0.2.0
store:      five processes with disks and one client, beside etcd (`etcd` must be on the path)
topics:     a publisher and four subscribers, beside NATS (`nats-server` must be on the path)
simulator:  the CPU of 1,000 peers, and their routes and memory, beside release 0.2.0

Each measurement has a process of its own, and the contenders take turns. The two simulations of a
pair run at once, on a core each.
"""

import argparse
import shutil
import tempfile
from pathlib import Path

from benchmarks.paired import VERSIONS, Figures, PairedRuns

RELEASE = "4d67cbb"
PROGRAMS = {
    "store": ("etcd", "micromamba install -c conda-forge etcd"),
    "topics": ("nats-server", "apt-get install nats-server"),
}


def repeats(bench: PairedRuns) -> None:
    bench.heading("Round trips of a repeated call, among 200 peers with 25 ms on every link")
    module = "benchmarks.speed.repeats"
    runs = bench.repeat(VERSIONS, lambda name, seed: bench.figures(name, module, seed), at_once=2)
    for kind in ("gets", "requests"):
        bench.row("  ours", bench.show(kind, kind, runs)["overlay"], 1.1)


def dhts(bench: PairedRuns) -> None:
    def measure(name: str, seed: int) -> Figures:
        kind = "overlay" if name in VERSIONS else name
        return bench.figures(name, "benchmarks.rivals.workload", kind, 200, "broken", seed)

    bench.heading("200 nodes in one process")
    runs = bench.repeat((*VERSIONS, "kademlia", "OpenDHT"), measure)
    bench.compare("gets/s", "busy get rate", runs, "kademlia", least=3)
    rates = [run["busy get rate"] for run in runs["overlay"]]
    bench.row("  our best run over our worst", max(rates) / min(rates), 1.5)
    bench.compare("a fifth stopped: get p99, ms", "broken get p99", runs, "OpenDHT", 2)
    failed = sum(run["broken get avoidable"] for run in runs["overlay"])
    bench.row("  ours that failed while a replica lived", failed, 0)
    bench.compare("CPU of a join, ms", "join cpu", runs, "kademlia", 3)
    bench.compare("memory a node, kB", "memory", runs, "release", 1.02)


def store(bench: PairedRuns) -> None:
    bench.heading("Five processes with disks, and one client with 32 calls in flight")
    module = "benchmarks.speed.store"
    runs = bench.repeat(("overlay", "etcd"), lambda n, seed: bench.figures(n, module, n, seed))
    for kind, least in (("puts", 0.8), ("conditional writes", 0.7), ("gets", 1.3)):
        bench.compare(f"{kind}/s", kind, runs, "etcd", least=least)


def topics(bench: PairedRuns) -> None:
    bench.heading("One publisher with 256 messages in flight, and four subscribers")
    module = "benchmarks.speed.topics"
    runs = bench.repeat(("overlay", "NATS"), lambda n, seed: bench.figures(n, module, n, seed))
    bench.compare("deliveries/s", "deliveries", runs, "NATS", least=0.5)


def simulator(bench: PairedRuns) -> None:
    bench.heading("1,000 simulated peers")
    module = "benchmarks.speed.simulator"
    runs = bench.repeat(VERSIONS, lambda name, seed: bench.figures(name, module, seed), at_once=2)
    for what, key, most in (
        ("joining, CPU s", "joining", 0.7),
        ("at rest, CPU ms a second", "at rest", 0.5),
        ("hops of a lookup", "hops", 1.02),
        ("stretch", "stretch", 1.02),
        ("the busiest peer relays, %", "busiest", 1.1),
        ("peak memory, MiB", "memory", 1.02),
    ):
        bench.compare(what, key, runs, "release", most)


PARTS = {part.__name__: part for part in (repeats, dhts, store, topics, simulator)}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="|".join(PARTS))
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--against", default=RELEASE, metavar="COMMIT", help="in place of 0.2.0")
    options = parser.parse_args()
    parts = options.parts or list(PARTS)
    if unknown := set(parts) - PARTS.keys():
        parser.error(f"no such part: {', '.join(unknown)}")
    for program, remedy in (PROGRAMS[part] for part in parts if part in PROGRAMS):
        if shutil.which(program) is None:
            parser.error(f"{program} is not on the path; try: {remedy}")
    with tempfile.TemporaryDirectory() as folder:
        bench = PairedRuns(Path(folder), options.runs, options.against)
        for name in parts:
            PARTS[name](bench)
    bench.exit()


if __name__ == "__main__":
    main()
