"""Expected degrees by numerical integration of the models' definitions, with no approximation.

This shares nothing with the paper's formulas or with the generators, so it can check both.
"""

from itertools import pairwise
from math import pi
from typing import NamedTuple

import numpy as np

from overlay.model.arrays import Floats

_CELLS = 400
_COHORTS = 100


class Expectation(NamedTuple):
    """Thin rings of the disc: their radii, and the nodes and link ends expected in each."""

    r: Floats
    nodes: Floats
    link_ends: Floats

    @property
    def mean_degree(self) -> float:
        return float(self.link_ends.sum() / self.nodes.sum())

    @property
    def degree(self) -> Floats:
        return self.link_ends / self.nodes

    @property
    def density(self) -> Floats:
        density: Floats = self.nodes / self.nodes.sum() / (self.r[1] - self.r[0])
        return density


def integrate(discs: Floats, alpha: float) -> Expectation:
    """Compute the nodes and link ends that are expected at each radius.

    Node i lies on a disc of radius discs[i], and links to the earlier nodes within that.

    Equal radii give the static model, and ascending ones the growing model without the redraw.
    """
    edges = np.linspace(0, discs[-1], _CELLS + 1)
    r = (edges[:-1] + edges[1:]) / 2
    gap, across = np.cosh(r[:, None] - r), 2 * np.sinh(r[:, None]) * np.sinh(r)
    earlier, link_ends = np.zeros(_CELLS), np.zeros(_CELLS)
    # Nodes that arrive at nearly the same size share one reach.
    cuts = np.geomspace(1, len(discs), 1 if discs[0] == discs[-1] else _COHORTS).round()
    for start, stop in pairwise(np.unique([0, *cuts, len(discs)]).astype(np.intp)):
        cohort = discs[start:stop]
        radii, counts = np.unique(cohort, return_counts=True)
        below = (np.sinh(alpha * edges / 2) / np.sinh(alpha * radii[:, None] / 2)) ** 2
        nodes = counts @ np.diff(np.minimum(below, 1))
        half_sine = np.sqrt(np.clip((np.cosh(cohort.mean()) - gap) / across, 0, 1))
        linked = 2 * np.arcsin(half_sine) / pi
        before = earlier + nodes * (len(cohort) - 1) / (2 * len(cohort))
        link_ends += nodes * (linked @ before) + before * (linked @ nodes)
        earlier = earlier + nodes
    return Expectation(r, earlier, link_ends)
