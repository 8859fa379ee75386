"""An estimate of MGF for many packets at once, which guides `repair`. `Router` is the exact one.

Of a node's neighbours with about the same radius, only the two on either side of the destination's
angle are considered. So a step at a hub costs little more than any other.
"""

from math import tau

import numpy as np

from overlay.model.arrays import Floats, Ints, Mask, least_of_each, ranges
from overlay.model.network import Graph

_RING_WIDTH = 1.0
_MAX_HOPS = 40
_BLOCK_PACKETS = 10_000


class Probes:
    def __init__(self, graph: Graph, r: Floats, theta: Floats) -> None:
        self._graph, self._r, self._theta = graph, r, theta
        self._sinh = np.sinh(r)
        rings = (r / _RING_WIDTH).astype(np.intp)
        width, ends = rings.max() + 1, graph.adjacency[1]
        owners = np.repeat(np.arange(len(graph)), graph.degrees)
        groups, group, self._sizes = np.unique(
            owners * width + rings[ends], return_inverse=True, return_counts=True
        )
        order = np.lexsort((theta[ends], group))
        self._members, self._keys = ends[order], (group + theta[ends] / tau)[order]
        self._begins = np.cumsum(self._sizes) - self._sizes
        self._group_counts = np.bincount(groups // width, minlength=len(graph))
        self._first_groups = np.cumsum(self._group_counts) - self._group_counts

    def hops(self, sources: Ints, destinations: Ints, angles: Floats) -> Ints:
        """The hops of packets to destinations that are taken to lie at these angles.

        0 if one is lost.
        """
        hops = np.zeros(len(sources), dtype=np.intp)
        for first in range(0, len(sources), _BLOCK_PACKETS):
            packets = np.arange(first, min(first + _BLOCK_PACKETS, len(sources)))
            here = previous = sources[packets]
            for hop in range(1, _MAX_HOPS):
                to = destinations[packets]
                arrives: Mask = self._graph.are_linked(here, to) | (here == to)
                hops[packets[arrives]] = hop
                packets, here, previous = packets[~arrives], here[~arrives], previous[~arrives]
                if not len(packets):
                    break
                step = self._nearest(here, destinations[packets], angles[packets])
                onward = step != previous
                packets, here, previous = packets[onward], step[onward], here[onward]
        return hops

    def _nearest(self, here: Ints, to: Ints, angles: Floats) -> Ints:
        counts = self._group_counts[here]
        groups = ranges(self._first_groups[here], counts)
        packet = np.repeat(np.arange(len(here)), counts)
        begins, sizes = self._begins[groups], self._sizes[groups]
        angles, to = angles[packet], to[packet]
        after, crowded = np.zeros_like(groups), np.flatnonzero(sizes > 2)
        wanted = groups[crowded] + angles[crowded] / tau
        after[crowded] = np.searchsorted(self._keys, wanted) - begins[crowded]
        pair = self._members[begins + np.array([after, after - 1]) % sizes]
        sines = np.sin((self._theta[pair] - angles) / 2)
        across = 2 * self._sinh[pair] * self._sinh[to] * sines**2
        distances = np.cosh(self._r[pair] - self._r[to]) + across
        nearer = np.where(distances[0] <= distances[1], *pair)
        nearest: Ints = nearer[least_of_each(packet, distances.min(axis=0))]
        return nearest
