"""The members of the ring that this peer has lost touch with, but does not know to be dead.

Silence does not say which side is at fault: this peer may be the one that slept, lags or is cut
off. So a member that was lost without a goodbye goes on counting towards its keys' majorities, as
one that does not answer, until a dial finds its port closed or `GO_ON_ALONE_S` have passed.
"""

import logging
from collections.abc import Iterable

from overlay.core.arcs import replicas_of
from overlay.core.errors import HostUnreachable, OverlayError, Timeout
from overlay.core.records import PeerRecord
from overlay.core.ring import position_of_id, separation
from overlay.node.neighbors.failure_detector import TICK_S, FailureDetector
from overlay.node.neighbors.link_manager import CloseReason, LinkManager
from overlay.node.neighbors.table import SILENT, Neighbor, Table
from overlay.node.ports import Transport
from overlay.node.runtime import Runtime
from overlay.node.stats import Stats

GO_ON_ALONE_S = 20.0
"""Counted in ticks, so time for which this peer was not running is not part of it."""

_MAX_MISSING = 32

log = logging.getLogger("overlay.node")


class MissingPeers:
    def __init__(
        self,
        runtime: Runtime,
        transport: Transport,
        table: Table,
        links: LinkManager,
        detector: FailureDetector,
        stats: Stats,
    ) -> None:
        self._runtime = runtime
        self._transport = transport
        self._table = table
        self._stats = stats
        self._lost: dict[str, PeerRecord] = {}
        self._waited_s: dict[str, float] = {}
        self._dialing: dict[str, None] = {}
        """Peers that would be in the ring, and have not answered a dial yet."""
        self._probing: set[str] = set()
        self._cut_off_s: float | None = None
        links.linked.append(self._linked)
        links.unlinked.append(self._unlinked)
        detector.ticked.append(self._tick)

    def __bool__(self) -> bool:
        return bool(self._lost or self._dialing)

    @property
    def is_cut_off(self) -> bool:
        """Whether this peer is waiting for a majority of some key's replicas."""
        return bool(self._lost) and self._lacks_a_majority()

    @property
    def is_isolated(self) -> bool:
        """Whether this peer had neighbours, and now hears from none of them."""
        for neighbor in self._table.ring:
            if neighbor.health != SILENT:
                return False
        return bool(self._table.neighbors or self._lost)

    def replicas_of(self, position: int, present: Iterable[str]) -> list[str]:
        """Who would hold a key if every missing peer were back."""
        return replicas_of(position, sorted({*present, *self._lost, *self._dialing}))

    async def dial(self, record: PeerRecord, timeout_s: float) -> str:
        """Link to whoever is at the record's address, and learn from the outcome."""
        if self._table.ring_spans(position_of_id(record.id)):
            self._dialing[record.id] = None
        try:
            return await self._connect(record, timeout_s)
        finally:
            self._dialing.pop(record.id, None)

    async def _connect(self, record: PeerRecord, timeout_s: float) -> str:
        try:
            dialing = self._transport.dial(record.address)
            found = await self._runtime.within(timeout_s, dialing, record.address)
        except (Timeout, HostUnreachable):
            raise
        except OverlayError:
            self._note_dead(record)
            raise
        if found != record.id:
            self._note_dead(record)
        return found

    def _note_dead(self, record: PeerRecord) -> None:
        if (lost := self._lost.get(record.id)) is not None and lost.address == record.address:
            self._forget(record.id)

    def _forget(self, peer_id: str) -> None:
        del self._lost[peer_id], self._waited_s[peer_id]

    def _linked(self, neighbor: Neighbor) -> None:
        self._dialing.pop(neighbor.id, None)
        if neighbor.id in self._lost:
            self._forget(neighbor.id)
            if self._cut_off_s is not None:
                self._cut_off_s = 0.0  # the way is slow, not cut

    def _unlinked(self, neighbor: Neighbor, why: CloseReason) -> None:
        if why in ("broke", "evicted") and self._table.ring_spans(neighbor.position):
            self._lost[neighbor.id], self._waited_s[neighbor.id] = neighbor.record, 0.0
            if len(self._lost) > _MAX_MISSING:
                self._forget(max(self._lost, key=self._remoteness))

    def _remoteness(self, peer_id: str) -> int:
        return separation(position_of_id(peer_id), self._table.position)

    def _tick(self) -> None:
        if self.is_cut_off:
            self._wait_for_majority()
            return
        if self._cut_off_s is not None:
            self._cut_off_s = None
            log.info("%s is in touch with its replicas again", self._table.id)
        for peer_id in list(self._lost):
            self._waited_s[peer_id] += TICK_S
            if self._waited_s[peer_id] > GO_ON_ALONE_S:
                self._forget(peer_id)

    def _lacks_a_majority(self) -> bool:
        table = self._table
        present = [table.id, *(neighbor.id for neighbor in table.ring)]
        everyone = sorted([*present, *self._lost])
        for peer_id in (table.id, *self._lost):
            holders = replicas_of(position_of_id(peer_id), everyone)
            if 2 * sum(holder in self._lost for holder in holders) >= len(holders):
                return True
        return False

    def _wait_for_majority(self) -> None:
        self._cut_off_s = 0.0 if self._cut_off_s is None else self._cut_off_s + TICK_S
        if self._cut_off_s < GO_ON_ALONE_S:
            for record in self._lost.values():
                if record.id not in self._probing:
                    self._probing.add(record.id)
                    self._runtime.spawn(self._probe(record))
            return
        log.warning(
            "%s has not heard from %d of its neighbours for %g s, and goes on without them; if "
            "they are running, the network is partitioned and its sides will not see each "
            "other's writes",
            self._table.id,
            len(self._lost),
            GO_ON_ALONE_S,
        )
        self._stats.partitions += 1
        self._cut_off_s = None
        self._lost.clear()
        self._waited_s.clear()
        self._dialing.clear()

    async def _probe(self, record: PeerRecord) -> None:
        """With more patience than an ordinary dial, so that a long delay is not taken for a cut."""
        try:
            await self._connect(record, GO_ON_ALONE_S)
        finally:
            self._probing.discard(record.id)
