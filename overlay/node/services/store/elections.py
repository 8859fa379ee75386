"""Makes this peer the coordinator of the positions that it serves, by the first phase of Paxos.

It needs promises from a quorum of the latest view that it can find, and then has a quorum accept
that view under its own ballot. Where there is no quorum it keeps trying, unless `GoingOn` allows it
to begin a new lineage with the replicas that are left.
"""

import asyncio
from collections.abc import Callable
from math import inf

from overlay.core.arcs import WHOLE, Arcs, difference, includes
from overlay.core.bounds import Backoff, BoundedDict
from overlay.core.errors import OverlayError, StorageError
from overlay.core.views import (
    MAX_MEMBERS,
    PROMISE,
    TIE_BITS,
    Claim,
    Member,
    Piece,
    Promise,
    View,
    coalesced,
)
from overlay.node.runtime import Runtime, Signal
from overlay.node.services.store.findings import Finding, findings
from overlay.node.services.store.going_on import GoingOn
from overlay.node.services.store.placement import Placement
from overlay.node.services.store.poll import Poll, Polls
from overlay.node.services.store.reconciliation import Reconciliation
from overlay.node.services.store.term import CHANGING, TOO_FEW, Term, ids_of
from overlay.node.services.store.view_record import ViewRecord

_INSTANT_S = 0.001
_RETRY_S = 0.05
_MAX_RETRY_S = 1.0
_MAX_IDLE_RETRY_S = 20.0
_IDLE_AFTER_S = 60.0
"""After this long without a quorum, it tries often only while requests are waiting."""
_NEWS_S = 0.25
_MAX_PIECES = 128
_MAX_WITNESSES = 32
_ALL_NEW = "its replicas are all new"


