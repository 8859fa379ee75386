"""Which keys this peer owns and replicates, and how far it can be trusted about them.

An owner is *sure* when it has the history of its keys, and has pulled from each replica since it
last gained keys or was paused.
"""

from bisect import bisect_left
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from math import inf

from overlay.core.arcs import (
    REPLICA_SIDE,
    WHOLE,
    Arcs,
    difference,
    includes,
    intersection,
    owned_by,
    replicas_of,
    union,
)
from overlay.core.bounds import Backoff
from overlay.core.messages import MAX_SPANS
from overlay.core.ring import ring_of
from overlay.node.routing.interface import CloseReason, Neighbor, Routing
from overlay.node.runtime import Runtime


@dataclass(slots=True, eq=False)
class Replica:
    """What an owner knows of one of its replicas."""

    neighbor: Neighbor
    pulled: Arcs = field(default_factory=list)
    """Where the owner has taken all that the replica had."""
    behind: bool = True
    """Whether the replica may lack something."""
    compared: Arcs = field(default_factory=list)
    history: Arcs = field(default_factory=list)
    """Where the two last compared their copies, and where of that the replica had the history."""
    backoff: Backoff = field(default_factory=lambda: Backoff(first_s=0.5, max_s=30.0))
    """It has attempts while one of the two lacks room for what the other holds."""
    retry_at: float = -inf


class Ownership:
    def __init__(self, runtime: Runtime, routing: Routing) -> None:
        self._runtime = runtime
        self._wall_clock = runtime.wall_clock
        self._table = routing.table
        self.missing = routing.ring.missing
        self.changed: list[Callable[[], None]] = []
        self.gained: list[Callable[[Arcs], None]] = []
        """Called with the positions whose history this peer has gained."""
        self._ring: list[Neighbor] | None = None
        self.ids = [routing.id]
        """This peer and its ring, sorted."""
        self.owned: Arcs = WHOLE
        self.replicated: Arcs = WHOLE
        self.replicas: dict[str, Replica] = {}
        self.history: Arcs = []
        self.doubts = 0
        """Counts the events that void a reconciliation in progress."""
        self.changed_at = runtime.now()
        self.lost_replica_at = -inf
        """When one of its replicas last crashed, fell silent for good, or left."""
        self._sure: Arcs = []
        routing.linked.append(lambda _: self.refresh())
        routing.unlinked.append(self._unlinked)
        routing.health_changed.append(lambda _: self.refresh())
        routing.paused.append(self.doubt)
        routing.ticked.append(lambda: True)  # The first release's pings tell of no pause.

    def _unlinked(self, neighbor: Neighbor, why: CloseReason) -> None:
        if neighbor.id in self.replicas and why not in ("released", "replaced"):
            self.lost_replica_at = self._runtime.now()
        self.refresh()

    def refresh(self) -> None:
        table = self._table
        if table.ring is self._ring:
            return
        self._ring = table.ring
        self.ids = ids = sorted([table.id, *(neighbor.id for neighbor in table.ring)])
        index = bisect_left(ids, table.id)
        owned = owned_by(index, ids)
        self.doubts += owned != self.owned and bool(difference(owned, self.owned))
        self.owned, self.replicated = owned, owned_by(index, ids, REPLICA_SIDE)
        before, self.replicas = self.replicas, {}
        for peer_id in ring_of(index, ids, REPLICA_SIDE):
            neighbor, replica = table.get(peer_id), before.get(peer_id)
            assert neighbor is not None
            if replica is None or replica.neighbor is not neighbor:
                replica = Replica(neighbor)
            replica.pulled = intersection(replica.pulled, owned)
            self.replicas[peer_id] = replica
        self.changed_at = self._runtime.now()
        self.update()

    def doubt(self, *replicas: Replica) -> None:
        """Note that these replicas, by default all, may have a write that this peer lacks."""
        self.doubts += 1
        for replica in replicas or self.replicas.values():
            replica.pulled = []
        self.update()

    def forget_pulled(self, replica: Replica) -> None:
        """Doubt a replica, for a caller that is itself reconciling with it."""
        if replica.pulled:
            replica.pulled = []
            self.update()

    def gain_history(self, arcs: Arcs) -> None:
        gained = difference(arcs, self.history)
        if gained:
            self.history = union(self.history, gained)
            for listener in self.gained:
                listener(gained)
            if intersection(gained, self.owned):
                self.note_news()
            self.update()

    def history_within(self, arcs: Arcs) -> Arcs:
        return intersection(self.history, arcs)[:MAX_SPANS]

    def note_news(self) -> None:
        """Note that the owner has gained something that its replicas may lack."""
        for replica in self.replicas.values():
            replica.behind = True
        self.changed_at = self._runtime.now()
        self._changed()

    def note_behind(self, peer_id: str) -> None:
        if (replica := self.replicas.get(peer_id)) is not None:
            replica.behind = True
            self._changed()

    def update(self) -> None:
        sure = intersection(self.owned, self.history)
        for replica in self.replicas.values():
            sure = intersection(sure, replica.pulled)
        self._sure = sure
        self._changed()

    def is_sure(self, position: int) -> bool:
        self._wall_clock.check()
        return includes(self._sure, position) and not self.missing

    def is_replica(self, position: int) -> bool:
        """As things are, and as they would be with the missing peers back."""
        if not includes(self.replicated, position):
            return False
        return not self.missing or self._table.id in self.missing.replicas_of(position, self.ids)

    def is_majority(self, peer_ids: Collection[str], position: int) -> bool:
        """Among a key's replicas as they are, and as they would be with the missing peers back."""
        if 2 * len(peer_ids) <= len(self.holders(position)):
            return False
        if not self.missing:
            return True
        former = self.missing.replicas_of(position, self.ids)
        return 2 * sum(peer_id in peer_ids for peer_id in former) > len(former)

    def _changed(self) -> None:
        for listener in self.changed:
            listener()

    def unreconciled(self) -> list[Replica]:
        return [r for r in self.replicas.values() if r.behind or r.pulled != self.owned]

    def holders(self, position: int) -> list[str]:
        """The replicas of a key near this peer, the owner first. Silent peers still count."""
        if includes(self.owned, position):
            return [self._table.id, *self.replicas]
        return replicas_of(position, self.ids)
