"""How well an algorithm routes on a network: success, stretch, hops and load."""

from collections import Counter
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import dataclass
from math import sqrt
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from overlay.core.errors import InvalidInput
from overlay.core.strategy import Params
from overlay.model.arrays import Ints, Seed, generator
from overlay.model.network import Network
from overlay.model.routing import Router
from overlay.model.structure import shortest_hops
from overlay.system.strategy_file import Forwarding

_BATCH_PAIRS = 100_000
_Z = 1.959964
"""Standard deviations that hold 95% of a normal distribution."""


@dataclass(frozen=True, slots=True)
class RoutingReport:
    """Stretch and hops are those of the delivered packets, and None if there were none."""

    pairs: int
    lengths: Counter[tuple[int, int]]
    """How many packets arrived with each (hops taken, hops of the shortest path)."""
    load: Ints
    """For each node, how many packets it relayed, delivered or not. A packet counts once."""

    @property
    def delivered(self) -> int:
        return self.lengths.total()

    @property
    def success_ratio(self) -> float:
        return self.delivered / self.pairs

    @property
    def success_interval(self) -> tuple[float, float]:
        """Wilson's 95% confidence interval, if the pairs were drawn at random."""
        ratio, weight = self.success_ratio, _Z**2 / self.pairs
        middle, reach = ratio + weight / 2, sqrt(weight * (ratio * (1 - ratio) + weight / 4))
        low, high = (middle - reach) / (1 + weight), (middle + reach) / (1 + weight)
        return (low if ratio > 0 else 0.0), (high if ratio < 1 else 1.0)

    @property
    def mean_stretch(self) -> float | None:
        return self._mean(lambda hops, shortest: hops / shortest)

    @property
    def stretch_interval(self) -> tuple[float, float] | None:
        """The mean's 95% confidence interval by the normal approximation, from two packets on."""
        if (mean := self.mean_stretch) is None or self.delivered < 2:
            return None
        variance = self._mean(lambda hops, shortest: (hops / shortest - mean) ** 2) or 0.0
        reach = _Z * sqrt(variance / (self.delivered - 1))
        return max(1.0, mean - reach), mean + reach

    @property
    def max_stretch(self) -> float | None:
        return max((hops / shortest for hops, shortest in self.lengths), default=None)

    @property
    def mean_hops(self) -> float | None:
        return self._mean(lambda hops, _: hops)

    @property
    def busiest_share(self) -> float:
        """The fraction of all packets that the busiest node relayed."""
        return int(self.load.max()) / self.pairs

    def hop_percentile(self, percent: float) -> int | None:
        """The fewest hops within which this percentage of the delivered packets arrived."""
        arrived, needed = 0, percent * self.delivered
        for (hops, _), count in sorted(self.lengths.items()):
            arrived += count
            if 100 * arrived >= needed:
                return hops
        return None

    def _mean(self, value: Callable[[int, int], float]) -> float | None:
        total = sum(value(*kind) * count for kind, count in sorted(self.lengths.items()))
        return total / self.delivered if self.lengths else None


def random_pairs(nodes: int, count: int, seed: Seed = None) -> Ints:
    """Rows (source, destination) of two different nodes, each row drawn independently."""
    random = generator(seed)
    sources = random.integers(nodes, size=count)
    return np.column_stack([sources, (sources + random.integers(1, nodes, size=count)) % nodes])


def measure_routing(
    network: Network,
    algorithm: Forwarding = "gpgf",
    pairs: int | Literal["all"] | ArrayLike = 10_000,
    *,
    seed: Seed = None,
    progress: Callable[[int, int], None] | None = None,
    params: Params | None = None,
) -> RoutingReport:
    """Route a number of random pairs, "all" ordered pairs, or given rows (source, destination).

    A pair in two components counts as a failure; the paper uses `network.largest_component()`.
    `progress` is called now and then with the number of pairs done and their total.
    `algorithm` and `params` are as for `Router`.
    """
    if len(network) < 2:
        raise InvalidInput("routing needs at least two nodes")
    router = Router(network, algorithm, params=params, seed=_plain_seed(seed))
    total, batches = _batches(len(network), pairs, seed)
    lengths: Counter[tuple[int, int]] = Counter()
    load = [0] * len(network)
    done = 0
    for batch in batches:
        hops = np.zeros(len(batch), dtype=np.intp)
        for row, (source, destination) in enumerate(batch.tolist()):
            trace = router.route(source, destination)
            hops[row] = trace.hops if trace.delivered else 0
            for relay in set(trace.path[1:-1]) - {source}:
                load[relay] += 1
            if progress and row % 100 == 0:
                progress(done + row, total)
        shortest = shortest_hops(network, *batch[hops > 0].T)
        lengths.update(zip(hops[hops > 0].tolist(), shortest.tolist(), strict=True))
        done += len(batch)
    return RoutingReport(total, lengths, np.array(load))


def _plain_seed(seed: Seed) -> int:
    """A number that follows from the seed. The pairs are drawn as if it had not been taken."""
    return int(deepcopy(generator(seed)).integers(1 << 62))


def _batches(
    nodes: int, pairs: int | Literal["all"] | ArrayLike, seed: Seed
) -> tuple[int, Iterator[Ints]]:
    """The number of pairs, and the pairs in batches of bounded size."""
    if isinstance(pairs, str) and pairs == "all":
        return nodes * (nodes - 1), _all_pairs(nodes)
    if isinstance(pairs, int | np.integer) and (count := int(pairs)) > 0:
        random = generator(seed)
        sizes = (min(_BATCH_PAIRS, count - done) for done in range(0, count, _BATCH_PAIRS))
        return count, (random_pairs(nodes, size, random) for size in sizes)
    rows = np.asarray(pairs)
    if rows.shape[1:] != (2,) or rows.dtype.kind not in "iu" or len(rows) == 0:
        raise InvalidInput('pairs must be a positive number, "all", or rows of two node numbers')
    if (rows[:, 0] == rows[:, 1]).any():
        raise InvalidInput("a pair needs two different nodes")
    return len(rows), iter([rows])


def _all_pairs(nodes: int) -> Iterator[Ints]:
    for first in range(0, nodes, 64):
        destinations, sources = np.mgrid[first : min(first + 64, nodes), :nodes].reshape(2, -1)
        yield np.column_stack([sources, destinations])[sources != destinations]
