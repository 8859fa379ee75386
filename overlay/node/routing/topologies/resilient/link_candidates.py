"""Turns hints about other peers into links, where the link rule asks for them."""

import asyncio
from collections.abc import Callable, Iterable
from math import inf

from msgspec import Struct

from overlay.core.bounds import BoundedDict
from overlay.core.errors import OverlayError, Timeout
from overlay.core.link_rule import Site, in_reach
from overlay.core.records import PeerRecord
from overlay.core.ring import CIRCLE, RING_SIDE, position_of_id, separation
from overlay.node.routing.neighbors.failure_detector import FailureDetector
from overlay.node.routing.neighbors.missing_peers import MissingPeers
from overlay.node.routing.neighbors.table import SILENT, Neighbor, Table
from overlay.node.runtime import Runtime

_MAX_DIALS = 16
_MAX_DIALS_WITH_OVERDUE = 32
_MAX_ACQUAINTANCES = 24
_MAX_SLOW = 32
_OVERDUE_S = 1.0
"""A dial that takes longer holds nothing up, unless others may yet reach the peer for us."""
_DOUBT_S = 1.0
_RETRY_AFTER_S = 3.0
"""A failed dial is repeated once. Until then, further hints about that peer are ignored."""


class _Candidate(Struct, eq=False):
    record: PeerRecord
    id: str
    position: int
    near: bool
    last_chance: bool = False
    dialing: bool = False
    at: float = -inf
    """When the dial in progress began, or when the next may begin."""
    search: asyncio.Task[None] | None = None
    """One that is waited for, although the dial has been put off."""


