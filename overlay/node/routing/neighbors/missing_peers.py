"""The members of the ring that this peer has lost touch with, but does not know to be dead.

Silence does not say which side is at fault: this peer may be the one that slept, lags or is cut
off. So a member that was lost without a goodbye counts as missing until `GO_ON_ALONE_S` have
passed, or until a dial finds its port closed and no other peer reaches it either. Meanwhile the
store does not go on without it.
"""

import asyncio
import logging
from collections.abc import Callable, Iterable
from math import inf

from overlay.core.arcs import replicas_of
from overlay.core.bounds import Backoff, BoundedDict
from overlay.core.errors import HostUnreachable, Timeout
from overlay.core.records import PeerRecord
from overlay.core.ring import position_of_id, separation
from overlay.node.routing.neighbors.detours import Detours
from overlay.node.routing.neighbors.dials import Dials
from overlay.node.routing.neighbors.failure_detector import FailureDetector
from overlay.node.routing.neighbors.link_manager import CloseReason, LinkManager
from overlay.node.routing.neighbors.table import SILENT, Neighbor, Table
from overlay.node.routing.neighbors.ticks import TICK_S
from overlay.node.runtime import Runtime

GO_ON_ALONE_S = 20.0
"""Counted in ticks, so time for which this peer was not running is not part of it."""

_MAX_MISSING = 32
_MAX_GONE = 256
_HEAD_START_S = 0.8
"""How long the dial of a new peer has before others are asked, so that a join asks nobody."""
_SEEK_AGAIN_S = 1.5

log = logging.getLogger("overlay.node")


