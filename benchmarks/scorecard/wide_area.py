"""Lookups among 490 simulated peers at wide-area distances. It prints its figures as JSON.

python -m benchmarks.scorecard.wide_area SEED [MATRIX]

Each figure is the median time of a call over the median direct round trip between its ends. The
release cannot emulate delays and its routes ignore them, so its times are sums along its routes.
"""

import asyncio
import gc
import json
import sys
from collections import Counter
from itertools import pairwise
from random import Random
from statistics import fmean, median

import numpy as np

import overlay
from overlay.sim import Simulation, converge

PEERS, LOOKUPS = 490, 5000
FLOWS, REPEATS, WARM_UP = 100, 30, 10
EMULATES = hasattr(overlay, "Conditions")


def generated_matrix() -> np.ndarray:
    """Sites in six regions of a globe, 300 ms round, each behind an access link of its own."""
    rng = np.random.default_rng(0)
    sites = rng.normal(size=(6, 3))[rng.integers(6, size=PEERS)] + rng.normal(0, 0.15, (PEERS, 3))
    sites /= np.linalg.norm(sites, axis=1, keepdims=True)
    access_ms = rng.exponential(4, PEERS)
    return 300 / np.pi * np.arccos((sites @ sites.T).clip(-1, 1)) + access_ms + access_ms[:, None]


async def echo(message) -> bytes:
    return message.payload


class Study:
    def __init__(self, simulation: Simulation, matrix_ms: np.ndarray, rng: Random) -> None:
        self.simulation, self.rng, self.peers = simulation, rng, simulation.live
        self._matrix_ms = (matrix_ms + matrix_ms.T) / 2
        self._row = {peer.id: n % len(matrix_ms) for n, peer in enumerate(self.peers)}

    def along_s(self, path: list[str]) -> float:
        return sum(self._matrix_ms[self._row[a], self._row[b]] for a, b in pairwise(path)) / 1000

    def together(self, calls) -> list:
        async def gather() -> list:
            return await asyncio.gather(*calls)

        return self.simulation.run(gather())

    def stretch(self, samples: list[tuple[float, list[str]]]) -> float:
        far = [(taken_s, path) for taken_s, path in samples if len(path) > 1]
        taken = [taken_s if EMULATES else self.along_s(path) for taken_s, path in far]
        return median(taken) / median(self.along_s([path[0], path[-1]]) for _, path in far)

    async def cold(self) -> tuple[float, list[str]]:
        began = self.simulation.now
        route = await self.rng.choice(self.peers).node.lookup(self.rng.randbytes(8), 30)
        return self.simulation.now - began, route.path

    async def repeated(self, kind: str) -> list[tuple[float, list[str]]]:
        """One caller's calls, one after another. The first few precede any shortcut."""
        node, other = (peer.node for peer in self.rng.sample(self.peers, 2))
        key, times = self.rng.randbytes(8), []
        other.handle("echo", echo)
        if kind == "gets":
            await other.put(key, b"value", None, 30)
        for _ in range(REPEATS):
            began = self.simulation.now
            await (node.get(key, 30) if kind == "gets" else node.request(other.id, "echo", b"", 30))
            times.append(self.simulation.now - began)
        route = await (node.lookup(key, 30) if kind == "gets" else node.find_peer(other.id, 30))
        return [(taken_s, route.path) for taken_s in times[WARM_UP:]]


def main(seed: str, matrix: str | None = None) -> None:
    gc.disable()
    matrix_ms, options = np.loadtxt(matrix) if matrix else generated_matrix(), {}
    if EMULATES:
        from overlay.core.conditions import NetworkConditions

        rows = dict(enumerate(map(tuple, matrix_ms.tolist())))
        options["conditions"] = NetworkConditions(round_trips_ms=rows)
    with Simulation(int(seed), **options) as simulation:
        simulation.grow(PEERS)
        if faults := converge(simulation, 60):
            sys.exit(f"the swarm did not come to rest: {faults[0]}")
        study = Study(simulation, matrix_ms, Random(int(seed)))
        cold = study.together(study.cold() for _ in range(LOOKUPS))
        relayed = Counter(relay for _, path in cold for relay in path[1:-1])
        figures = {
            "cold": study.stretch(cold),
            "busiest": 100 * max(relayed.values()) / LOOKUPS,
            "hops": fmean(len(path) - 1 for _, path in cold),
        }
        for kind in ("requests", "gets"):
            flows = study.together(study.repeated(kind) for _ in range(FLOWS))
            figures[kind] = study.stretch([sample for flow in flows for sample in flow])
        print(json.dumps(figures))


if __name__ == "__main__":
    main(*sys.argv[1:])
