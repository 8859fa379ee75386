"""The choice of a message's next hop, from this peer's own table and nothing else."""

from collections.abc import Callable
from typing import Literal, Protocol

from overlay.core.errors import NoRoute, PeerNotFound
from overlay.core.forwarding import Algorithm, Pressure, gpgf_step, mgf_step, ogf_step
from overlay.core.geometry import cosh_distance
from overlay.core.messages import Forward, Heading
from overlay.core.ring import separation
from overlay.node.routing.forwarding.latency_aware import quickest_downhill
from overlay.node.routing.neighbors.table import RESPONSIVE, SILENT, SUSPECT, Neighbor, Table

Step = tuple[Neighbor, Heading, Pressure[str] | None] | Literal["here", "wait"]

NEAR_GAPS = 2
"""A neighbour this close to a position probably owns it, or has its owner in its ring."""
_MAX_PRESSURE_HOPS = 3
"""Pressure towards a peer that is gone would wander, and the ring is sure to end the search."""


class NextHop(Protocol):
    def step(self, frame: Forward, previous: Neighbor | None) -> Step:
        """For a message that does not bear this peer's id.

        Raises `PeerNotFound` or `NoRoute` when it ends here undelivered.
        """


class RingNextHop:
    """The resilient topology: GPGF while it helps, then the ring, which ends at the owner."""

    def __init__(self, table: Table, is_sure_owner: Callable[[int], bool]) -> None:
        self._table = table
        self._is_sure_owner = is_sure_owner

    def step(self, frame: Forward, previous: Neighbor | None) -> Step:
        table = self._table
        destination = None if frame.aim == "key" else table.get(frame.target)
        # If it is silent, the link may be at fault. The peer's own ring will find that out.
        if destination is not None and (destination.health != SILENT or destination in table.ring):
            return destination, frame.mode, _pressure_of(frame)
        position = int(frame.target[:16], 16)
        best = nearer = table.nearest_in_angle(position, SUSPECT)
        if best is not None and best.health != RESPONSIVE:
            nearer = table.nearest_in_angle(position, RESPONSIVE)
        if frame.mode != "ring" and not table.ring_spans(position):
            if frame.aim != "address" and nearer is not None:
                gap = separation(nearer.position, position)
                if gap < NEAR_GAPS * table.mean_gap or gap <= nearer.owned_arc:
                    return nearer, "ring", None
            if frame.mode == "gravity":
                if table.typical_latency_s:
                    is_address = frame.aim == "address"
                    downhill = quickest_downhill(table, frame.r, frame.theta, is_address)
                else:
                    downhill = table.downhill(position, frame.r, frame.theta)
                if downhill is not None:
                    return downhill, "gravity", None
            may_search = frame.aim == "address" and destination is None
            if may_search and sum((frame.visits or {}).values()) < _MAX_PRESSURE_HOPS:
                step = _greedy_step(table, frame, None, "gpgf", RESPONSIVE)
                if step is not None:
                    return step
        # A suspect is passed by on the way, but keeps what it owns until it is silent.
        if best is not None:
            return nearer or best, "ring", None
        if not self._is_sure_owner(position):
            return "wait"
        if frame.aim == "key":
            return "here"
        raise PeerNotFound(f"no peer has the id {frame.target}")


class GreedyNextHop:
    """The paper and map topologies: one of the paper's algorithms, with nothing added."""

    def __init__(self, table: Table, algorithm: Algorithm) -> None:
        self._table = table
        self._algorithm = algorithm

    def step(self, frame: Forward, previous: Neighbor | None) -> Step:
        # Only a silent neighbour is avoided, so that a busy machine does not change the paths.
        step = _greedy_step(self._table, frame, previous, self._algorithm, SUSPECT)
        if step is None:
            raise NoRoute(
                f"{self._algorithm.upper()} dropped the message at {self._table.id}, "
                f"a local minimum {frame.hops} hops from its source"
            )
        return step


def _pressure_of(frame: Forward) -> Pressure[str] | None:
    return Pressure(frame.minimum, dict(frame.visits or {})) if frame.mode == "pressure" else None


def _greedy_step(
    table: Table, frame: Forward, previous: Neighbor | None, algorithm: Algorithm, worst_health: int
) -> Step | None:
    usable = [n for n in table.neighbors if n.health <= worst_health or n.id == frame.target]
    ids = [neighbor.id for neighbor in usable]
    own, *distances = (
        cosh_distance(site.r, site.record.theta, frame.r, frame.theta)
        for site in (table.own, *usable)
    )
    pressure = None
    if algorithm == "ogf":
        chosen = ogf_step(own, frame.target, ids, distances)
    elif algorithm == "mgf":
        chosen = mgf_step(previous.id if previous else None, frame.target, ids, distances)
    else:
        chosen, pressure = gpgf_step(
            table.id, own, frame.target, ids, distances, _pressure_of(frame)
        )
    if chosen is None:
        return None
    return usable[ids.index(chosen)], "pressure" if pressure else "gravity", pressure
