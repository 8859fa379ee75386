"""The neighbour table: all that a peer knows of the network, sorted round the circle."""

from bisect import bisect_left
from functools import lru_cache
from math import inf

from msgspec import Struct

from overlay.core.limits import carried_bytes
from overlay.core.link_rule import Site, all_in_reach, in_reach, within_arc
from overlay.core.messages import Hello, Vitals
from overlay.core.records import PeerRecord
from overlay.core.ring import CIRCLE, RING_SIDE, claim, position_of_id, separation
from overlay.node.ports import Link

RESPONSIVE = 0
SUSPECT = 1
"""Late with an answer. Messages go round it where they can."""
SILENT = 2
"""So late that its keys and its place in the ring pass to the next peer."""

NEAR_GAPS = 2
"""A neighbour this close to a position probably owns it, or has its owner in its ring."""

_NEVER = -inf


@lru_cache(maxsize=16)
def _shared(features: tuple[str, ...], *limits: int) -> tuple[tuple[str, ...], tuple[int, ...]]:
    """Nearly all neighbours name the same features and limits, and one copy of them is enough."""
    return features, limits


class Heartbeat(Struct, gc=False):
    """What the failure detector knows of a neighbour. Nothing else changes it."""

    vitals: Vitals
    vitals_at: float
    """When those arrived."""
    beat_at: float
    probed_at: float | None = None
    """When the ping that is still unanswered was sent."""
    acked_at: float = _NEVER
    """When it was last told that a long message of its own is arriving."""
    round_trip_s: float = 0.0
    """The recent worst."""


class Neighbor(Site):
    """The peer at the other end of one link. A new link to the same peer is a new `Neighbor`."""

    __slots__ = (
        "features",
        "health",
        "heard_at",
        "heartbeat",
        "id",
        "incarnation",
        "is_access",
        "link",
        "linked_at",
        "max_key_bytes",
        "max_payload_bytes",
        "near",
        "position",
        "released_at",
        "store_instance",
        "via",
    )

    def __init__(self, link: Link, hello: Hello, now: float, is_access: bool = False) -> None:
        super().__init__(hello.record)
        self.id = hello.record.id
        self.position = position_of_id(self.id)
        self.incarnation = hello.incarnation
        self.store_instance = hello.store_instance
        self.features, limits = _shared(
            hello.features, hello.max_payload_bytes, hello.max_key_bytes
        )
        self.max_payload_bytes, self.max_key_bytes = limits
        self.link, self.linked_at, self.heard_at = link, now, now
        self.released_at = _NEVER
        """When this end last told the other that it may close the link."""
        self.via: Neighbor | None = None
        """The neighbour that relays the link, if it is an indirect one."""
        self.is_access = is_access
        """Whether the link joins an outbound-only peer, which has dialled it, to a gateway."""
        self.near, self.health = False, RESPONSIVE
        """The table keeps these two. `near` is whether the link rule joins us by distance."""
        self.heartbeat = Heartbeat(hello.vitals, now, now)

    def can_store(self, key_bytes: int, value_bytes: int) -> bool:
        """False if it has named a limit that such an entry is over."""
        return not (0 < self.max_key_bytes < key_bytes or 0 < self.max_payload_bytes < value_bytes)

    def can_carry(self, size: int) -> bool:
        """False if it has named limits under which a message of this size would end the link."""
        named = self.max_payload_bytes
        return not named or size <= carried_bytes(named, self.max_key_bytes)


