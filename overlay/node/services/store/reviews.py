"""How a peer that joins, or is left with keys that are not its own, gets their owners to act.

Keys and views are moved only by their coordinator. Any other peer sends it a `Review`, which tells
it the views that the sender knows, and is answered when the work is done or after a moment.
"""

import asyncio
from collections.abc import Callable

from overlay.core.arcs import WHOLE, Arcs, difference, includes, intersection, union
from overlay.core.bounds import Backoff
from overlay.core.errors import OverlayError, Timeout, Unavailable, Unsupported
from overlay.core.messages import Forward, encode
from overlay.core.views import MAX_PIECES, REVIEW, REVIEWED, Progress, Review, Reviewed, clipped
from overlay.node.routing.interface import Routing
from overlay.node.runtime import Runtime
from overlay.node.services.store.elections import Elections
from overlay.node.services.store.index import Index
from overlay.node.services.store.placement import Placement
from overlay.node.services.store.reconfiguration import Reconfiguration
from overlay.node.services.store.term import CHANGING, ids_of
from overlay.node.services.store.view_record import ViewRecord

_POLL_S = 0.01
_ANSWER_WITHIN_S = 0.5
_TIMEOUT_S = 2.0
_MAX_TIMEOUT_S = 120.0
_MAX_FRUITLESS_S = 5.0
_OFFER_AFTER_S = 1.0
_OFFER_VOTES_EVERY_S = 1200.0
_MAX_RETRY_S = 30.0
_UNDER_WAY = "working", "retrying"


