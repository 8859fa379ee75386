"""Where keys should be, by this peer's ring. The views say where they are, and follow this."""

from bisect import bisect_left
from collections.abc import Callable, Iterable
from math import inf

from overlay.core.arcs import REPLICA_SIDE, WHOLE, Arcs, arc, owned_by, replicas_of
from overlay.core.bounds import BoundedDict
from overlay.core.errors import Unsupported
from overlay.core.limits import Limits
from overlay.core.ring import CIRCLE, RING_SIDE, owner, position_of_id, ring_of
from overlay.core.views import Member, View, is_majority
from overlay.node.routing.interface import RESPONSIVE, SILENT, CloseReason, Neighbor, Routing
from overlay.node.runtime import Runtime
from overlay.node.services.store.view_record import ViewRecord

_MAX_LEAVERS = 256
_MAX_BEST_LINKED = 12


class Placement:
    """Its attributes are worked out when they are first asked for after a change of the ring."""

    def __init__(self, runtime: Runtime, routing: Routing, record: ViewRecord) -> None:
        self._now = runtime.now
        self.own_id = routing.id
        self.is_linked = routing.table.__contains__
        self._limits = runtime.limits
        self._table = routing.table
        self._record = record
        self.ring_is_ready = routing.ring.is_ready
        self.changed: list[Callable[[], None]] = []
        self.changed_at = runtime.now()
        self.lost_one_at = -inf
        """When a member of the ring last crashed, fell silent for good, or left."""
        self.is_leaving = False
        self._stayers: list[Member] = []
        self._leavers = BoundedDict[str, int](_MAX_LEAVERS)
        """The incarnation of each neighbour that has said it is leaving."""
        self._ring: list[Neighbor] = []
        self._layout: _Layout | None = None
        self._wanted: tuple[Member, ...] | None = None
        record.nearby = lambda: self.layout.replicated
        routing.linked.append(lambda _: self._refresh())
        routing.unlinked.append(self._unlinked)
        routing.health_changed.append(lambda _: self._refresh())

    @property
    def layout(self) -> "_Layout":
        if self._layout is None:
            self._layout = _Layout(self._table.id, self._limits, self._table.ring)
        return self._layout

    @property
    def wanted(self) -> tuple[Member, ...]:
        """Who should hold the keys that this peer owns. Silent peers still count."""
        if self._wanted is None:
            staying = [*self._stayers, *self.staying_ring]
            if not self.is_leaving:
                staying.append(self._record.member)
            members = {member.id: member for member in staying}
            ids = members and replicas_of(self._table.position, sorted(members))
            self._wanted = tuple(sorted(members[peer_id] for peer_id in ids))
        return self._wanted

    @property
    def staying_ring(self) -> list[Member]:
        return [
            Member(neighbor.id, neighbor.store_instance)
            for neighbor in self._table.ring
            if neighbor.store_instance and self._leavers.get(neighbor.id) != neighbor.incarnation
        ]

    @property
    def network_size(self) -> float:
        return CIRCLE / (self._table.mean_gap or CIRCLE)

    @property
    def adjacent(self) -> list[str]:
        return list(dict.fromkeys(n.id for n in self._table.adjacent if n.store_instance))

    @property
    def best_linked(self) -> list[str]:
        """Some neighbours near the centre of the disc, which tend to be the oldest."""
        able = [neighbor for neighbor in self._table.neighbors if neighbor.store_instance]
        return [neighbor.id for neighbor in sorted(able, key=lambda n: n.r)[:_MAX_BEST_LINKED]]

    @property
    def round_trip_s(self) -> float:
        """Time enough for the slowest member of the ring to answer."""
        return 2 * max(
            (neighbor.heartbeat.round_trip_s for neighbor in self._table.ring), default=0.0
        )

    def require_views(self, what: str) -> None:
        """Raise `Unsupported` if this peer's keys have a replica of an earlier release."""
        if old := self.layout.old_replicas:
            raise Unsupported(f"the replica {old[0]} is of an earlier release, without {what}")

    def owner_in_ring(self, position: int) -> str | None:
        if not self._table.ring_spans(position):
            return None
        return owner(
            position, [self.own_id, *(n.id for n in self._table.ring if n.health != SILENT)]
        )

    def is_silent(self, peer_id: str) -> bool:
        """False for a peer that is no neighbour, since only a request would tell."""
        neighbor = self._table.get(peer_id)
        return neighbor is not None and neighbor.health == SILENT

    def is_responsive(self, peer_id: str) -> bool:
        neighbor = self._table.get(peer_id)
        return neighbor.health == RESPONSIVE if neighbor else peer_id == self._table.id

    def fewest(self, views: Iterable[View]) -> list[str]:
        """This peer, and few members that make a quorum of each view. Neighbours come first."""
        chosen, wanted = [self._record.member], self.wanted
        for view in views:
            for group in (view.members, view.incoming):
                for member in sorted(group, key=lambda m: (m not in wanted, self._rank(m, view))):
                    if not (is_majority(group, chosen) or self.is_silent(member.id)):
                        chosen.append(member)
        return list(dict.fromkeys(member.id for member in chosen))

    def _rank(self, member: Member, view: View) -> tuple[bool, bool]:
        return not self.is_responsive(member.id), member not in view.members

    @property
    def has_leavers(self) -> bool:
        return self.is_leaving or len(self.staying_ring) < len(self._table.ring)

    def can_store(self, peer_id: str, key_bytes: int, value_bytes: int) -> bool:
        """False for a peer that has named a limit which such an entry is over."""
        if peer_id == self._table.id:
            limits = self._limits
            return key_bytes <= limits.max_key_bytes and value_bytes <= limits.max_payload_bytes
        neighbor = self._table.get(peer_id)
        return neighbor is None or neighbor.can_store(key_bytes, value_bytes)

    def all_can_store(self, key_bytes: int, value_bytes: int) -> bool:
        layout = self.layout
        return key_bytes <= layout.max_key_bytes and value_bytes <= layout.max_value_bytes

    def note_leaver(self, peer_id: str) -> None:
        neighbor = self._table.get(peer_id)
        if neighbor is not None and self._leavers.get(peer_id) != neighbor.incarnation:
            self._leavers[peer_id] = neighbor.incarnation
            self.lost_one_at = self._now()
            self._announce()

    def leave_to(self, stayers: list[Member]) -> None:
        """Note that this peer is leaving, and that these may take its keys even from afar."""
        if not self.is_leaving or stayers != self._stayers:
            self.is_leaving, self._stayers = True, stayers
            self._announce()

    def _unlinked(self, neighbor: Neighbor, why: CloseReason) -> None:
        has_restarted = (new := self._table.get(neighbor.id)) and (
            new.incarnation != neighbor.incarnation
        )
        if neighbor in self._ring and (has_restarted or why not in ("released", "replaced")):
            self.lost_one_at = self._now()
        self._refresh()

    def _refresh(self) -> None:
        if self._table.ring is not self._ring:
            self._ring, self._layout = self._table.ring, None
            self._announce()

    def _announce(self) -> None:
        self.changed_at, self._wanted = self._now(), None
        for listener in self.changed:
            listener()


