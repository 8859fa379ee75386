"""A forwarding strategy: a user's `next_hop(me, neighbors, packet)`, and how it is asked.

The offline router and the live peer both ask it through `consult`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from math import acosh
from random import Random
from typing import Any, Literal

import msgspec

from overlay.core.geometry import cosh_distance
from overlay.core.messages import MAX_STATE_BYTES, encode

Params = Mapping[str, Any]


class _Fate(Enum):
    DISCARD = "discard"


Discard = Literal[_Fate.DISCARD]
DISCARD: Discard = _Fate.DISCARD


@dataclass(slots=True, eq=False)
class Place:
    """A peer, as a strategy sees it."""

    id: str
    r: float
    theta: float
    degree: int
    load: float
    """Requests relayed a second over the last ten, as last heard. Offline, the count so far."""


@dataclass(slots=True, eq=False)
class Me(Place):
    state: dict[Any, Any] = field(default_factory=dict)
    """It stays with this peer."""


@dataclass(slots=True, eq=False)
class Neighbor(Place):
    round_trip_s: float | None = None
    queued_bytes: int | None = None
    """What waits at this peer for the link to it. Offline, both are None."""


@dataclass(slots=True, eq=False)
class Packet:
    target: str | None
    """The id of the peer that it seeks, or None if it seeks a key's owner."""
    previous: str | None
    hops: int
    params: Params
    rng: Random
    distance: Callable[[Place], float]
    """From a peer to the target."""
    state: dict[Any, Any] = field(default_factory=dict)
    """It travels with the packet."""
    _default: Neighbor | None = None
    _has_asked_default: bool = False

    def default(self) -> Neighbor | None:
        """The neighbour that the topology's own rule would choose."""
        self._has_asked_default = True
        return self._default

    def discard(self) -> Discard:
        """Return this to drop the packet in silence, as a faulty peer would."""
        return DISCARD


Strategy = Callable[[Me, list[Neighbor], Packet], Neighbor | Discard | None]


class BadAnswer(Exception):
    """A user's code has returned something that cannot be used."""


@dataclass(frozen=True, slots=True)
class Choice:
    neighbor: Neighbor | Discard | None
    state: bytes
    detour_from: float | None


def distance_to(r: float, theta: float) -> Callable[[Place], float]:
    """The hyperbolic distance to a point. It orders peers as the built-in algorithms do."""
    return lambda place: acosh(max(1.0, cosh_distance(place.r, place.theta, r, theta)))


def consult(
    strategy: Strategy,
    me: Me,
    neighbors: Sequence[Neighbor],
    packet: Packet,
    default: Neighbor | None,
    carried: bytes,
    detour_from: float | None,
) -> Choice:
    """Ask for one hop. Raises whatever the strategy does, or `BadAnswer`.

    `carried` and `detour_from` are from the packet's last `Choice`. A detour begins when the
    strategy follows the default to a peer that is no nearer, and ends at one that is nearer than
    where it began. Meanwhile the neighbours that lead back are not offered: a greedy rule would
    take them, and the packet would never arrive.
    """
    own = packet.distance(me)
    if detour_from is not None and own < detour_from:
        detour_from = None
    offered = [
        each
        for each in neighbors
        if detour_from is None
        or each is default
        or each.id == packet.target
        or not detour_from <= packet.distance(each) < own
    ]
    packet._default, packet.state = default, _unpacked(carried)
    chosen: object = strategy(me, offered, packet)
    if chosen is None or chosen is DISCARD:
        return Choice(chosen, b"", None)
    if not (isinstance(chosen, Neighbor) and chosen in neighbors):
        raise BadAnswer(f"next_hop returned {chosen!r:.200}, which is not one of `neighbors`")
    if detour_from is None and packet._has_asked_default and chosen is default:
        detour_from = None if packet.distance(chosen) < own else own
    return Choice(chosen, _packed(packet.state), detour_from)


def _unpacked(data: bytes) -> dict[Any, Any]:
    return msgspec.msgpack.decode(data, type=dict) if data else {}


def _packed(state: object) -> bytes:
    if not isinstance(state, dict):
        raise BadAnswer(f"packet.state must stay a dict, not become {type(state).__name__}")
    try:
        data = encode(state) if state else b""
    except (TypeError, ValueError, OverflowError, RecursionError) as error:
        raise BadAnswer(f"packet.state can hold only what MessagePack can: {error}") from None
    if len(data) > MAX_STATE_BYTES:
        raise BadAnswer(f"packet.state has {len(data)} bytes; the limit is {MAX_STATE_BYTES}")
    return data
