"""This checkout against the last release and the rivals, as medians of several runs.

wide-area:  lookups under measured round trips, in the simulator
rivals:     rates, the cost of a join and a mass stop, at 200 and 500 peers in one process
bulk:       1 MiB requests, against a bare aiohttp WebSocket
swarm:      `overlay swarm up 1000 --processes 4`
simulator:  `overlay simulate --peers 10000`

Each measurement has a process of its own, and the contenders take turns. Simulations use one core
each, so the two versions run at once, and a drift in speed hits both. Exits 1 on a miss.
"""

import argparse
import tempfile
import time
from pathlib import Path

from benchmarks.paired import VERSIONS, Figures, PairedRuns

RELEASE = "f014c830ff7a3af7edd6d1a48bc4efc12eef3e1a"


class Scorecard(PairedRuns):
    def __init__(self, folder: Path, runs: int, matrix: Path | None) -> None:
        super().__init__(folder, runs, RELEASE)
        self.matrix = matrix


def wide_area(card: Scorecard) -> None:
    card.heading(f"490 simulated peers on {card.matrix or 'a generated matrix of round trips'}")
    module, matrix = (
        "benchmarks.scorecard.wide_area",
        [card.matrix.resolve()] if card.matrix else [],
    )
    runs = card.repeat(VERSIONS, lambda v, seed: card.figures(v, module, seed, *matrix), at_once=2)
    for what, key, most in (
        ("a cold lookup over the direct way", "cold", 1.7),
        ("the busiest peer relays, %", "busiest", 15),
        ("hops of a cold lookup", "hops", None),
        ("repeated requests over the direct way", "requests", 1.1),
        ("repeated gets over the direct way", "gets", 1.1),
    ):
        ours = card.show(what, key, runs)["overlay"]
        if most is not None:
            card.row("  ours", ours, most)


def rivals(card: Scorecard) -> None:
    for size in (200, 500):
        card.heading(f"{size} peers in one process")

        def measure(name: str, seed: int, size: int = size) -> Figures:
            kind = "overlay" if name == "release" else name
            return card.figures(name, "benchmarks.rivals.workload", kind, size, "busy", seed)

        runs = card.repeat((*VERSIONS, "kademlia", "OpenDHT"), measure)
        gets = card.show("gets/s", "busy get rate", runs)
        better = max(gets["kademlia"], gets["OpenDHT"])
        card.row("  over the better rival's", gets["overlay"] / better, least=3)
        puts = card.show("puts/s", "busy put rate", runs)
        card.row("  over OpenDHT's", puts["overlay"] / puts["OpenDHT"], least=2)
        card.compare("CPU of a join, ms", "join cpu", runs, "release", 0.5)
        card.compare("memory a peer, kB", "memory", runs, "release", 0.5)
        runs = {version: runs[version] for version in VERSIONS}
        card.compare("a fifth stopped: get p99, ms", "broken get p99", runs, "release", 0.25)
        for kind in ("errors", "wrong"):
            card.show(f"a fifth stopped: gets {kind}", f"broken get {kind}", runs)
        avoidable = sum(run["broken get avoidable"] for run in runs["overlay"])
        card.row("  ours while a replica lived, in all runs", avoidable, 0)


def bulk(card: Scorecard) -> None:
    card.heading("1 MiB requests a CPU second, over a bare aiohttp WebSocket's")
    module = "benchmarks.scorecard.bulk"
    runs = card.repeat(VERSIONS, lambda version, _: card.figures(version, module))
    for side in ("dialling", "dialled"):
        card.row("  ours", card.show(f"from the {side} side", side, runs)["overlay"], least=0.5)


def swarm(card: Scorecard) -> None:
    def measure(version: str, seed: int) -> Figures:
        try:
            return _timed(card, version, "swarm", "up", 1000, "--processes", 4, "--seed", seed)
        finally:
            card.python(version, "overlay", "swarm", "down")

    card.heading("overlay swarm up 1000 --processes 4")
    card.compare("seconds", "seconds", card.repeat(VERSIONS, measure), "release", 0.5)


def simulator(card: Scorecard) -> None:
    def measure(version: str, seed: int) -> Figures:
        return _timed(card, version, "simulate", "--peers", 10_000, "--seed", seed)

    card.heading("overlay simulate --peers 10000")
    card.compare("seconds", "seconds", card.repeat(VERSIONS, measure, at_once=2), "release", 0.5)


def _timed(card: Scorecard, version: str, *arguments: object) -> Figures:
    began = time.perf_counter()
    card.python(version, "overlay", *arguments)
    return {"seconds": time.perf_counter() - began}


PARTS = {p.__name__.replace("_", "-"): p for p in (wide_area, rivals, bulk, swarm, simulator)}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="|".join(PARTS))
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--latency-matrix", type=Path, help="round trips in ms, a row a line")
    options = parser.parse_args()
    if unknown := set(options.parts) - PARTS.keys():
        parser.error(f"no such part: {', '.join(unknown)}")
    with tempfile.TemporaryDirectory() as folder:
        card = Scorecard(Path(folder), options.runs, options.latency_matrix)
        for name in options.parts or PARTS:
            PARTS[name](card)
    card.exit()


if __name__ == "__main__":
    main()
