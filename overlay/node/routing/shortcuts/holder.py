"""Opens and lets go of shortcuts, and admits those of other peers.

The far end is told of a shortcut only so that it can count it, and report it as one. A peer of an
earlier release cannot, so the link to such a peer is released again.
"""

from collections.abc import Callable
from math import inf, sqrt

from overlay.core.errors import OverlayError, Overloaded, Unavailable
from overlay.core.messages import Forward
from overlay.core.records import PeerRecord
from overlay.node.routing.neighbors.holds import Holds
from overlay.node.routing.neighbors.link_manager import CloseReason
from overlay.node.routing.neighbors.table import Neighbor
from overlay.node.routing.shortcuts.round_trips import RoundTrips
from overlay.node.routing.substrate import Substrate

_CALL_TIMEOUT_S = 5.0
_ADMITTED_SHARE = 8
"""At most one in this many of a peer's `max_links` is another peer's shortcut."""
_RELAY = b"\x01"
_MIN_RELAYED = 8
"""A member of the core relays for 1.5√N peers at most, about twice its fair share."""


class Holder:
    def __init__(
        self, base: Substrate, holds: Holds, round_trips: RoundTrips, size: Callable[[], float]
    ) -> None:
        self._now, self._limits = base.runtime.now, base.runtime.limits
        self._table, self._dials, self._router = base.table, base.dials, base.router
        self._holds = holds
        self._round_trips = round_trips
        self._size = size
        self._in_transit_until: dict[Neighbor, float] = {}
        """Up to when each may be a shortcut that has yet to be announced, or released."""
        self._relayed: list[Neighbor] = []
        self._users: dict[str, set[object]] = {}
        """Who wants the shortcut to each peer, including those that are being opened."""
        base.links.linked.append(self._linked)
        base.links.unlinked.append(self._unlinked)
        base.router.serve("shortcut", self._asked)

    @property
    def is_full(self) -> bool:
        return len(self._users) >= self._limits.max_shortcuts or self._is_crowded

    def is_shortcut(self, neighbor: Neighbor) -> bool:
        is_held = neighbor.id in self._users or neighbor in self._holds.by_other_end
        in_transit = self._in_transit_until.get(neighbor, -inf) > self._now()
        return (is_held or in_transit) and not self._table.is_by_rule(neighbor)

    async def hold(self, record: PeerRecord, user: object, *, relay: bool) -> Neighbor | None:
        """Keep a link to this peer until `let_go`. None if it cannot be had.

        `relay` says that the peer is to pass messages on, which it does for only so many.
        """
        if not record.listens or (record.id not in self._users and self.is_full):
            return None
        if record.id not in self._users:
            self._holds.hold(record.id)
        self._users.setdefault(record.id, set()).add(user)
        try:
            if record.id not in self._table:
                await self._dials.start(record.address)
            if (neighbor := self._table.get(record.id)) is not None:
                purpose = _RELAY if relay else b""
                await self._router.call(record.id, "shortcut", purpose, _CALL_TIMEOUT_S)
                return neighbor
        except OverlayError:
            pass
        self.let_go(record.id, user)
        return None

    def let_go(self, peer_id: str, user: object) -> None:
        users = self._users.get(peer_id, set())
        users.discard(user)
        if not users and self._users.pop(peer_id, None) is not None:
            self._holds.let_go(peer_id)
            if (neighbor := self._table.get(peer_id)) is not None:
                self._in_transit_until[neighbor] = self._now() + _CALL_TIMEOUT_S

    @property
    def _is_crowded(self) -> bool:
        """Whether half of `max_links` is taken. The links of the rule come first."""
        return 2 * len(self._table) > self._limits.max_links

    def _linked(self, neighbor: Neighbor) -> None:
        if not neighbor.link.dialed and self._round_trips.is_wide:
            self._in_transit_until[neighbor] = neighbor.linked_at + _CALL_TIMEOUT_S

    def _unlinked(self, neighbor: Neighbor, _: CloseReason) -> None:
        self._in_transit_until.pop(neighbor, None)
        self._holds.by_other_end.pop(neighbor, None)

    async def _asked(self, request: Forward) -> bytes:
        table, admitted = self._table, self._holds.by_other_end
        if (neighbor := table.get(request.origin)) is None:
            raise Unavailable("the link has ended")
        others = len(admitted) - (neighbor in admitted)
        if others >= self._limits.max_links // _ADMITTED_SHARE or self._is_crowded:
            raise Overloaded(f"{table.id} takes no more shortcuts")
        if request.payload == _RELAY:
            relayed = [n for n in self._relayed if n in admitted]
            if len(relayed) >= max(_MIN_RELAYED, 1.5 * sqrt(self._size())):
                raise Overloaded(f"{table.id} relays for enough others")
            self._relayed = [*relayed, neighbor]
        admitted[neighbor] = None
        return b""