class MissingPeers:
    def __init__(
        self,
        runtime: Runtime,
        dials: Dials,
        table: Table,
        links: LinkManager,
        detector: FailureDetector,
        detours: Detours,
    ) -> None:
        self._runtime = runtime
        self._dials = dials
        self._table = table
        self._detector = detector
        self.seek = detours.seek
        self.gave_up: list[Callable[[], None]] = []
        """Called when it stops waiting for peers that were a majority of some key's replicas."""
        self._gone = BoundedDict[str, bool](_MAX_GONE)
        """The peers whose process has ended, and whether they said goodbye."""
        self._seeking = runtime.alarm(self._seek_again)
        self._backoff = Backoff(_SEEK_AGAIN_S, inf)
        self._lost: dict[str, PeerRecord] = {}
        self._waited_s: dict[str, float] = {}
        self._dialing: dict[str, None] = {}
        """Peers that would be in the ring, and have not answered a dial yet."""
        self._probing: set[str] = set()
        self._cut_off_s: float | None = None
        links.linked.append(self._linked)
        links.unlinked.append(self._unlinked)
        links.health_changed.append(self._health_changed)
        detector.ticked.append(self._tick)

    def __bool__(self) -> bool:
        return bool(self._lost or self._dialing)

    @property
    def is_cut_off(self) -> bool:
        """Whether this peer is waiting for a majority of some key's replicas."""
        return bool(self._lost) and self._lacks_a_majority()

    @property
    def has_lost_one(self) -> bool:
        return bool(self._lost)

    def replicas_of(self, position: int, present: Iterable[str]) -> list[str]:
        """Who would hold a key if every missing peer were back."""
        return replicas_of(position, sorted({*present, *self._lost, *self._dialing}))

    def is_refused(self, peer_id: str) -> bool:
        """Whether the peer's process is known to be gone, as against merely silent.

        It has said goodbye, or it belongs in the ring, its port has refused the last dial, and no
        other peer could reach it. A new link to it ends that.
        """
        return peer_id in self._gone

    async def dial(self, record: PeerRecord, timeout_s: float) -> str:
        """Link to whoever is at the record's address, and learn from the outcome.

        A member of the ring that cannot be dialled is linked through another peer, if possible.
        The result is that of the dial even so.
        """
        if self._table.ring_spans(position_of_id(record.id)):
            self._dialing[record.id] = None
        try:
            return await self._reach(record, timeout_s)
        finally:
            self._dialing.pop(record.id, None)

    async def _reach(self, record: PeerRecord, timeout_s: float) -> str:
        table = self._table
        dial = self._dials.start(record.address, timeout_s)
        if record.id not in self._lost:
            await self._runtime.first([dial], _HEAD_START_S + self._detector.slack_s)
        is_wanted = record.id not in table and table.ring_spans(position_of_id(record.id))
        has_left = dial.done() and self._gone.get(record.id, False)
        if is_wanted and not has_left:
            await asyncio.wait([self.seek(record, dial)])
        await asyncio.wait([dial])
        if record.id in table:
            return dial.result()
        error = dial.exception()
        if isinstance(error, Timeout | HostUnreachable):
            if not self._gone.get(record.id):
                self._gone.pop(record.id, None)
        elif error is not None or dial.result() != record.id:
            self._note_dead(record, is_sure=is_wanted)
        return dial.result()

    def _note_dead(self, record: PeerRecord, is_sure: bool) -> None:
        lost = self._lost.get(record.id)
        if lost is not None and lost.address != record.address:
            return
        if lost is not None:
            self._forget(record.id)
        if is_sure:
            self._gone[record.id] = self._gone.get(record.id, False)

    def _forget(self, peer_id: str) -> None:
        del self._lost[peer_id], self._waited_s[peer_id]

    def _linked(self, neighbor: Neighbor) -> None:
        self._dialing.pop(neighbor.id, None)
        self._gone.pop(neighbor.id, None)
        if self._lost:
            self._seek_soon()
        if neighbor.id in self._lost:
            self._forget(neighbor.id)
            if self._cut_off_s is not None:
                self._cut_off_s = 0.0  # the way is slow, not cut

    def _unlinked(self, neighbor: Neighbor, why: CloseReason) -> None:
        if why == "left":
            self._gone[neighbor.id] = True
        elif why in ("broke", "evicted") and self._table.ring_spans(neighbor.position):
            self._lost[neighbor.id], self._waited_s[neighbor.id] = neighbor.record, 0.0
            if len(self._lost) > _MAX_MISSING:
                self._forget(max(self._lost, key=self._remoteness))

    def _remoteness(self, peer_id: str) -> int:
        return separation(position_of_id(peer_id), self._table.position)

    def _seek_again(self) -> None:
        """Ask for the silent and the lost once more: a relay may have turned up meanwhile."""
        silent = [n.record for n in self._table.ring if n.health == SILENT]
        pause_s = self._backoff.next_s()
        for record in (*silent, *self._lost.values()):
            if self._table.ring_spans(position_of_id(record.id)):
                self.seek(record)
                self._seeking.set(pause_s)

    def _seek_soon(self) -> None:
        self._backoff.reset()
        self._seeking.set(self._backoff.next_s())

    def _health_changed(self, neighbor: Neighbor) -> None:
        if neighbor.health == SILENT and neighbor in self._table.ring:
            self._seek_soon()

    def _tick(self) -> bool:
        if self.is_cut_off:
            self._wait_for_majority()
            return True
        if self._cut_off_s is not None:
            self._cut_off_s = None
            log.info("%s is in touch with its replicas again", self._table.id)
        for peer_id in list(self._lost):
            self._waited_s[peer_id] += TICK_S
            if self._waited_s[peer_id] > GO_ON_ALONE_S:
                self._forget(peer_id)
        return bool(self._lost)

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
        for listener in self.gave_up:
            listener()
        self._cut_off_s = None
        self._lost.clear()
        self._waited_s.clear()
        self._dialing.clear()

    async def _probe(self, record: PeerRecord) -> None:
        """Dial with more patience than usual, so that a long delay is not taken for a cut."""
        try:
            await self._reach(record, GO_ON_ALONE_S)
        finally:
            self._probing.discard(record.id)
