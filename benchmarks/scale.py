"""Hops, links and the busiest share for the live link rule, at sizes beyond the simulator.

The radii are those of `overlay.model.resilient`. No links are stored: a peer's neighbours are
worked out when a lookup reaches it.
"""

import argparse
from collections import Counter
from functools import lru_cache
from math import tau

import numpy as np

from benchmarks.targets import Targets
from overlay.core.placement import disc_radius
from overlay.core.radius import (
    ALPHA,
    C,
)
from overlay.core.ring import RING_SIDE
from overlay.model.geometry import cosh_distances
from overlay.model.resilient import GrownDisc, apart
from overlay.node.routing.neighbors.table import NEAR_GAPS
from overlay.sim import run_scenario


class Swarm(GrownDisc):
    def __init__(self, size: int, rng: np.random.Generator) -> None:
        super().__init__(np.sort(rng.uniform(0, tau, size)), rng)
        self._bands = self.bands()
        self.neighbors = lru_cache(maxsize=20_000)(self._neighbors)

    def _neighbors(self, peer: int) -> np.ndarray:
        r, theta, widest = self.r[peer], self.theta[peer], disc_radius(self.size, ALPHA, C)
        nearby = []
        for members, angles, least_r in self._bands:
            sine = np.sinh(widest / 2) / np.sqrt(np.sinh(r) * np.sinh(least_r))
            arc = 2 * np.arcsin(min(1.0, sine))
            first, last = angles.searchsorted([(theta - arc) % tau, (theta + arc) % tau])
            if sine >= 1:
                nearby.append(members)
            elif arc <= theta < tau - arc:
                nearby.append(members[first:last])
            else:
                nearby += members[first:], members[:last]
        others = np.concatenate(nearby)
        reach = np.cosh(np.maximum(self.disc[others], self.disc[peer])) * (1 + 1e-12)
        near = others[cosh_distances(self.r[others], self.theta[others], r, theta) <= reach]
        linked = np.union1d(near, (peer + np.arange(-RING_SIDE, RING_SIDE + 1)) % self.size)
        return linked[linked != peer].astype(np.int32)

    def route(self, peer: int, angle: float) -> list[int]:
        """As `RingNextHop` routes a key."""
        path, rim, is_greedy = [peer], self.disc[peer], True
        while True:
            others = self.neighbors(peer)
            gaps = apart(self.theta[others], angle)
            if gaps.min() >= apart(self.theta[peer], angle):
                return path
            start, end = self.theta[(peer + np.array([-RING_SIDE, RING_SIDE])) % self.size]
            in_ring = (angle - start) % tau <= (end - start) % tau
            is_greedy &= not in_ring and gaps.min() >= NEAR_GAPS * tau / self.size
            if is_greedy:
                left = cosh_distances(self.r[others], self.theta[others], rim, angle)
                is_greedy = left.min() < cosh_distances(self.r[peer], self.theta[peer], rim, angle)
            path.append(peer := int(others[(left if is_greedy else gaps).argmin()]))

    def mean_links(self, sample: int) -> float:
        """Each link is counted at its outer end, where the counts vary far less."""
        core = self.core
        total = 0.0
        for group in (core, np.setdiff1d(np.arange(self.size), core)):
            peers = self.rng.choice(group, min(sample, len(group)), replace=False).tolist()
            signs = (np.sign(self.r[peer] - self.r[self.neighbors(peer)]) for peer in peers)
            total += len(group) * np.mean([(sign + 1).sum() for sign in signs])
        return total / self.size


def measure(size: int, lookups: int, seed: int) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    swarm = Swarm(size, rng)
    paths = [swarm.route(int(rng.integers(size)), rng.uniform(0, tau)) for _ in range(lookups)]
    relayed = Counter(relay for path in paths for relay in path[1:-1])
    return {
        "mean hops": np.mean([len(path) - 1 for path in paths]),
        "mean links": swarm.mean_links(5000),
        "most links": max(len(swarm.neighbors(peer)) for peer in swarm.core.tolist()),
        "core": len(swarm.core),
        "busiest peer relays, %": 100 * max(relayed.values()) / lookups,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", type=int, nargs="*", default=[10**4, 10**5, 10**6, 10**7])
    parser.add_argument("--lookups", type=int, default=20_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--check", action="store_true", help="simulate the first size too")
    options, targets = parser.parse_args(), Targets()
    for size in options.sizes:
        targets.heading(f"{size:,} peers")
        figures = measure(size, options.lookups, options.seed)
        for what, value in figures.items():
            targets.row(what, value)
        if options.check and size == options.sizes[0]:
            real = run_scenario("steady", size, options.seed, lookups=options.lookups)
            simulated = real.mean_hops, real.mean_links, real.most_links, real.core
            values = zip(figures.items(), (*simulated, 100 * real.busiest_share), strict=True)
            for ((what, ours), theirs), error in zip(
                values, (0.1, 0.2, 0.4, 0.4, 0.4), strict=True
            ):
                targets.row(f"{what}, over the simulator's", ours / theirs, 1 + error, 1 - error)
    targets.exit()


if __name__ == "__main__":
    main()
