"""Puts a user's strategy between the router and the topology's own rule."""

from collections.abc import Callable
from copy import copy
from random import Random

from overlay.core import strategy
from overlay.core.errors import NoRoute
from overlay.core.messages import Forward, Steering
from overlay.core.strategy import DISCARD, Me, Packet, Params, Place, Strategy, consult
from overlay.node.routing.forwarding.next_hop import NextHop, Onward, Step
from overlay.node.routing.neighbors.load import LoadMeter
from overlay.node.routing.neighbors.table import SILENT, Neighbor, Table
from overlay.node.runtime import Runtime

Metric = Callable[[Forward], Callable[[Place], float]]
"""Gives the distance from any peer to a request's target."""


class Steerer:
    def __init__(
        self,
        runtime: Runtime,
        table: Table,
        meter: LoadMeter,
        own_rule: NextHop,
        metric: Metric,
        function: Strategy,
        params: Params,
    ) -> None:
        self._runtime, self._table, self._meter = runtime, table, meter
        self._own_rule, self._metric = own_rule, metric
        self._function, self._params = function, params
        self._state: dict[object, object] = {}
        # Seeded from a copy, so that a strategy shifts none of the peer's own draws.
        self._rng = Random(f"{table.id} {copy(runtime.rng).random()}")

    def step(self, frame: Forward, previous: Neighbor | None) -> Step:
        """The topology decides when a request has arrived or must wait, and the strategy where."""
        try:
            own_step: Onward | None = None
            step = self._own_rule(frame, previous)
            if not isinstance(step, Onward) or step.neighbor.is_access:
                return step
            own_step = step
        except NoRoute:
            pass
        table, default = self._table, own_step.neighbor if own_step else None
        views = {n: _view_of(n) for n in table.neighbors if n.health != SILENT or n is default}
        record = table.own.record
        me = Me(table.id, record.r, record.theta, len(table), self._meter.load, self._state)
        target = None if frame.aim == "key" else frame.target
        came_from, distance = previous.id if previous else None, self._metric(frame)
        packet = Packet(target, came_from, frame.hops, self._params, self._rng, distance)
        try:
            choice = consult(
                self._function,
                me,
                list(views.values()),
                packet,
                views[default] if default else None,
                frame.steering.state if frame.steering else b"",
                _detour_of(frame),
            )
        except (Exception, SystemExit) as error:
            raise self._runtime.routing_failed(f"the strategy of {table.id}", error) from None
        if choice.neighbor is None:
            raise NoRoute(f"the strategy of {table.id} dropped the message at hop {frame.hops}")
        if choice.neighbor is DISCARD:
            return "discard"
        chosen = next(each for each, view in views.items() if view is choice.neighbor)
        onward = own_step if own_step and chosen is default else Onward(chosen, "gravity")
        onward.steering = Steering(frame.hops + 1, choice.state, choice.detour_from)
        return onward


def _view_of(neighbor: Neighbor) -> strategy.Neighbor:
    record, beat = neighbor.record, neighbor.heartbeat
    degree, load, queued_bytes = beat.vitals.degree, beat.vitals.load, neighbor.link.queued_bytes
    return strategy.Neighbor(
        record.id, record.r, record.theta, degree, load or 0.0, beat.round_trip_s, queued_bytes
    )


def _detour_of(frame: Forward) -> float | None:
    """A detour that a peer without a strategy has begun has no known end, so it lasts."""
    if frame.steering is not None and frame.steering.hops == frame.hops:
        return frame.steering.detour_from
    if frame.mode in ("pressure", "ring"):
        return 0.0
    return frame.steering.detour_from if frame.steering else None
