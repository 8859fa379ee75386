"""Puts links into the table and takes them out, and hands each frame to the part that wants it.

There is at most one link to a peer. When two peers dial each other at once, both keep the link
that the lower id dialled.
"""

import logging
from collections.abc import Callable
from typing import Any, Literal, TypeVar

from overlay.core.limits import Limits
from overlay.core.messages import DUPLICATE_IDS, DuplicateId, Frame, Goodbye, Hello, Moved
from overlay.node.ports import Link, Receiver
from overlay.node.runtime import Runtime
from overlay.node.table import Neighbor, Table

F = TypeVar("F", bound=Frame)

Parting = Literal["broke", "evicted", "left", "released", "replaced"]

log = logging.getLogger("overlay.node")


class Switchboard:
    def __init__(self, runtime: Runtime, table: Table, limits: Limits) -> None:
        self.now = runtime.now
        self._table = table
        self._limits = limits
        self.handlers: dict[type, Callable[[Neighbor, Any], None]] = {}
        self.linked: list[Callable[[Neighbor], None]] = []
        self.unlinked: list[Callable[[Neighbor, Parting], object]] = []
        self.health_changed: list[Callable[[Neighbor], None]] = []
        self.answered: Callable[[Neighbor], None] = lambda neighbor: None
        """Called at the first frame from a neighbour that was being probed."""
        self.receiving: Callable[[Neighbor], None] = lambda neighbor: None
        """Called whenever a part of a message has arrived from a neighbour."""
        self.on(Goodbye, lambda neighbor, _: self.drop(neighbor, "left"))

    def on(self, kind: type[F], handler: Callable[[Neighbor, F], None]) -> None:
        self.handlers[kind] = handler

    def attach(self, link: Link, theirs: Hello, ours: Hello) -> Receiver | None:
        table = self._table
        neighbor = Neighbor(link, theirs, self.now())
        old = table.get(neighbor.id)
        if old is None and len(table) >= self._limits.max_links:
            log.warning("declined a link: already at the limit of %d", len(table))
            return None
        if old is not None:
            crossed = old.incarnation == neighbor.incarnation and old.link.dialed != link.dialed
            if crossed and old.link.dialed == (table.id < neighbor.id):
                return None
            if old.incarnation != neighbor.incarnation:
                _report_duplicate(old, neighbor)
            table.remove(old)
            old.link.close()
        table.add(neighbor)
        if ours.record != table.own.record:
            link.send(Moved(table.own.record))
        if old is not None:
            self._announce_parting(old, "replaced")
        for listener in self.linked:
            listener(neighbor)
        return _LinkEnd(self, neighbor)

    def drop(self, neighbor: Neighbor, why: Parting) -> None:
        if self._table.holds(neighbor):
            self._table.remove(neighbor)
            neighbor.link.close()
            self._announce_parting(neighbor, why)

    def _announce_parting(self, neighbor: Neighbor, why: Parting) -> None:
        log.debug("link from %s to %s ended: %s", self._table.id, neighbor.id, why)
        for listener in self.unlinked:
            listener(neighbor, why)

    def set_health(self, neighbor: Neighbor, health: int) -> None:
        self._table.set_health(neighbor, health)
        for listener in self.health_changed:
            listener(neighbor)

    def hang_up(self) -> None:
        """Close every link, without waking any upkeep."""
        for neighbor in self._table.neighbors[::-1]:
            self._table.remove(neighbor)
            neighbor.link.close()


def _report_duplicate(old: Neighbor, new: Neighbor) -> None:
    """Most likely the peer has restarted. If both ends still run, they must hear of each other."""
    for one, other in ((old, new), (new, old)):
        if DUPLICATE_IDS in one.features and one.record.address != other.record.address:
            one.link.send(DuplicateId(other.record.address))


class _LinkEnd:
    __slots__ = ("_board", "_neighbor")

    def __init__(self, board: Switchboard, neighbor: Neighbor) -> None:
        self._board = board
        self._neighbor = neighbor

    def frame_received(self, frame: Frame) -> None:
        board, neighbor = self._board, self._neighbor
        neighbor.heard_at = board.now()
        if neighbor.probed_at is not None:
            board.answered(neighbor)
        handler = board.handlers.get(type(frame))
        if handler is not None:
            handler(neighbor, frame)

    def bytes_received(self) -> None:
        board, neighbor = self._board, self._neighbor
        neighbor.heard_at = board.now()
        if neighbor.probed_at is not None:
            board.answered(neighbor)
        board.receiving(neighbor)

    def link_lost(self) -> None:
        self._board.drop(self._neighbor, "broke")