class Reviews:
    def __init__(
        self,
        runtime: Runtime,
        routing: Routing,
        placement: Placement,
        record: ViewRecord,
        index: Index,
        elections: Elections,
        reconfiguration: Reconfiguration,
    ) -> None:
        self._runtime = runtime
        self._routing = routing
        self._placement = placement
        self._record = record
        self._index = index
        self._elections = elections
        self._reconfiguration = reconfiguration
        self.unsupported: Callable[[], None] = lambda: None
        """Called when keys were offered to an owner that keeps no views."""
        self.legacy_history: Callable[[], Arcs] = list
        """Is offered like foreign keys, so that an owner with views replaces it."""
        self._alarm = runtime.alarm(self._start_offering)
        self._votes_alarm = runtime.alarm(self._offer_votes)
        self._is_started = self._is_offering = False
        self._backoff = Backoff(_OFFER_AFTER_S, _MAX_RETRY_S, factor=1.5)
        self._timeout = Backoff(_TIMEOUT_S, _MAX_TIMEOUT_S)
        placement.changed.append(self.offer_soon)
        routing.serve("review", self._asked)

    @property
    def settled(self) -> bool:
        is_due = self._is_offering or (self._alarm.is_set and bool(self._foreign_keys))
        return not is_due or self._backoff.pause_s > 4 * _OFFER_AFTER_S

    async def join(self) -> None:
        """Return once this peer is a replica where it should be, or that has to wait.

        Whoever restarts peers one by one waits for each to be ready, and must lose no key by that.
        """
        runtime, placement, reconfiguration = self._runtime, self._placement, self._reconfiguration
        done = {placement.own_id}
        fruitful_at = runtime.now()
        while runtime.now() - fruitful_at < _MAX_FRUITLESS_S:
            # The two next to it tell whether there is anything to wait for.
            is_thorough = len(done) > 1 and reconfiguration.is_urgent
            due = ids_of(placement.wanted) if is_thorough else placement.adjacent
            asked = [i for i in due if i not in done and not placement.is_silent(i)]
            arcs = placement.layout.replicated
            reports = await asyncio.gather(*(self._ask(peer_id, arcs) for peer_id in asked))
            progress = [_progress_of(report) for report in reports]
            done.update(i for i, p in zip(asked, progress, strict=True) if p not in _UNDER_WAY)
            reconfiguration.start()
            progress.append(await self._await_progress())
            if "working" in progress or (len(done) > 1 and reconfiguration.is_urgent > is_thorough):
                fruitful_at = runtime.now()
            elif "retrying" not in progress:
                break
            await runtime.sleep(_POLL_S)
        self._is_started = True
        self._votes_alarm.set(runtime.jitter(_OFFER_VOTES_EVERY_S))
        self.offer_soon()

    async def offer(self, arcs: Arcs) -> list[Progress]:
        """Have the owner of each of these positions review them. Returns how far each has come."""
        reports = await asyncio.gather(*(self._offer_span(*span) for span in arcs))
        return [progress for each in reports for progress in each]

    async def offer_votes_to(self, position: int) -> Arcs:
        """Learn from a position's owner which of this peer's votes are over. Returns its arcs."""
        votes = difference(self._record.naming_me(), self._placement.layout.replicated)
        report = await self._ask(position, votes)
        if isinstance(report, OverlayError):
            raise report
        if not includes(report.owned, position):
            raise Unavailable(CHANGING)
        return report.owned

    def offer_soon(self) -> None:
        if self._is_started and (self._index.items or self.legacy_history()):
            self._backoff.reset()
            self._alarm.set(_OFFER_AFTER_S)

    def note_accepted(self, arcs: Arcs) -> None:
        """Plan to offer the keys there if they are far off, as a leaver's may be."""
        if self._is_started and difference(arcs, self._placement.layout.replicated):
            self._alarm.set(self._backoff.pause_s)

    async def _offer_span(self, first: int, last: int) -> list[Progress]:
        middle = (first + last) // 2
        # While many peers leave, a position may have no sure owner, but a neighbour can be reached.
        nearby = self._placement.owner_in_ring(middle) if self._placement.is_leaving else None
        report = await self._ask(nearby or middle, [(first, last)])
        if isinstance(report, Unsupported) and self._placement.is_leaving:
            return ["stuck"]
        if isinstance(report, OverlayError) or not includes(report.owned, middle):
            return ["retrying"]
        return [report.progress, *await self.offer(difference([(first, last)], report.owned))]

    async def _ask(self, target: int | str, arcs: Arcs) -> Reviewed | OverlayError:
        record, is_leaving = self._record, self._placement.is_leaving
        has_history = bool(intersection(union(self.legacy_history(), []), arcs))
        holds_keys = not is_leaving and (has_history or self._index.holds_any(arcs))
        review = encode(Review(arcs, record.known(arcs)[:MAX_PIECES], holds_keys))
        try:
            report = REVIEWED.decode(
                await self._routing.call(target, "review", review, self._timeout.pause_s)
            )
            # A view that is being installed may yet fail, and then a leaver would still be needed.
            if report.progress in ("done", "standing in") or not is_leaving:
                record.learn(report.pieces)
        except OverlayError as error:
            if isinstance(error, Unsupported) and isinstance(target, int):
                self.unsupported()
            elif isinstance(error, Timeout) and self._timeout.pause_s < _MAX_TIMEOUT_S:
                self._timeout.next_s()  # The answer may be stuck behind the very keys.
                return Reviewed("working", arcs, [], False)
            return error
        if report.holds_keys and isinstance(target, str):
            self._elections.note_use()
        return Reviewed(report.progress, union(report.owned, []), [], report.holds_keys)

    async def _asked(self, request: Forward) -> bytes:
        review, layout, elections = (
            REVIEW.decode(request.payload),
            self._placement.layout,
            self._elections,
        )
        if layout.is_mixed and request.aim == "key":
            raise Unsupported(f"{self._record.member.id} has a replica of an earlier release")
        arcs = union(review.spans, [])
        if ours := intersection(arcs, layout.owned):
            if elections.missing:
                self._record.learn(clipped(review.pieces, ours))
                elections.hurry(request.origin if review.pieces or review.holds_keys else None)
            if review.holds_keys and request.origin != self._record.member.id:
                elections.note_use()
                for term in elections.terms if request.aim == "key" else ():
                    term.note_behind(request.origin)
        progress, layout = await self._await_progress(), self._placement.layout
        if progress == "done" and intersection(arcs, difference(layout.served, layout.owned)):
            progress = "standing in"
        pieces, holds_keys = self._record.known(arcs), self._index.holds_any(arcs)
        return encode(Reviewed(progress, layout.served, pieces, holds_keys))

    async def _await_progress(self) -> Progress:
        runtime, reconfiguration = self._runtime, self._reconfiguration
        deadline = runtime.now() + _ANSWER_WITHIN_S
        reconfiguration.hurry()
        while reconfiguration.progress == "working" and runtime.now() < deadline:
            await runtime.sleep(_POLL_S)
        return reconfiguration.progress

    @property
    def _foreign_keys(self) -> Arcs:
        """Where this peer holds keys that are not its to hold."""
        arcs: Arcs = []
        for span in difference(WHOLE, self._placement.layout.replicated):
            if positions := [item.position for item in self._index.within(span)]:
                arcs = union(arcs, [(min(positions), max(positions))])
        return arcs

    def _offer_votes(self) -> None:
        """Tell far owners of the views that name this peer, in case they have not found them."""
        self._votes_alarm.set(self._runtime.jitter(_OFFER_VOTES_EVERY_S))
        if arcs := difference(self._record.naming_me(), self._placement.layout.spanned):
            self._runtime.spawn(self.offer(arcs))

    def _start_offering(self) -> None:
        placement = self._placement
        if self._is_offering or not placement.ring_is_ready():
            self._alarm.set(_OFFER_AFTER_S)
        elif not placement.is_leaving and (arcs := self._foreign_keys + self.legacy_history()):
            self._is_offering = True
            self._runtime.spawn(self._offer_keys(arcs))

    async def _offer_keys(self, arcs: Arcs) -> None:
        try:
            await self.offer(arcs)
        finally:
            self._is_offering = False
        if self._foreign_keys or self.legacy_history():
            self._backoff.next_s()
            self._alarm.set(self._runtime.jitter(self._backoff.pause_s))


def _progress_of(report: Reviewed | OverlayError) -> Progress:
    if isinstance(report, OverlayError):
        return "done" if isinstance(report, Unsupported) else "retrying"
    return report.progress
