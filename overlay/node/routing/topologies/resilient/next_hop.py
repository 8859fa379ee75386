"""The default rule of forwarding: GPGF, and then the ring.

GPGF takes a message towards its target's point in the disc. A key or an id gives only an angle, so
that point is on the rim, and the owner is not always the peer nearest to it. So the message ends
along the ring, where each hop has a better claim on its position, and cannot turn back.
"""

from bisect import bisect_left
from collections.abc import Callable
from math import cos, cosh, inf, log, sin, sinh

from overlay.core.errors import PeerNotFound
from overlay.core.forwarding import gpgf_step
from overlay.core.messages import Forward
from overlay.core.ring import separation
from overlay.node.routing.forwarding.next_hop import Onward, Step, pressure_of
from overlay.node.routing.neighbors.table import (
    NEAR_GAPS,
    RESPONSIVE,
    SILENT,
    SUSPECT,
    Neighbor,
    Table,
)
from overlay.node.routing.reach.service import step_over_access_link
from overlay.node.routing.shortcuts.service import Shortcuts

_MAX_PRESSURE_HOPS = 3
"""Pressure towards a peer that is gone would wander, and the ring is sure to end the search."""
_ODDS_FOR_RIM = 2.0, 6.0
_ODDS_FOR_ADDRESS = 0.0, 1.0
_TIE_BREAK_S = 1e-4
"""For each unit of distance, so that the nearer of two equally quick neighbours wins."""


class GpgfThenRing:
    def __init__(
        self, table: Table, is_sure_owner: Callable[[int], bool], shortcuts: Shortcuts
    ) -> None:
        self._table = table
        self._is_sure_owner = is_sure_owner
        self._round_trips, self._owned_arcs = shortcuts.round_trips, shortcuts.owned_arcs

    def step(self, frame: Forward, previous: Neighbor | None) -> Step:
        table, position = self._table, int(frame.target[:16], 16)
        if (table.access or table.is_outbound_only) and (
            step := step_over_access_link(table, frame, previous)
        ):
            return step
        destination = table.get(frame.target)
        # If it is silent, the link may be at fault. The peer's own ring will find that out.
        if destination is not None and (destination.health != SILENT or destination in table.ring):
            pressure = pressure_of(frame) if frame.mode == "pressure" else None
            return Onward(destination, frame.mode, pressure)

        # A suspect is passed by on the way, but keeps what it owns until it is silent.
        best = along = table.nearest_in_angle(position, SUSPECT)
        if best is not None and best.health != RESPONSIVE:
            along = table.nearest_in_angle(position, RESPONSIVE)
        is_far = frame.mode != "ring" and not table.ring_spans(position)
        if is_far and along is not None and frame.aim != "address":
            gap = separation(along.position, position)
            is_far = gap >= NEAR_GAPS * table.mean_gap and gap > self._owned_arcs.get(along.id, 0)
        if is_far and (step := self._gpgf(frame, position)):
            return step

        if best is not None:
            return Onward(along or best, "ring")
        if not self._is_sure_owner(position):
            return "wait"
        if frame.aim == "key":
            return "here"
        raise PeerNotFound(f"no peer has the id {frame.target}")

    def _gpgf(self, frame: Forward, position: int) -> Onward | None:
        """Take a step of GPGF. Pressure is only for a full address, and only for a few hops."""
        table, is_gravity = self._table, frame.mode == "gravity"
        may_press = frame.aim == "address" and frame.target not in table
        may_press = may_press and sum((frame.visits or {}).values()) < _MAX_PRESSURE_HOPS
        if not (is_gravity or may_press):
            return None
        weighs_delay = is_gravity and self._round_trips.typical_s > 0
        own, among, theirs = distances(table, frame, position, weighs_delay or not is_gravity)
        if weighs_delay and (nearer := [i for i, each in enumerate(theirs) if each < own]):
            quickest = min(nearer, key=lambda i: self._expected_s(among[i], theirs[i], frame))
            among, theirs = [among[quickest]], [theirs[quickest]]
        ids, pressure = [n.id for n in among], None if is_gravity else pressure_of(frame)
        chosen, pressure = gpgf_step(table.id, own, frame.target, ids, theirs, pressure)
        if chosen is None or (pressure and not may_press):
            return None
        return Onward(among[ids.index(chosen)], "pressure" if pressure else "gravity", pressure)

    def _expected_s(self, neighbor: Neighbor, distance: float, frame: Forward) -> float:
        """Estimate the delay through a neighbour, for a network whose round trips differ.

        It costs its own round trip, plus a typical one for each further hop that it is expected to
        add. It adds none if it links to the destination. A key's owner is unknown and lies inside
        the rim, so that is a matter of odds. They fall from about 1 to about 0 as the
        neighbour's distance to the key's point on the rim grows from R + 2 to R + 6.
        """
        own, typical_s = self._table.own, self._round_trips.typical_s
        sure, hopeless = _ODDS_FOR_ADDRESS if frame.aim == "address" else _ODDS_FOR_RIM
        excess = log(distance / own.reach)
        miss = min(1.0, max(0.0, (excess - sure) / (hopeless - sure)))
        # To enter the core is progress wherever it happens. Any other miss is a hop wasted.
        added_hops = miss if neighbor.record.in_core and not own.record.in_core else 2 * miss
        latency_s = self._round_trips.latency_s.get(neighbor, typical_s)
        return latency_s + added_hops * typical_s + excess * _TIE_BREAK_S


def distances(
    table: Table, frame: Forward, position: int, of_all: bool
) -> tuple[float, list[Neighbor], list[float]]:
    """Return cosh of this peer's distance to the target, some responsive neighbours, and theirs.

    Unless it is `of_all`, it looks outward from the target's angle, keeps each that is the nearest
    so far, and stops once the angle alone rules the rest out. So a hub is as quick as a leaf.
    """
    neighbors, count, own, r = table.neighbors, len(table.neighbors), table.own, frame.r
    half_sin, half_cos, scale = sin(frame.theta / 2), cos(frame.theta / 2), 2 * sinh(r)
    start, among, theirs, least = bisect_left(table.positions, position), [], [], inf
    sides = range(start - count, start), range(start - 1, start - 1 - count, -1)
    for side in sides[:1] if of_all else sides:
        for index in side:
            neighbor = neighbors[index]
            sine = neighbor.half_sin * half_cos - neighbor.half_cos * half_sin
            if table.least_sinh_r * (spread := scale * sine * sine) >= least:
                break
            distance = cosh(neighbor.r - r) + neighbor.sinh_r * spread
            if distance < least and neighbor.health == RESPONSIVE:
                among.append(neighbor)
                theirs.append(distance)
                least = inf if of_all else distance
    sine = own.half_sin * half_cos - own.half_cos * half_sin
    return cosh(own.r - r) + own.sinh_r * scale * sine * sine, among, theirs
