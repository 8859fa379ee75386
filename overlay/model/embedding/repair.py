"""Moves the nodes that packets miss to angles, near their neighbours, where more arrive.

A node is reached through neighbours of higher degree, and moving one of those undoes its repair.
So each round goes from the hubs outward, a tier at a time.
"""

from math import tau

import numpy as np

from overlay.model.arrays import Floats, Ints
from overlay.model.embedding.probes import Probes
from overlay.model.embedding.s1 import S1
from overlay.model.network import Graph

_TIERS = 8
_PACKETS = 15_000
_FEWEST_PROBES, _MOST_PROBES = 3, 60
_CANDIDATES = 8
_TEST_PACKETS = 10_000


class Repair:
    """`best` holds the angles with which most packets have arrived so far."""

    def __init__(self, graph: Graph, model: S1, theta: Floats, random: np.random.Generator) -> None:
        self._graph, self._model, self._random = graph, model, random
        self._theta, self.best = theta.copy(), theta
        self._count = int(np.clip(_PACKETS // len(graph), _FEWEST_PROBES, _MOST_PROBES))
        self._by_component = np.argsort(graph.components, kind="stable")
        self._probes = Probes(graph, model.radii, self._theta)
        destinations = random.integers(len(graph), size=_TEST_PACKETS)
        self._test = self._sources(destinations), destinations
        self._most_arrived = self._arrived()

    def round(self) -> None:
        graph = self._graph
        order = np.lexsort((self._random.random(len(graph)), -graph.degrees))
        for tier in np.array_split(order[graph.degrees[order] > 0], _TIERS):
            self._move(tier)
            self._probes = Probes(graph, self._model.radii, self._theta)
        if (arrived := self._arrived()) > self._most_arrived:
            self.best, self._most_arrived = self._theta.copy(), arrived

    def _move(self, nodes: Ints) -> None:
        graph, model, random, theta = self._graph, self._model, self._random, self._theta
        starts, ends = graph.adjacency
        nodes = nodes[self._arrivals(nodes, theta[nodes][None], self._count)[0] < self._count]
        shape = _CANDIDATES, len(nodes)
        near = ends[starts[nodes] + random.integers(graph.degrees[nodes], size=shape)]
        spread = np.minimum(model.reach * model.kappa[nodes] * model.kappa[near], 0.5)
        angles = (
            theta[near] + spread * random.random(shape) ** 3 * random.normal(size=shape)
        ) % tau
        angles[0] = theta[nodes]
        # Of the angles with most arrivals, the one nearest to the likeliest is taken.
        scores = self._arrivals(nodes, angles, 2 * self._count) + np.cos(angles - theta[nodes]) / 3
        theta[nodes] = angles[scores.argmax(axis=0), np.arange(len(nodes))]

    def _arrivals(self, nodes: Ints, angles: Floats, count: int) -> Ints:
        """How many probes reach each node, for each row of angles.

        All rows are probed from the same sources.
        """
        to, rows = np.repeat(nodes, count), len(angles)
        sources = np.tile(self._sources(to), rows)
        hops = self._probes.hops(sources, np.tile(to, rows), np.repeat(angles, count))
        arrived: Ints = np.count_nonzero(hops.reshape(*angles.shape, count), axis=2)
        return arrived

    def _arrived(self) -> int:
        sources, to = self._test
        return int(np.count_nonzero(self._probes.hops(sources, to, self._theta[to])))

    def _sources(self, destinations: Ints) -> Ints:
        """For each destination, any node of its component."""
        sizes, own = np.bincount(self._graph.components), self._graph.components[destinations]
        places = (np.cumsum(sizes) - sizes)[own] + self._random.integers(sizes[own])
        sources: Ints = self._by_component[places]
        return sources
