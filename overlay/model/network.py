"""Undirected graphs as arrays, without coordinates (`Graph`) and with them (`Network`)."""

from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from math import tau
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from overlay.core.errors import InvalidInput
from overlay.core.geometry import MAX_RADIUS, Coordinates
from overlay.model.arrays import Floats, Ints, Mask

A = TypeVar("A", bound=NDArray[Any])


class Graph:
    """Named nodes, numbered from 0 in the order given, and the links between them.

    `links` holds pairs of node numbers. Direction, repeats and self-loops are dropped, which
    leaves sorted rows (u, v) with u < v. The arrays are read-only.
    """

    def __init__(self, names: Iterable[str], links: ArrayLike) -> None:
        self.names = tuple(names)
        if len(set(self.names)) < len(self.names):
            repeated = Counter(self.names).most_common(1)[0][0]
            raise InvalidInput(f"two nodes are both named {repeated!r}")
        self.links: Ints = _frozen(_simple_links(links, len(self.names)))

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self)} nodes, {len(self.links)} links>"

    def index(self, name: str) -> int:
        """The number of the node with this name. Raises `InvalidInput` if there is none."""
        try:
            return self._numbers[name]
        except KeyError:
            raise InvalidInput(f"the map has no node named {name!r}") from None

    @cached_property
    def degrees(self) -> Ints:
        return _frozen(np.bincount(self.links.ravel(), minlength=len(self)))

    @property
    def mean_degree(self) -> float:
        return 2 * len(self.links) / max(1, len(self))

    def neighbors(self, node: int) -> Ints:
        """A node's neighbours in ascending order."""
        starts, ends = self.adjacency
        return ends[starts[node] : starts[node + 1]]

    def are_linked(self, ones: Ints, others: Ints) -> Mask:
        """Whether each pair of node numbers is linked."""
        keys = np.minimum(ones, others) * len(self) + np.maximum(ones, others)
        linked: Mask = self._link_keys[np.searchsorted(self._link_keys, keys)] == keys
        return linked

    @cached_property
    def adjacency(self) -> tuple[Ints, Ints]:
        """(starts, ends): the neighbours of u are ends[starts[u] : starts[u + 1]]."""
        u, v = self.links.T
        keys = np.sort(np.concatenate([u * len(self) + v, v * len(self) + u]))
        starts = np.concatenate([[0], np.cumsum(self.degrees)])
        return _frozen(starts), _frozen(keys % max(1, len(self)))

    @cached_property
    def components(self) -> Ints:
        """For each node, the lowest node number in its connected component."""
        root = np.arange(len(self))
        u, v = self.links.T
        while len(u):
            np.minimum.at(root, np.maximum(u, v), np.minimum(u, v))
            while not np.array_equal(above := root[root], root):
                root = above
            u, v = root[u], root[v]
            u, v = u[u != v], v[u != v]
        return _frozen(root)

    @cached_property
    def _link_keys(self) -> Ints:
        """A number for each link, ascending, and closed by one that no pair has."""
        return np.append(self.links[:, 0] * len(self) + self.links[:, 1], len(self) ** 2)

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self.names)}


class Network(Graph):
    """A graph whose nodes have polar coordinates in the hyperbolic plane.

    Angles are in radians and are reduced to [0, 2π]. Without `names`, nodes are named by number.
    """

    def __init__(
        self, r: ArrayLike, theta: ArrayLike, links: ArrayLike, names: Iterable[str] | None = None
    ) -> None:
        radii, angles = np.array(r, dtype=np.float64), np.array(theta, dtype=np.float64)
        super().__init__(map(str, range(radii.size)) if names is None else names, links)
        if not radii.shape == angles.shape == (len(self),):
            raise InvalidInput(
                f"{len(self)} nodes need one radius and one angle each, "
                f"not arrays of shape {radii.shape} and {angles.shape}"
            )
        usable = (radii >= 0) & (radii <= MAX_RADIUS) & np.isfinite(angles)
        if not usable.all():
            node = int(usable.argmin())
            raise InvalidInput(
                f"node {self.names[node]!r} has r={radii[node]} and theta={angles[node]}, "
                f"but coordinates need 0 ≤ r ≤ {MAX_RADIUS:g} and a finite angle"
            )
        self.r: Floats = _frozen(radii)
        self.theta: Floats = _frozen(angles % tau)

    def coordinates(self, node: int) -> Coordinates:
        return Coordinates(float(self.r[node]), float(self.theta[node]))

    def with_links(self, links: ArrayLike) -> "Network":
        """The same nodes with other links."""
        return Network(self.r, self.theta, links, self.names)

    def subnetwork(self, keep: Mask) -> "Network":
        """The nodes where `keep` is true, in the same order, and the links among them."""
        renumbered = np.cumsum(keep) - 1
        links = renumbered[self.links[keep[self.links].all(axis=1)]]
        names = (self.names[node] for node in np.flatnonzero(keep).tolist())
        return Network(self.r[keep], self.theta[keep], links, names)

    def largest_component(self) -> "Network":
        if not self.components.any():
            return self
        return self.subnetwork(self.components == np.bincount(self.components).argmax())


def _simple_links(links: ArrayLike, nodes: int) -> Ints:
    pairs = np.asarray(links)
    if pairs.size == 0:
        return np.empty((0, 2), dtype=np.intp)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or pairs.dtype.kind not in "iu":
        raise InvalidInput("links must be pairs of node numbers")
    if pairs.min() < 0 or pairs.max() >= nodes:
        stray = pairs.min() if pairs.min() < 0 else pairs.max()
        raise InvalidInput(f"a link names node {stray}, but the nodes are 0 to {nodes - 1}")
    u, v = pairs.astype(np.intp, copy=False).T
    keys = np.sort((np.minimum(u, v) * nodes + np.maximum(u, v))[u != v])
    return np.column_stack(np.divmod(keys[np.diff(keys, prepend=-1) != 0], nodes))


def _frozen(array: A) -> A:
    array.flags.writeable = False
    return array