class LinkCandidates:
    def __init__(
        self,
        runtime: Runtime,
        table: Table,
        detector: FailureDetector,
        missing: MissingPeers,
        changed: Callable[[], None],
        failed: Callable[[int], None],
    ) -> None:
        self._runtime = runtime
        self._limits = runtime.limits
        self._detector = detector
        self._table = table
        self._missing = missing
        self._now = runtime.now
        self._review_soon = changed
        self._failed = failed
        self._candidates: dict[str, _Candidate] = {}
        self._acquaintances = BoundedDict[str, PeerRecord](_MAX_ACQUAINTANCES)
        """The latest hints that were of no use when they came."""
        self._slow = BoundedDict[str, None](_MAX_SLOW)
        """Peers whose dial has timed out, and that get twice as long from then on.

        This outlives the candidate, which is dropped when the peer's own dial reaches us. That
        dial may be just as late, and be given up a moment after we have accepted it.
        """
        self.hoped_for: list[_Candidate] = []
        """The candidates that are needed and are expected to answer soon."""
        self._wake = runtime.alarm(self._changed)
        self._stale = False
        self._ring: list[Neighbor] = []

    @property
    def expects_ring_member(self) -> bool:
        return any(self._table.ring_spans(candidate.position) for candidate in self.hoped_for)

    @property
    def awaits_core_member(self) -> bool:
        return any(c.near and c.record.in_core for c in self._candidates.values())

    def consider(self, hints: Iterable[PeerRecord], *, doubtful: bool = False) -> None:
        """Plan to dial those that are needed. `doubtful` ones come later, and hold nothing up."""
        table, candidates, acquaintances = self._table, self._candidates, self._acquaintances
        max_candidates = self._limits.max_links
        for record in hints:
            if table.get(record.id) is not None or record.id == table.id:
                continue
            known = candidates.get(record.id)
            if known is not None and known.record.address == record.address:
                # Of two versions of a record either may be stale; the link will tell.
                if not known.near and record != known.record and in_reach(table.own, Site(record)):
                    known.record, known.near = record, True
                    self._changed()
                continue
            near, position = in_reach(table.own, Site(record)), position_of_id(record.id)
            if (near or table.ring_spans(position)) and len(candidates) < max_candidates:
                candidates[record.id] = candidate = _Candidate(record, record.id, position, near)
                if doubtful:
                    self._put_off(candidate, _DOUBT_S)
                self._changed()
            elif not doubtful:
                acquaintances[record.id] = record

    def seek(self, peer_id: str) -> None:
        """Have others look for a doubtful peer at once, and wait for what they find."""
        if (candidate := self._candidates.get(peer_id)) is not None:
            candidate.search = self._missing.seek(candidate.record)
            self._changed()

    def recall(self) -> None:
        """Consider old hints again. If a whole side of the ring is gone, only they bridge it."""
        acquaintances = list(self._acquaintances.values())
        self._acquaintances.clear()
        self.consider(acquaintances)

    def review(self) -> None:
        """Look at the candidates again, since a search for one of them may have ended."""
        if self._candidates:
            self._changed()

    def _changed(self) -> None:
        self._stale = True
        self._review_soon()

    def moved(self) -> None:
        """Work out who is in reach of this peer's new radius."""
        self._stale = True
        for candidate in self._candidates.values():
            candidate.near = in_reach(self._table.own, Site(candidate.record))

    def advance(self) -> None:
        """Start the dials that are due, and forget the candidates that are not needed."""
        table, now = self._table, self._now()
        if not self._candidates:
            self.hoped_for = []
            return
        if not self._stale and self._ring is table.ring:
            return
        self._stale, self._ring = False, table.ring
        overdue_s = _OVERDUE_S + self._detector.slack_s
        candidates = [c for c in self._candidates.values() if table.get(c.id) is None]
        hopeful = [c for c in candidates if self._is_hopeful(c, now - overdue_s)]
        after, before = self._ring_if_linked(hopeful)
        needed = [
            c
            for c in candidates
            if c.near or not after < (c.position - table.position) % CIRCLE < before
        ]
        self.hoped_for = needed and [c for c in hopeful if c.near or c in needed]
        if not self.hoped_for:  # until then the others are kept in reserve for the ring
            candidates = needed + [c for c in candidates if c.dialing]
        self._candidates = {c.id: c for c in candidates}
        free = min(
            _MAX_DIALS - sum([c.dialing for c in hopeful]),
            _MAX_DIALS_WITH_OVERDUE - sum([c.dialing for c in candidates]),
        )
        wake_at = inf
        # The ring goes first: keys have no sure owner until it is whole.
        for candidate in needed if len(needed) <= free else sorted(needed, key=self._remoteness):
            if not candidate.dialing and candidate.at > now:
                wake_at = min(wake_at, candidate.at)
            elif not candidate.dialing and free > 0:
                free -= 1
                candidate.dialing, candidate.at = True, now
                self._runtime.spawn(self._dial(candidate))
            if candidate.dialing and now < candidate.at + overdue_s:
                wake_at = min(wake_at, candidate.at + overdue_s)
        if wake_at < inf:
            self._wake.set(wake_at - now + 0.002)

    def _is_hopeful(self, candidate: _Candidate, overdue_since: float) -> bool:
        if candidate.last_chance:
            return candidate.search is not None and not candidate.search.done()
        is_overdue = candidate.dialing and candidate.at <= overdue_since
        return not is_overdue or self._detector.is_sought(candidate.id)

    def _remoteness(self, candidate: _Candidate) -> int:
        return separation(candidate.position, self._table.position)

    def _ring_if_linked(self, hopeful: list[_Candidate]) -> tuple[int, int]:
        """How far clockwise the ring's two ends would lie if these candidates answered."""
        own = self._table.position
        offsets = [(n.position - own) % CIRCLE for n in self._table.ring if n.health != SILENT]
        offsets += [(candidate.position - own) % CIRCLE for candidate in hopeful]
        if len(offsets) < 2 * RING_SIDE:
            return 0, 0
        offsets.sort()
        return offsets[RING_SIDE - 1], offsets[-RING_SIDE]

    def _put_off(self, candidate: _Candidate, pause_s: float) -> None:
        pause_s += self._detector.slack_s
        candidate.at = self._now() + self._runtime.jitter(pause_s)
        candidate.last_chance = True

    async def _dial(self, candidate: _Candidate) -> None:
        try:
            timeout_s = (1 + (candidate.id in self._slow)) * self._detector.dial_timeout_s
            found = await self._missing.dial(candidate.record, timeout_s)
        except OverlayError as error:
            if isinstance(error, Timeout):
                self._slow[candidate.id] = None
            found = candidate.id
            self._failed(candidate.position)
        candidate.dialing = False
        if found == candidate.id and not candidate.last_chance:
            self._put_off(candidate, _RETRY_AFTER_S)
        elif self._candidates.get(candidate.id) is candidate:
            del self._candidates[candidate.id]
        self._changed()
