"""Moves nodes to the angles at which the S1 model is most likely to give their links.

With x as in `s1`, a node's negative log-likelihood is the sum of β ln x over its neighbours, and of
ln(1 + x^−β) over all nodes. The first sum is short. The second depends only on the node's angle and
degree, so it is read from a table: one convolution round the circle for each class of degrees.
That is why angles are whole numbers of slots here, and why a sweep takes near-linear time.
"""

from math import ceil, log2, tau

import numpy as np

from overlay.model.arrays import Floats, Ints, ranges
from overlay.model.embedding.s1 import S1
from overlay.model.network import Graph

_SLOTS_A_NODE = 2
_LEAST_SLOTS = 1024
_CANDIDATES = 12
_BATCHES = 4
"""Nodes of one batch move at once, each as if the others stood still."""
_BLOCK_LINKS = 20_000
"""As many as keep the work in the processor's cache."""


class Likelihood:
    def __init__(self, graph: Graph, model: S1, theta: Floats, random: np.random.Generator) -> None:
        self._graph = graph
        self._random = random
        self._size = size = 1 << ceil(log2(max(_LEAST_SLOTS, _SLOTS_A_NODE * len(graph))))
        self._slots = (theta * (size / tau)).astype(np.intp) % size
        self._class = np.rint(np.log2(model.kappa)).astype(np.intp)
        self._reach = model.reach * model.kappa * (size / tau)
        steps = np.arange(size)
        apart = np.maximum(np.minimum(steps, size - steps), 0.5)
        self._attraction = (model.beta * np.log(apart)).astype(np.float32)
        # Rows are by the sum of two classes, and columns by the slots between two nodes.
        reaches = model.reach * (size / tau) * 2.0 ** np.arange(2 * self._class.max() + 1)
        self._repulsion = np.log1p((reaches[:, None] / apart) ** model.beta).astype(np.float32)
        self._spectra = np.fft.rfft(self._repulsion).real.copy()

    @property
    def theta(self) -> Floats:
        """The nodes' angles. Nodes that share a slot are spread over it."""
        return (self._slots + self._random.random(len(self._slots))) * (tau / self._size)

    def sweep(self, temperature: float) -> None:
        """Offer each node some other angles. Above 0, a less likely one is sometimes taken."""
        degrees = self._graph.degrees
        for batch in np.array_split(self._random.permutation(np.flatnonzero(degrees)), _BATCHES):
            field, before = self._field(), self._slots.copy()
            blocks = np.cumsum(degrees[batch]) // _BLOCK_LINKS
            for nodes in np.split(batch, np.flatnonzero(np.diff(blocks)) + 1):
                if len(nodes):
                    self._move(nodes, field, before, temperature)

    def _field(self) -> Floats:
        classes, size = self._class.max() + 1, self._size
        counts = np.bincount(self._class * size + self._slots, minlength=classes * size)
        spectra = np.fft.rfft(counts.reshape(classes, size).astype(np.float32))
        mixed = [(self._spectra[own : own + classes] * spectra).sum(0) for own in range(classes)]
        return np.fft.irfft(mixed)

    def _move(self, nodes: Ints, field: Floats, before: Ints, temperature: float) -> None:
        graph, random, slots, wrap = self._graph, self._random, self._slots, self._size - 1
        (starts, ends), degrees = graph.adjacency, graph.degrees[nodes]
        shape = _CANDIDATES, len(nodes)
        near = ends[starts[nodes] + (random.random(shape) * degrees).astype(np.intp)]
        near[: _CANDIDATES // 3] = nodes
        spread = np.minimum(self._reach[nodes] * graph.degrees[near], self._size / 8)
        spread *= random.random(shape) * random.normal(size=shape)
        spread[0] = 0
        candidates = (slots[near] + np.rint(spread).astype(np.intp)) & wrap
        neighbors = slots[ends[ranges(starts[nodes], degrees)]]
        pulls = self._attraction[(np.repeat(candidates, degrees, axis=1) - neighbors) & wrap]
        costs = np.add.reduceat(pulls, np.cumsum(degrees) - degrees, axis=1, dtype=np.float64)
        own = self._class[nodes]
        costs += field[own, candidates]
        costs -= self._repulsion[2 * own, (candidates - before[nodes]) & wrap]
        if temperature:
            costs -= temperature * random.gumbel(size=shape)
        slots[nodes] = candidates[costs.argmin(axis=0), np.arange(len(nodes))]
