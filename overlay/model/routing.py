"""Paths on a map, by the same forwarding steps and the same arithmetic as a live peer's."""

from dataclasses import dataclass
from types import MappingProxyType
from typing import Literal

import numpy as np

from overlay.core.errors import InvalidInput
from overlay.core.forwarding import Pressure, gpgf_step, mgf_step, ogf_step
from overlay.core.geometry import cosh_distance
from overlay.core.params import checked_params
from overlay.core.strategy import DISCARD, Params
from overlay.model.arrays import Floats
from overlay.model.network import Network
from overlay.model.steering import MapSteerer
from overlay.system.strategy_file import Forwarding, checked_forwarding, load_strategy

Outcome = Literal["delivered", "local minimum", "disconnected", "dropped", "discarded", "hop limit"]
"""The last three are a user's strategy's."""
View = tuple[list[int], list[float]]
"""Neighbours, and their distances to the destination as cosh d."""

_MOST_STEERED_HOPS = 2048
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

    The algorithm can be a user's strategy, as a function or a file. It gets `params`, and a random
    source from `seed`. It may differ from GPGF at 2,048 hops of a packet, which is then given up.
    """

    def __init__(
        self,
        network: Network,
        algorithm: Forwarding = "gpgf",
        *,
        params: Params | None = None,
        seed: int = 0,
    ) -> None:
        self.network = network
        self.algorithm = algorithm
        self._steerer = None
        if (function := load_strategy(checked_forwarding(algorithm))) is not None:
            fixed = MappingProxyType(checked_params(params or {}))
            self._steerer = MapSteerer(network, function, fixed, seed)
        self._r: list[float] = network.r.tolist()
        self._theta: list[float] = network.theta.tolist()
        self._component: list[int] = network.components.tolist()
        spoke = np.sinh(network.r) * np.exp(1j * network.theta)
        self._vectors = np.column_stack([np.cosh(network.r), spoke.real, spoke.imag])
        self._hubs: dict[int, Floats] = {}

    def route(self, source: int, destination: int) -> Trace:
        """Send one packet between two node numbers. A strategy can cause `RoutingError`."""
        for node in (source, destination):
            if not 0 <= node < len(self._r):
                raise InvalidInput(f"there is no node {node} among {len(self._r)} nodes")
        path, pressure_hops = [source], list[int]()
        if self._component[source] != self._component[destination]:
            return Trace(path, "disconnected", pressure_hops)
        pressure: Pressure[int] | None = None
        views: dict[int, View] = {}
        target = self._r[destination], self._theta[destination]
        choice, steered_hops = None, 0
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
            if self._steerer is not None:
                choice = self._steerer.choose(path, destination, step, choice)
                if choice.neighbor is DISCARD:
                    return Trace(path, "discarded", pressure_hops)
                if choice.neighbor is None:
                    is_stuck = self._steerer.is_local_minimum(here, destination)
                    return Trace(path, "local minimum" if is_stuck else "dropped", pressure_hops)
                if (chosen := self.network.index(choice.neighbor.id)) != step:
                    step, pressure, steered_hops = chosen, None, steered_hops + 1
                if steered_hops > _MOST_STEERED_HOPS:
                    return Trace(path, "hop limit", pressure_hops)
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
