"""The links of a topology that is a class: opened when needed, and closed when idle."""

import asyncio
from collections.abc import Callable, Iterable

from msgspec.structs import replace

from overlay.core.errors import OverlayError, ProtocolError, Unreachable
from overlay.core.messages import Moved, Release
from overlay.core.records import PeerRecord
from overlay.node.routing.neighbors.link_manager import CloseReason
from overlay.node.routing.neighbors.table import SILENT, Neighbor
from overlay.node.routing.substrate import Substrate

_SWEEP_EVERY_S = 10.0
_LEAST_IDLE_S = 60.0
"""Two heartbeats. So a link that the other end keeps never seems idle."""


class Links:
    def __init__(self, base: Substrate, idle_s: float | None) -> None:
        """With `idle_s` None, every link is kept."""
        self._runtime, self._table, self._links = base.runtime, base.table, base.links
        self._dials, self._router = base.dials, base.router
        self.linked: Callable[[PeerRecord], None]
        self.lost: Callable[[PeerRecord], None]
        self._kept: dict[str, PeerRecord] = {}
        self._answering: dict[str, None] = {}
        self._opening: dict[str, asyncio.Task[None]] = {}
        base.links.linked.append(self._health_changed)
        base.links.health_changed.append(self._health_changed)
        base.links.unlinked.append(self._unlinked)
        base.links.on(Moved, self._moved)
        if idle_s is not None:
            self._idle_s = max(_LEAST_IDLE_S, idle_s)
            self._ticker = base.runtime.ticker(self._sweep, _SWEEP_EVERY_S)
            self._ticker.arm()
            base.detector.is_watched = lambda neighbor: neighbor.id in self._kept
            base.links.on(Release, lambda neighbor, _: base.links.drop(neighbor, "released"))

    @property
    def settled(self) -> bool:
        return not self._opening

    def keep(self, peers: Iterable[PeerRecord]) -> None:
        self._kept = {peer.id: peer for peer in peers if peer.id != self._table.id}
        self._open_missing()

    def open(self, peer: PeerRecord) -> "asyncio.Task[None]":
        """Dial a peer, unless that is under way. The table tells how it went."""
        if peer.id not in self._opening:
            self._opening[peer.id] = self._runtime.spawn(self._open(peer))
        return self._opening[peer.id]

    async def require(self, peer: PeerRecord) -> None:
        """Return once there is a link to the peer. Raises `Unreachable`."""
        if peer.id != self._table.id and peer.id not in self._table:
            await asyncio.shield(self.open(peer))
            if peer.id not in self._table:
                raise Unreachable(f"{peer.id} cannot be reached at {peer.address}")

    def move(self, r: float, theta: float) -> None:
        table = self._table
        table.move_self(replace(table.own.record, r=r, theta=theta, disc_radius=r))
        for neighbor in table.neighbors:
            neighbor.link.send(Moved(table.own.record))

    async def _open(self, peer: PeerRecord) -> None:
        try:
            await self._dials.start(peer.address)
        except OverlayError:
            pass
        finally:
            del self._opening[peer.id]
        if peer.id not in self._table:
            self.lost(peer)
        self._router.retry_waiting()

    def _open_missing(self) -> None:
        for peer in self._kept.values():
            if peer.id not in self._table:
                self.open(peer)

    def _health_changed(self, neighbor: Neighbor) -> None:
        if neighbor.health == SILENT:
            self._note_loss(neighbor)
        elif neighbor.id not in self._answering:
            self._answering[neighbor.id] = None
            self.linked(neighbor.record)

    def _unlinked(self, neighbor: Neighbor, why: CloseReason) -> None:
        successor = self._table.get(neighbor.id)
        if why == "released":
            self._answering.pop(neighbor.id, None)
            self._open_missing()
        elif successor is None or successor.incarnation != neighbor.incarnation:
            self._note_loss(neighbor)

    def _note_loss(self, neighbor: Neighbor) -> None:
        if neighbor.id in self._answering:
            del self._answering[neighbor.id]
            self.lost(neighbor.record)

    def _moved(self, neighbor: Neighbor, frame: Moved) -> None:
        if frame.record.id != neighbor.id:
            raise ProtocolError("a neighbour has announced another peer's move")
        self._table.move(neighbor, frame.record)

    def _sweep(self) -> None:
        self._ticker.arm()
        since = self._runtime.now() - self._idle_s
        idle = [n for n in self._table.neighbors if n.heard_at < since and n.id not in self._kept]
        for neighbor in idle:
            neighbor.link.send(Release([]))
            self._links.drop(neighbor, "released")
        self._open_missing()