class Elections:
    def __init__(
        self,
        runtime: Runtime,
        polls: Polls,
        placement: Placement,
        record: ViewRecord,
        reconciliation: Reconciliation,
        going_on: GoingOn,
        tie_breaker: int,
    ) -> None:
        self._runtime = runtime
        self._wall_clock = runtime.wall_clock
        self._polls = polls
        self._placement = placement
        self._record = record
        self._reconciliation = reconciliation
        self._going_on = going_on
        self._tie_breaker = tie_breaker % (1 << TIE_BITS)
        self.terms: list[Term] = []
        self.changed: list[Callable[[], None]] = []
        """Called when a term begins, ends or needs attention, and when an election fails."""
        self.is_in_use = False
        """Whether keys near here have been stored or asked for. Until then, a stale view may do."""
        self.obstacle = TOO_FEW
        self._backoff = Backoff(1.5 * _RETRY_S, _MAX_RETRY_S, factor=1.5)
        self.stuck_since: float | None = None
        """Since when some positions have lacked a quorum."""
        self._is_frugal = False
        self._lone_term: Term | None = None
        """One that began with no neighbour, and so ends with the first."""
        self._has_written_alone = False
        self._highest_ballot = 0
        self._witnesses = BoundedDict[str, None](_MAX_WITNESSES)
        self._task: asyncio.Task[None] | None = None
        self._demanded_at = self._retry_at = -inf
        self._news = Signal(runtime)
        placement.changed.append(self._placement_changed)
        record.raised.append(self._superseded)

    @property
    def missing(self) -> Arcs:
        """The positions that this peer serves, but does not coordinate."""
        arcs = self._placement.layout.served
        for term in self.terms:
            arcs = difference(arcs, term.arcs)
        return arcs

    @property
    def failures(self) -> int:
        """The elections in a row that have left some positions without a coordinator."""
        return self._backoff.attempts

    def term_at(self, position: int) -> Term | None:
        for term in self.terms:
            if includes(term.arcs, position):
                return term
        return None

    def demand(self, position: int) -> bool:
        """Seek a term for a request that waits. False if the position is not this peer's."""
        if not includes(self._placement.layout.served, position):
            return False
        self.note_use()
        self._demanded_at = self._runtime.now()
        self._retry_at = min(self._retry_at, self._demanded_at + _MAX_RETRY_S)
        self.start()
        return True

    def note_use(self, key: bytes = b"") -> None:
        if not self.is_in_use:
            self.is_in_use = True
            self._term_changed()

    def start(self, is_idle: bool = False) -> None:
        """Begin to elect. If no keys seem to be there, try first with few messages."""
        if self._task is None:
            self._is_frugal = is_idle
            self._task = self._runtime.spawn(self._run())

    def hurry(self, witness: str | None = None) -> None:
        """Try again soon, after a change that may help. A `witness` knows a view, and is asked."""
        self._retry_at = min(self._retry_at, self._runtime.now() + _RETRY_S)
        if witness is not None:
            self._witnesses[witness] = None
        self._news.notify()

    async def news(self, at_most_s: float = _NEWS_S) -> None:
        await self._news.wait(at_most_s)

    def note_pause(self) -> None:
        """Start the wait for a quorum afresh, since this peer was not running."""
        if self.stuck_since is not None:
            self.stuck_since = self._runtime.now()

    def found(self) -> None:
        """Begin the store of a new network, as its only replica."""
        ballot = self._next_ballot(WHOLE)
        view = View(ballot, 0, 1 + self._tie_breaker // 2, (self._record.member,))
        self._record.accept(pieces := [Piece(*WHOLE[0], ballot, view)])
        self._begin(Term(ballot, pieces, -inf, self._term_changed)).is_clean = True

    def _placement_changed(self) -> None:
        if self._lone_term is not None and self._placement.staying_ring:
            term, self._lone_term, self._has_written_alone = self._lone_term, None, self.is_in_use
            term.end()
        for term in self.terms:
            term.keep_only(self._placement.layout.served)
        if self._task is not None:
            self.hurry()

    def _superseded(self, piece: Piece) -> None:
        for term in self.terms:
            if term.ballot < piece.promised:
                term.keep_only(difference(WHOLE, [piece.span]))

    def _term_changed(self) -> None:
        self.terms = [term for term in self.terms if term.arcs]
        self._polls.wake()
        for listener in self.changed:
            listener()

    def _begin(self, term: Term) -> Term:
        self.terms = [*self.terms, term]
        if not self._placement.staying_ring and all(view.is_lone_founder for view in term.views):
            self._lone_term = term
        self._term_changed()
        self._news.notify()
        return term

    async def _run(self) -> None:
        runtime = self._runtime
        try:
            while missing := self.missing:
                if (wait_s := self._retry_at - runtime.now()) > _INSTANT_S:
                    await self.news(min(wait_s, _MAX_RETRY_S))
                    continue
                # One term for all is cheapest. But a part without a quorum must not disturb others.
                arcs = missing if self.failures else self._placement.layout.served
                self._retry_at = inf
                try:
                    await self._elect(arcs)
                except OverlayError as error:
                    self.obstacle = str(error)
                self._is_frugal = False
                self._retry_at = min(
                    self._retry_at, runtime.now() + runtime.jitter(self._pause_s())
                )
                self._term_changed()
        finally:
            self._task = self.stuck_since = None
            self._backoff.reset()
        self._witnesses.clear()
        self._term_changed()

    def _pause_s(self) -> float:
        now, since = self._runtime.now(), self.stuck_since
        pause_s = self._backoff.next_s() if self.missing else _RETRY_S
        is_idle = since is not None and now - max(since, self._demanded_at) > _IDLE_AFTER_S
        return _MAX_IDLE_RETRY_S if is_idle else pause_s

    def _next_ballot(self, arcs: Arcs) -> int:
        """Pick a ballot above all that are known, and by the clock probably above the others."""
        highest = max(self._highest_ballot, *(p.promised for p in self._record.within(arcs)))
        by_clock = min(int(self._wall_clock.now()), 1 << 32)
        round_number = max((highest >> TIE_BITS) + 1, by_clock)
        self._highest_ballot = round_number << TIE_BITS | self._tie_breaker
        return self._highest_ballot

    async def _elect(self, arcs: Arcs) -> None:
        ballot, me = self._next_ballot(arcs), self._record.member
        poll, promises = await self._prepare(ballot, arcs)
        for promise in promises.values():
            promised = [piece.promised for piece in promise.pieces]
            self._highest_ballot = max([self._highest_ballot, *promised])
        if me not in promises:
            raise poll.errors.get(me.id) or StorageError("this peer has not stored its own promise")
        if self._highest_ballot > ballot:
            self.obstacle = CHANGING
            return
        found = findings(arcs, promises)
        pieces = self._choose_views(ballot, found, poll)
        if not pieces:
            return
        voted = {member.id for member in promises}
        leases_s = [s for p in promises.values() for h, s in p.leases.items() if h not in voted]
        writable_at = self._runtime.now() + max(leases_s, default=0.0)
        term = Term(ballot, pieces, writable_at, self._term_changed)
        for each in found:  # Those that may hold keys from another lineage.
            lineage = (view := term.view_at(each.span[0])) and view.lineage
            others = [m for m, v in each.held.items() if v and v.members and v.lineage != lineage]
            term.behind.update(dict.fromkeys(ids_of(others + each.legacy_holders) if view else ()))
        wanted = self._placement.wanted
        is_frugal = self._is_frugal and not term.behind
        if (
            is_frugal
            and not term.incoming
            and all(map(self._placement.is_responsive, ids_of(wanted)))
        ):
            term.switch_to(term.next_step(lambda view: (view.members, wanted)))
        await self._reconciliation.install(term, list(term.behind), is_frugal)
        for piece in self._record.within(term.arcs):
            if piece.promised > ballot:
                term.keep_only(difference(WHOLE, [piece.span]))
        term.keep_only(self._placement.layout.served)
        self._begin(term)

    async def _prepare(self, ballot: int, arcs: Arcs) -> tuple[Poll, dict[Member, Promise]]:
        """Ask the likely replicas, and then the members of each later view that they tell of."""
        placement, runtime = self._placement, self._runtime
        poll = self._polls.new("prepare", Claim(ballot, arcs))
        promises: dict[Member, Promise] = {}
        known = [piece.view for piece in self._record.known(arcs) if piece.view]
        asking = self._likely_voters(known)
        began_at, layout, give_up_at = runtime.now(), placement.layout, inf
        while True:
            poll.ask(asking)
            heard = len(poll.answers)
            await poll.until(lambda: poll.is_complete, _RETRY_S)
            for member, reply in poll.answers.items():
                if member not in promises:
                    promises[member] = PROMISE.decode(reply)
            found = findings(arcs, promises)
            if self._is_frugal and all(each.has_quorum for each in found):
                return poll, promises
            asking = ids_of(member for each in found for member in each.named)
            if self._is_frugal and runtime.now() - began_at < _MAX_RETRY_S and not poll.errors:
                asking = placement.fewest(view for each in found for view in each.views)
            if not poll.asked.issuperset(asking):
                continue
            if any(each.has_quorum for each in found) and len(poll.answers) == heard:
                give_up_at = min(give_up_at, runtime.now() + self._polls.patience_s)
            if layout is not placement.layout and not any(each.has_quorum for each in found):
                give_up_at = min(give_up_at, began_at + _MAX_RETRY_S + placement.round_trip_s)
            is_hopeless = poll.is_complete and not (poll.unanswered and len(promises) < 2)
            if is_hopeless or runtime.now() >= give_up_at:
                return poll, promises
            if poll.is_complete:  # All are silent, which may be this peer's own fault.
                await runtime.sleep(_RETRY_S)

    def _likely_voters(self, known: list[View]) -> list[str]:
        """Choose whom to ask first. With each failure the search for a view grows wider."""
        placement = self._placement
        if self._is_frugal and known:
            return placement.fewest(known)
        named = [member for view in known for member in view.everyone]
        nearby = placement.staying_ring if self.failures else placement.wanted
        further = placement.best_linked if self.failures > 2 and self.obstacle == _ALL_NEW else []
        return [*ids_of([self._record.member, *named, *nearby]), *further, *self._witnesses]

    def _may_trust_founder(self, found: Finding) -> bool:
        """False while the peers that would know of an older network have yet to answer."""
        placement, own = self._placement, found.held.get(self._record.member)
        if own is None or not own.is_lone_founder or not placement.staying_ring:
            return True
        if own not in found.views:
            if self._has_written_alone and all(v.lineage != own.lineage for v in found.views):
                self._has_written_alone = False
                self._going_on.announce_second_network()
            return True
        awaited = [m for m in placement.wanted if m not in found.held]
        return placement.ring_is_ready() and all(placement.is_silent(m.id) for m in awaited)

    def _choose_views(self, ballot: int, found: list[Finding], poll: Poll) -> list[Piece]:
        """The views that the new term starts with, for the spans that it can have."""
        now, wanted = self._runtime.now(), self._placement.wanted
        stuck_s = 0.0 if self.stuck_since is None else now - self.stuck_since
        pieces, given_up, is_stuck = [], [], False
        for each in found[:_MAX_PIECES]:
            present = [member for member in wanted if member in each.held]
            if not self._may_trust_founder(each):
                self.obstacle = CHANGING
                continue
            view = View(ballot, 0, ballot, tuple(sorted(each.survivors or present))[:MAX_MEMBERS])
            is_inherited = each.legacy_holders or each.is_restored(self._record.member)
            if is_inherited and len(present) == len(wanted):
                view = View(
                    ballot, 0, ballot, tuple(sorted({*view.members, *present}))[:MAX_MEMBERS]
                )
            elif each.has_quorum:
                if len(each.views) == 1:
                    old = each.views[0]
                    view = View(ballot, 0, old.lineage, old.members, old.incoming)
            elif self._going_on.allows(each, poll.errors, stuck_s):
                given_up.append(each)
            else:
                is_stuck = True
                self.obstacle = TOO_FEW if each.views else _ALL_NEW
                continue
            pieces.append(Piece(*each.span, ballot, view))
        if given_up:
            self._going_on.announce(given_up)
        if is_stuck:
            self.stuck_since = now - stuck_s
        return coalesced(pieces)
