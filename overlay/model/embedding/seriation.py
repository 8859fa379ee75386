"""First angles: the graph's communities, in an order round the circle that keeps links short.

Every node joins the cell of a hub. The cells are merged pairwise into a dendrogram, whose branches
are then turned to shorten the links. Each cell gets an arc in proportion to its nodes.
"""

from itertools import product
from math import tau

import numpy as np

from overlay.model.arrays import Floats, Ints, least_of_each, ranges
from overlay.model.network import Graph

_VOTES = 3


def first_angles(graph: Graph, cells: int, passes: int, random: np.random.Generator) -> Floats:
    hubs = np.lexsort((random.random(len(graph)), -graph.degrees))[:cells]
    cell, count = _cells(graph, hubs, random), len(hubs)
    u, v = graph.links.T
    # A link between hubs says little, since hubs are linked from afar.
    strength = (graph.degrees[u] * graph.degrees[v]) ** -0.5
    weights = np.bincount(cell[u] * count + cell[v], strength, count**2).reshape(count, count)
    weights = weights + weights.T
    arcs = np.bincount(cell, minlength=count) * (tau / len(graph))
    layout = _Layout(weights.astype(np.float64), arcs.astype(np.float64))
    for _ in range(passes):
        layout.improve()
    offsets = random.uniform(-0.5, 0.5, len(graph))
    offsets[hubs] = 0
    angles: Floats = (layout.centres[cell] + offsets * arcs[cell]) % tau
    return angles


def _cells(graph: Graph, hubs: Ints, random: np.random.Generator) -> Ints:
    """Each node's cell.

    Cells spread outward from the hubs. A component without a hub goes whole to any cell.
    """
    starts, ends = graph.adjacency
    cell = np.full(len(graph), -1)
    cell[hubs] = np.arange(len(hubs))
    say = random.uniform(1, 1.01, len(graph)) / np.sqrt(np.maximum(graph.degrees, 1))

    def vote(nodes: Ints) -> None:
        degrees = graph.degrees[nodes]
        voters, node = ends[ranges(starts[nodes], degrees)], np.repeat(nodes, degrees)
        placed = cell[voters] >= 0
        options, chosen = np.unique((node * len(hubs) + cell[voters])[placed], return_inverse=True)
        node, choice = np.divmod(options, len(hubs))
        best = least_of_each(node, -np.bincount(chosen, say[voters[placed]]))
        cell[node[best]] = choice[best]

    frontier = hubs
    while len(frontier):
        around = np.unique(ends[ranges(starts[frontier], graph.degrees[frontier])])
        vote(frontier := around[cell[around] < 0])
    members = np.setdiff1d(np.flatnonzero(cell >= 0), hubs)
    for _ in range(_VOTES):
        for half in np.array_split(random.permutation(members), 2):
            vote(half)
    return np.where(cell < 0, graph.components % len(hubs), cell)


def _merges(weights: Floats) -> list[tuple[Ints, Ints]]:
    """The cells on the two sides of each merge: those with most weight between, for their sizes."""
    weights, volume = weights.copy(), weights.sum(axis=1) + 1e-9
    members = {cell: np.array([cell]) for cell in range(len(weights))}
    np.fill_diagonal(weights, -np.inf)
    chain: list[int] = []
    merges = []
    while len(members) > 1:
        chain = chain or [next(iter(members))]
        affinity = (weights[chain[-1]] + 1e-12) / volume
        nearest = int(affinity.argmax())
        if len(chain) < 2 or affinity[nearest] > affinity[chain[-2]] * (1 + 1e-9):
            chain.append(nearest)
            continue
        one, other = chain.pop(), chain.pop()
        merges.append((members[one], members.pop(other)))
        members[one] = np.concatenate(merges[-1])
        volume[one] += volume[other]
        weights[:, one] = weights[one] = weights[one] + weights[other]
        weights[:, other] = -np.inf
    return merges


class _Layout:
    """The cells round the circle. Those of one branch of the dendrogram always stay together."""

    def __init__(self, weights: Floats, arcs: Floats) -> None:
        self._merges = _merges(weights)
        self._arcs = arcs
        order = np.concatenate(self._merges[-1]) if self._merges else np.arange(len(arcs))
        self.centres = np.empty(len(arcs))
        self.centres[order] = np.cumsum(arcs[order]) - arcs[order] / 2
        self._u, self._v = np.nonzero(weights)
        self._weights = weights[self._u, self._v]
        self._degrees = np.bincount(self._u, minlength=len(arcs))
        self._starts = np.cumsum(self._degrees) - self._degrees

    def improve(self) -> None:
        """At each merge, take the best of the eight ways to swap and to turn its two sides."""
        for one, other in self._merges:
            cells = np.concatenate([one, other])
            side = np.zeros(len(self._arcs), dtype=np.intp)
            side[one], side[other] = 1, 2
            links = ranges(self._starts[cells], self._degrees[cells])
            links = links[side[self._u[links]] != side[self._v[links]]]
            u, v = self._u[links], self._v[links]
            options = np.tile(self.centres, (8, 1))
            options[:, cells] = self._arrangements(one, other)
            chords = np.abs(np.sin((options[:, u] - options[:, v]) / 2))
            # A link between the two sides is listed from both its ends.
            costs = np.sqrt(chords) @ (self._weights[links] / (1 + (side[v] > 0)))
            self.centres = options[costs.argmin()]

    def _arrangements(self, one: Ints, other: Ints) -> list[Floats]:
        centres, arcs = self.centres, self._arcs
        begins = [(centres[side] - arcs[side] / 2).min() for side in (one, other)]
        widths = [arcs[side].sum() for side in (one, other)]
        turns = [
            (inside := centres[side] - begin, width - inside)
            for side, begin, width in zip((one, other), begins, widths, strict=True)
        ]
        return [
            min(begins) + np.concatenate([a + shift_a, b + shift_b])
            for (shift_a, shift_b), a, b in product([(0, widths[0]), (widths[1], 0)], *turns)
        ]
