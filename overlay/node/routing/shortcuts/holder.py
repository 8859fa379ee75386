"""Opens and lets go of shortcuts, and admits those of other peers.

The far end is told of a shortcut only so that it can count it, and report it as one. A peer of an
earlier release cannot, so the link to such a peer is released again.
"""

from collections.abc import Callable
from math import sqrt

from overlay.core.errors import OverlayError, Overloaded, Unavailable
from overlay.core.limits import Limits
from overlay.core.messages import Forward
from overlay.core.records import PeerRecord
from overlay.node.ports import Transport
from overlay.node.routing.forwarding.router import MessageRouter
from overlay.node.routing.neighbors.failure_detector import FailureDetector
from overlay.node.routing.neighbors.link_manager import LinkManager
from overlay.node.routing.neighbors.table import Neighbor, Table
from overlay.node.runtime import Runtime

_CALL_TIMEOUT_S = 5.0
_ADMITTED_SHARE = 8
"""At most one in this many of a peer's `max_links` is another peer's shortcut."""
_RELAY = b"\x01"
_MIN_RELAYED = 8
"""A member of the core relays for 1.5√N peers at most, about twice its fair share."""


class Holder:
    def __init__(
        self,
        runtime: Runtime,
        transport: Transport,
        limits: Limits,
        table: Table,
        links: LinkManager,
        detector: FailureDetector,
        router: MessageRouter,
        release_if_unneeded: Callable[[Neighbor], None],
        size: Callable[[], float],
        is_wide: Callable[[], bool],
    ) -> None:
        self._runtime = runtime
        self._transport = transport
        self._limits = limits
        self._table = table
        self._detector = detector
        self._router = router
        self._release_if_unneeded = release_if_unneeded
        self._size = size
        self._is_wide = is_wide
        self._relayed: list[Neighbor] = []
        self._users: dict[str, set[object]] = {}
        """Who wants the shortcut to each peer, including those that are being opened."""
        links.linked.append(self._linked)
        router.serve("shortcut", self._asked)

    @property
    def is_full(self) -> bool:
        return len(self._users) >= self._limits.max_shortcuts or self._is_crowded

    def is_shortcut(self, neighbor: Neighbor) -> bool:
        is_held = neighbor.held_here or neighbor.held_there
        in_transit = neighbor.in_transit_until > self._runtime.now()
        return (is_held or in_transit) and not self._table.is_by_rule(neighbor)

    async def hold(self, record: PeerRecord, user: object, *, relay: bool) -> Neighbor | None:
        """Keep a link to this peer until `let_go`. None if it cannot be had.

        `relay` says that the peer is to pass messages on, which it does for only so many.
        """
        if not record.listens or (record.id not in self._users and self.is_full):
            return None
        self._users.setdefault(record.id, set()).add(user)
        try:
            if record.id not in self._table:
                dialing = self._transport.dial(record.address)
                await self._runtime.within(self._detector.dial_timeout_s, dialing, record.address)
            if (neighbor := self._table.get(record.id)) is not None:
                neighbor.held_here = record.id in self._users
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
        if not users:
            self._users.pop(peer_id, None)
            if (neighbor := self._table.get(peer_id)) is not None and neighbor.held_here:
                neighbor.held_here = False
                neighbor.in_transit_until = self._runtime.now() + _CALL_TIMEOUT_S
                self._release_if_unneeded(neighbor)

    @property
    def _is_crowded(self) -> bool:
        """The links of the rule come first."""
        return 2 * len(self._table) > self._limits.max_links

    def _linked(self, neighbor: Neighbor) -> None:
        neighbor.held_here = neighbor.id in self._users
        if not neighbor.link.dialed and self._is_wide():
            neighbor.in_transit_until = neighbor.linked_at + _CALL_TIMEOUT_S

    def _asked(self, request: Forward) -> bytes:
        table = self._table
        if (neighbor := table.get(request.origin)) is None:
            raise Unavailable("the link has ended")
        admitted = sum(other.held_there for other in table.neighbors if other is not neighbor)
        if admitted >= self._limits.max_links // _ADMITTED_SHARE or self._is_crowded:
            raise Overloaded(f"{table.id} takes no more shortcuts")
        if request.payload == _RELAY:
            relayed = [n for n in self._relayed if n.held_there and table.holds(n)]
            if len(relayed) >= max(_MIN_RELAYED, 1.5 * sqrt(self._size())):
                raise Overloaded(f"{table.id} relays for enough others")
            self._relayed = [*relayed, neighbor]
        neighbor.held_there = True
        return b""