class _Layout:
    def __init__(self, own_id: str, limits: Limits, ring: list[Neighbor]) -> None:
        self.max_key_bytes = min([limits.max_key_bytes, *(n.max_key_bytes for n in ring)])
        self.max_value_bytes = min([limits.max_payload_bytes, *(n.max_payload_bytes for n in ring)])
        ids = sorted([own_id, *(neighbor.id for neighbor in ring)])
        heard = sorted([own_id, *(n.id for n in ring if n.health != SILENT)])
        index, old = bisect_left(ids, own_id), {n.id for n in ring if not n.store_instance}
        self.old_replicas = [each for each in ring_of(index, ids, REPLICA_SIDE) if each in old]
        """The replicas of its keys that are of a release without views."""
        self.is_mixed = bool(self.old_replicas)
        self.owned: Arcs = [] if self.is_mixed else owned_by(index, ids)
        self.served = self.owned
        """What it owns, and what it stands in for while a neighbour is silent."""
        if len(heard) < len(ids) and not self.is_mixed:
            self.served = owned_by(bisect_left(heard, own_id), heard)
        self.replicated = owned_by(index, ids, REPLICA_SIDE)
        self.spanned = WHOLE
        """From one end of its ring to the other."""
        if len(ids) > 2 * RING_SIDE:
            ends = ids[index - RING_SIDE], ids[(index + RING_SIDE) % len(ids)]
            self.spanned = arc(*map(position_of_id, ends))
