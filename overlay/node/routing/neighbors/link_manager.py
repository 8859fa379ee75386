"""Puts links into the table and takes them out, and hands each frame to the part that wants it.

There is at most one link to a peer. When two peers dial each other at once, both keep the link
that the lower id dialled. A direct link always takes the place of an indirect one.

Access links (see `reach`) have handlers and listeners of their own, so that nothing which
keeps the topology ever hears of one.
"""

import logging
from collections.abc import Callable
from typing import Any, Literal, TypeVar

from msgspec import Struct

from overlay.core.messages import DUPLICATE_IDS, DuplicateId, Frame, Goodbye, Hello, Moved
from overlay.node.ports import Link, Receiver
from overlay.node.routing.neighbors.table import RESPONSIVE, Neighbor, Table
from overlay.node.runtime import Runtime

F = TypeVar("F", bound=Frame)

CloseReason = Literal["broke", "evicted", "left", "released", "replaced"]

_CLOSING_S = 1.0
"""A link that ends this soon after it was released has been closed for that, and has not failed."""

log = logging.getLogger("overlay.node")


class LinkManager:
    def __init__(self, runtime: Runtime, table: Table) -> None:
        self.now = runtime.now
        self._table = table
        self._limits = runtime.limits
        self.handlers: dict[type, Callable[[Neighbor, Any], None]] = {}
        self.linked: list[Callable[[Neighbor], None]] = []
        self.unlinked: list[Callable[[Neighbor, CloseReason], object]] = []
        self.health_changed: list[Callable[[Neighbor], None]] = []
        """Listeners of these three update their own state, and depend on no order."""
        self._access_handlers: dict[type, Callable[[Neighbor, Any], None]] = {}
        self.access_changed: list[Callable[[Neighbor, CloseReason | None], None]] = []
        """Called when an access link opens, changes its health or, with a reason, ends."""
        self.impaired: list[Callable[[Neighbor], None]] = []
        """Called after all of those, when a neighbour is gone or has become slower to answer."""
        self.heard: Callable[[Neighbor, Frame | None], None]
        """Tells the failure detector of a frame that it waits for, or with None of a part."""
        self.greeting: Callable[[], Hello | None]
        """What this peer would say on a new link now; see `Host`."""
        self.on(Goodbye, lambda neighbor, _: self.drop(neighbor, "left"))

    def on(self, kind: type[F], handler: Callable[[Neighbor, F], None]) -> None:
        self.handlers[kind] = handler

    def on_access(self, kind: type[F], handler: Callable[[Neighbor, F], None]) -> None:
        self._access_handlers[kind] = handler

    def attach_access(self, link: Link, theirs: Hello) -> Receiver:
        access, neighbor = self._table.access, Neighbor(link, theirs, self.now(), is_access=True)
        old, access[neighbor.id] = access.get(neighbor.id), neighbor
        if old is not None:
            old.link.close()
            self._announce_close(old, "replaced")
        for listener in self.access_changed:
            listener(neighbor, None)
        return _LinkEnd(self, neighbor, self._access_handlers)

    def attach(
        self, link: Link, theirs: Hello, ours: Hello, via: Neighbor | None = None
    ) -> Receiver | None:
        """Put a link into the table, or decline it. `via` is the relay of an indirect one."""
        table = self._table
        neighbor = Neighbor(link, theirs, self.now())
        neighbor.via = via
        old = table.get(neighbor.id)
        if old is None and len(table) >= self._limits.max_links:
            log.warning("declined a link: already at the limit of %d", len(table))
            return None
        if old is not None:
            crossed = old.incarnation == neighbor.incarnation and old.link.dialed != link.dialed
            are_direct = old.via is None and via is None
            if crossed and are_direct and old.link.dialed == (table.id < neighbor.id):
                return None
            if old.incarnation != neighbor.incarnation:
                _report_duplicate(old, neighbor)
            table.remove(old)
            old.link.close()
        table.add(neighbor)
        if ours.record != table.own.record:
            link.send(Moved(table.own.record))
        if old is not None:
            self._announce_close(old, "replaced")
        for listener in self.linked:
            listener(neighbor)
        return _LinkEnd(self, neighbor, self.handlers)

    def drop(self, neighbor: Neighbor, why: CloseReason) -> None:
        if self._table.holds(neighbor):
            if neighbor.is_access:
                del self._table.access[neighbor.id]
            else:
                self._table.remove(neighbor)
            neighbor.link.close()
            self._announce_close(neighbor, why)

    def _announce_close(self, neighbor: Neighbor, why: CloseReason) -> None:
        log.debug("link from %s to %s ended: %s", self._table.id, neighbor.id, why)
        for listener in self.access_changed if neighbor.is_access else self.unlinked:
            listener(neighbor, why)
        self._announce_impaired(neighbor)

    def _announce_impaired(self, neighbor: Neighbor) -> None:
        for listener in self.impaired:
            listener(neighbor)

    def set_health(self, neighbor: Neighbor, health: int) -> None:
        if neighbor.is_access:
            neighbor.health = health
            for access_listener in self.access_changed:
                access_listener(neighbor, None)
        else:
            self._table.set_health(neighbor, health)
            for listener in self.health_changed:
                listener(neighbor)
        if health != RESPONSIVE:
            self._announce_impaired(neighbor)

    def close_all(self) -> None:
        """Close every link, without waking any upkeep."""
        for neighbor in self._table.neighbors[::-1]:
            self._table.remove(neighbor)
            neighbor.link.close()
        while self._table.access:
            self._table.access.popitem()[1].link.close()


def _report_duplicate(old: Neighbor, new: Neighbor) -> None:
    """Tell two runs of one id of each other, in case the old one has not ended."""
    for one, other in ((old, new), (new, old)):
        if DUPLICATE_IDS in one.features and one.record.address != other.record.address:
            one.link.send(DuplicateId(other.record.address))


class _LinkEnd(Struct, eq=False):
    links: LinkManager
    neighbor: Neighbor
    handlers: dict[type, Callable[[Neighbor, Any], None]]

    def frame_received(self, frame: Frame) -> None:
        self.neighbor.heard_at = self.links.now()
        if self.neighbor.heartbeat.probed_at is not None:
            self.links.heard(self.neighbor, frame)
        if (handler := self.handlers.get(type(frame))) is not None:
            handler(self.neighbor, frame)

    def bytes_received(self) -> None:
        self.neighbor.heard_at = self.links.now()
        self.links.heard(self.neighbor, None)

    def link_lost(self) -> None:
        neighbor = self.neighbor
        expected_until = neighbor.released_at + neighbor.heartbeat.round_trip_s + _CLOSING_S
        self.links.drop(neighbor, "released" if self.links.now() < expected_until else "broke")
