"""Paths on a map, by the same forwarding steps and the same arithmetic as a live peer's."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from overlay.core.errors import InvalidInput
from overlay.core.forwarding import ALGORITHMS, Algorithm, Pressure, gpgf_step, mgf_step, ogf_step
from overlay.core.geometry import cosh_distance
from overlay.model.arrays import Floats
from overlay.model.network import Network

Outcome = Literal["delivered", "local minimum", "disconnected"]
View = tuple[list[int], list[float]]
"""Neighbours, and their distances to the destination as cosh d."""

_HUB_DEGREE = 12
"""From here on, an array pass over the neighbours is quicker than a loop."""
_SIGNS = np.array([1 - 1e-12, -1, -1])
"""On the hyperboloid, cosh d is a scalar product with the signs +, −, −. It cancels badly, but
with its first term shrunk by more than any rounding error it is a sure lower bound."""


@dataclass(frozen=True, slots=True)
class Trace:
    """Where one packet went."""

    path: list[int]
    """Node numbers, from the source to the destination or to the node that dropped the packet."""
    outcome: Outcome
    pressure_hops: list[int]
    """The places in `path` that were reached in pressure mode."""

    @property
    def delivered(self) -> bool:
        return self.outcome == "delivered"

    @property
    def hops(self) -> int:
        return len(self.path) - 1


class Router:
    """Forwards packets on one network. Ties go to the neighbour with the lowest number.

    There is no hop limit. A packet for another component is not sent at all, since GPGF would
    search for ever; every other packet arrives or is dropped by its algorithm's own rule.
    """

    def __init__(self, network: Network, algorithm: Algorithm = "gpgf") -> None:
        if algorithm not in ALGORITHMS:
            raise InvalidInput(
                f"the algorithm must be one of {', '.join(ALGORITHMS)}, not {algorithm!r}"
            )
        self.network = network
        self.algorithm = algorithm
        self._r: list[float] = network.r.tolist()
        self._theta: list[float] = network.theta.tolist()
        self._component: list[int] = network.components.tolist()
        spoke = np.sinh(network.r) * np.exp(1j * network.theta)
        self._vectors = np.column_stack([np.cosh(network.r), spoke.real, spoke.imag])
        self._hubs: dict[int, Floats] = {}

    def route(self, source: int, destination: int) -> Trace:
        """Send one packet between two node numbers."""
        for node in (source, destination):
            if not 0 <= node < len(self._r):
                raise InvalidInput(f"there is no node {node} among {len(self._r)} nodes")
        path, pressure_hops = [source], list[int]()
        if self._component[source] != self._component[destination]:
            return Trace(path, "disconnected", pressure_hops)
        pressure: Pressure[int] | None = None
        views: dict[int, View] = {}
        target = self._r[destination], self._theta[destination]
        while (here := path[-1]) != destination:
            rivals = 1 + len(pressure.visits) if pressure else 1
            neighbors, distances = views.get(here) or self._view(here, destination, rivals, views)
            own = cosh_distance(self._r[here], self._theta[here], *target)
            if self.algorithm == "ogf":
                step = ogf_step(own, destination, neighbors, distances)
            elif self.algorithm == "mgf":
                previous = path[-2] if len(path) > 1 else None
                step = mgf_step(previous, destination, neighbors, distances)
            else:
                step, pressure = gpgf_step(here, own, destination, neighbors, distances, pressure)
            if step is None:
                return Trace(path, "local minimum", pressure_hops)
            if pressure:
                pressure_hops.append(len(path))
            path.append(step)
        return Trace(path, "delivered", pressure_hops)

    def _view(self, here: int, destination: int, rivals: int, views: dict[int, View]) -> View:
        """The neighbours that the step could choose, with their distances to the destination.

        A packet that has visited k nodes goes to one of the k + 1 nearest neighbours, so a hub
        shows only those that a lower bound cannot rule out. The core's own distance decides.
        """
        around = self.network.neighbors(here)
        if len(around) < _HUB_DEGREE + 4 * rivals:
            neighbors = around.tolist()
            views[here] = neighbors, self._distances(neighbors, destination)
            return views[here]
        if here not in self._hubs:
            self._hubs[here] = self._vectors[around] * _SIGNS
        bounds = self._hubs[here] @ self._vectors[destination]
        likely = [bounds.argmin()] if rivals == 1 else bounds.argpartition(rivals)[:rivals]
        limit = max(self._distances(around[likely].tolist(), destination))
        neighbors = around[bounds <= limit].tolist()
        return neighbors, self._distances(neighbors, destination)

    def _distances(self, nodes: list[int], destination: int) -> list[float]:
        r, theta = self._r, self._theta
        to_r, to_theta = r[destination], theta[destination]
        return [cosh_distance(r[node], theta[node], to_r, to_theta) for node in nodes]
