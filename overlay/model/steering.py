"""What a user's strategy sees of a map, and its state there."""

from random import Random

from overlay.core.errors import RoutingError
from overlay.core.strategy import (
    Choice,
    Me,
    Neighbor,
    Packet,
    Params,
    Strategy,
    consult,
    distance_to,
)
from overlay.model.network import Network
from overlay.system.user_code import with_traceback


class MapSteerer:
    """A node's id is its name. Its load is the number of times that it has relayed a packet."""

    def __init__(self, network: Network, function: Strategy, params: Params, seed: int) -> None:
        self._network, self._function, self._params = network, function, params
        self._rng = Random(seed)
        columns = network.names, network.r.tolist(), network.theta.tolist()
        self._views = [
            Neighbor(name, r, theta, degree, 0)
            for name, r, theta, degree in zip(*columns, network.degrees.tolist(), strict=True)
        ]
        self._around: dict[int, list[Neighbor]] = {}
        self._states: dict[int, dict[object, object]] = {}

    def choose(
        self, path: list[int], destination: int, default: int | None, last: Choice | None
    ) -> Choice:
        """Ask for the hop after `path`. Raises `RoutingError`."""
        views, here = self._views, path[-1]
        own, target = views[here], views[destination]
        if here not in self._around:
            self._around[here] = [views[node] for node in self._network.neighbors(here).tolist()]
        state = self._states.setdefault(here, {})
        me = Me(own.id, own.r, own.theta, own.degree, own.load, state)
        previous = views[path[-2]].id if len(path) > 1 else None
        distance = distance_to(target.r, target.theta)
        packet = Packet(target.id, previous, len(path) - 1, self._params, self._rng, distance)
        carried = (last.state, last.detour_from) if last else (b"", None)
        fallback = None if default is None else views[default]
        try:
            choice = consult(self._function, me, self._around[here], packet, fallback, *carried)
        except (Exception, SystemExit) as error:
            what = f"the strategy failed at node {own.id}"
            raise with_traceback(RoutingError, what, error) from None
        own.load += previous is not None and isinstance(choice.neighbor, Neighbor)
        return choice

    def is_local_minimum(self, node: int, destination: int) -> bool:
        target = self._views[destination]
        distance = distance_to(target.r, target.theta)
        return all(distance(each) >= distance(self._views[node]) for each in self._around[node])