class Table:
    def __init__(self, record: PeerRecord) -> None:
        self.id = record.id
        self.position = position_of_id(record.id)
        self.own = Site(record)
        self.placed = False
        """False until the peer has drawn its first coordinates."""
        self.mean_gap = 0.0
        """Between one peer and the next in the whole network, as far as this peer knows."""
        self.neighbors: list[Neighbor] = []
        """Sorted by id, which is by position."""
        self.is_outbound_only = False
        self.access: dict[str, Neighbor] = {}
        """The other ends of its access links. They are no neighbours, and no search finds them."""
        self._by_id: dict[str, Neighbor] = {}
        self.get = self._by_id.get
        self.positions: list[int] = []
        self.least_sinh_r = inf
        self._widest_reach = 0.0
        """These two bound how far round the circle a search of the table must look."""
        self._ring: list[Neighbor] | None = None
        self._adjacent: list[Neighbor] = []
        self._ring_start = 0
        self._ring_width = CIRCLE

    def __len__(self) -> int:
        return len(self.neighbors)

    def __contains__(self, peer_id: str) -> bool:
        return peer_id in self._by_id

    def holds(self, neighbor: Neighbor) -> bool:
        return (self.access if neighbor.is_access else self._by_id).get(neighbor.id) is neighbor

    @property
    def gateways(self) -> list[Neighbor]:
        """Those of an outbound-only peer, the best first."""
        dialed = [n for n in self.access.values() if n.link.dialed]
        return sorted(dialed, key=lambda n: (n.health, claim(n.id, self.position)))

    def is_by_rule(self, neighbor: Neighbor) -> bool:
        return neighbor.near or neighbor in self.ring

    def add(self, neighbor: Neighbor) -> None:
        index = bisect_left(self.neighbors, neighbor.id, key=lambda other: other.id)
        self.neighbors.insert(index, neighbor)
        self.positions.insert(index, neighbor.position)
        self._by_id[neighbor.id] = neighbor
        self._admit(neighbor)
        self._doubt_ring(neighbor)

    def remove(self, neighbor: Neighbor) -> None:
        index = self.neighbors.index(neighbor, bisect_left(self.positions, neighbor.position))
        del self.neighbors[index], self.positions[index], self._by_id[neighbor.id]
        self._refresh_bounds(neighbor.sinh_r, neighbor.reach)
        self._doubt_ring(neighbor)

    def move(self, neighbor: Neighbor, record: PeerRecord) -> None:
        sinh_r, reach = neighbor.sinh_r, neighbor.reach
        neighbor.place(record)
        self._refresh_bounds(sinh_r, reach)
        self._admit(neighbor)

    def move_self(self, record: PeerRecord) -> None:
        self.own.place(record)
        self.placed = True
        for neighbor in self.neighbors:
            neighbor.near = in_reach(self.own, neighbor)

    def set_health(self, neighbor: Neighbor, health: int) -> None:
        neighbor.health = health
        self._doubt_ring(neighbor)

    def _admit(self, neighbor: Neighbor) -> None:
        neighbor.near = in_reach(self.own, neighbor)
        self.least_sinh_r = min(self.least_sinh_r, neighbor.sinh_r)
        self._widest_reach = max(self._widest_reach, neighbor.reach)

    def _refresh_bounds(self, gone_sinh_r: float, gone_reach: float) -> None:
        if gone_sinh_r == self.least_sinh_r:
            self.least_sinh_r = min([n.sinh_r for n in self.neighbors], default=inf)
        if gone_reach == self._widest_reach:
            self._widest_reach = max([n.reach for n in self.neighbors], default=0.0)

    def _doubt_ring(self, changed: Neighbor) -> None:
        if (changed.position - self._ring_start) % CIRCLE <= self._ring_width:
            self._ring = None

    def in_reach_of(self, other: Neighbor) -> list[Neighbor]:
        """The neighbours that are linked to `other` by distance."""
        spread = 2 * self.least_sinh_r * other.sinh_r
        nearby = within_arc(
            self.neighbors, self.positions, other.position, self._widest_reach, spread
        )
        return [n for n in all_in_reach(other, nearby) if n is not other]

    def beside(self, position: int, direction: int, skip: str = "") -> list[Neighbor]:
        """One side of the ring of a peer at `position`. Silent peers are passed, not counted."""
        neighbors, count = self.neighbors, len(self.neighbors)
        start = bisect_left(self.positions, position)
        first = start - count if direction > 0 else start - 1
        side, counted = [], 0
        for index in range(first, first + direction * count, direction):
            neighbor = neighbors[index]
            if neighbor.id != skip:
                side.append(neighbor)
                counted += neighbor.health != SILENT
                if counted == RING_SIDE:
                    break
        return side

    def around(self, peer_id: str) -> list[PeerRecord]:
        """The ring of another peer, as far as this table can tell."""
        position = position_of_id(peer_id)
        ring = self.beside(position, 1, peer_id) + self.beside(position, -1, peer_id)
        return [neighbor.record for neighbor in dict.fromkeys(ring) if neighbor.health != SILENT]

    @property
    def ring(self) -> list[Neighbor]:
        if self._ring is None:
            after, before = self.beside(self.position, 1), self.beside(self.position, -1)
            self._ring = list(dict.fromkeys(after + before))
            self._adjacent = after[:1] + before[:1]
            if after and len(self._ring) == len(after) + len(before):
                self._ring_start = before[-1].position
                self._ring_width = (after[-1].position - self._ring_start) % CIRCLE
            else:
                self._ring_width = CIRCLE
        return self._ring

    @property
    def adjacent(self) -> list[Neighbor]:
        """The next neighbour clockwise and the next anticlockwise."""
        return self.ring and self._adjacent

    def ring_spans(self, position: int) -> bool:
        """Whether the owner of `position` must be this peer or one of its ring."""
        return not self.ring or (position - self._ring_start) % CIRCLE <= self._ring_width

    def spacing(self) -> float:
        """The mean gap in the ring, as a share of the circle."""
        gaps = len(self.ring)
        return 1 / (gaps + 1) if self._ring_width == CIRCLE else self._ring_width / CIRCLE / gaps

    def nearest_in_angle(self, position: int, worst_health: int) -> Neighbor | None:
        """The neighbour with the best claim on `position`, or None if this peer's is better."""
        neighbors, count = self.neighbors, len(self.neighbors)
        start = bisect_left(self.positions, position)
        best, best_id, least = None, self.id, separation(position, self.position)
        for direction, index in ((1, start - count), (-1, start - 1)):
            while start - count <= index < start:
                neighbor = neighbors[index]
                if (gap := direction * (neighbor.position - position) % CIRCLE) > least:
                    break
                if neighbor.health <= worst_health and (gap < least or neighbor.id < best_id):
                    best, best_id, least = neighbor, neighbor.id, gap
                index += direction
        return best
