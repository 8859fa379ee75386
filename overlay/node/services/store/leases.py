"""Read leases: how a coordinator knows, without asking at each get, that it has no successor.

A quorum grants one for `LEASE_S` from when it was asked. Any later election meets a replica of that
quorum, learns of the lease, and writes nothing until it has run out or its holder has voted too.
This needs no two clocks to agree, and no verdict on a silent peer to be right.
"""

import asyncio
from math import inf

from overlay.core.arcs import WHOLE, Arcs, intersection, union
from overlay.core.errors import Unavailable
from overlay.core.views import Claim
from overlay.node.runtime import Runtime
from overlay.node.services.store.placement import Placement
from overlay.node.services.store.poll import Polls
from overlay.node.services.store.term import TOO_FEW, Term
from overlay.node.services.store.view_record import ViewRecord

LEASE_S = 0.9
_GRANT_S = 1.05
"""Longer than the lease, for clocks that differ in rate and for a pause too short to notice."""
_RENEW_AFTER_S = 0.65
_MAX_HOLDERS = 255


class Leases:
    """The coordinator's side."""

    def __init__(
        self, runtime: Runtime, polls: Polls, placement: Placement, record: ViewRecord
    ) -> None:
        self._runtime = runtime
        self._now = runtime.now
        self._polls = polls
        self._placement = placement
        self._record = record
        self._renewals: dict[Term, asyncio.Task[None]] = {}
        self._voided_at = -inf

    def is_held(self, term: Term) -> bool:
        """Whether the lease covers a get that has just arrived. It renews one in good time."""
        age_s = self._now() - term.leased_from
        if age_s > _RENEW_AFTER_S and term not in self._renewals:
            self._renewals[term] = self._runtime.spawn(self._renew(term))
        return age_s < LEASE_S

    async def acquire(self, term: Term) -> None:
        """Wait for a lease that covers the present moment. Raises `Unavailable`."""
        began_at = self._now()
        while not self.is_held(term) and term.leased_from + LEASE_S <= began_at:
            await asyncio.wait([self._renewals[term]])
            if not term.arcs:
                raise Unavailable(TOO_FEW)

    def void(self, terms: list[Term]) -> None:
        """Give up the leases, since the monotonic clock may have missed some time."""
        self._voided_at = self._now()
        for term in terms:
            term.leased_from = -inf

    async def _renew(self, term: Term) -> None:
        asked_at, voided_at, me = self._now(), self._voided_at, self._record.member
        poll = self._polls.new("lease", Claim(term.ballot, term.arcs), term.note_failure)
        poll.asked.add(me.id)
        poll.note(me, b"")
        views = term.views

        try:
            fewest = self._placement.fewest(term.views)
            await poll.gather(
                fewest, term.ids, lambda: term.is_quorum(poll.answers) or not term.arcs
            )
            if not term.is_quorum(poll.answers):
                if views == term.views:
                    term.end()
            elif voided_at == self._voided_at:
                term.leased_from = asked_at
        finally:
            del self._renewals[term]


class Grants:
    """A replica's side."""

    def __init__(self, runtime: Runtime) -> None:
        self._now = runtime.now
        self._granted: dict[str, tuple[Arcs, float]] = {}

    def assume_one(self) -> None:
        """Count a lease as running, since the last run of this peer may have granted one."""
        self.grant("", WHOLE)

    def grant(self, holder: str, arcs: Arcs) -> None:
        now = self._now()
        earlier, until = self._granted.pop(holder, (arcs, now))
        if until > now and earlier != arcs:
            arcs = union(earlier, arcs)
        self._granted = {h: grant for h, grant in self._granted.items() if grant[1] > now}
        if len(self._granted) >= _MAX_HOLDERS:
            raise Unavailable("a replica has granted too many leases")
        self._granted[holder] = arcs, now + _GRANT_S

    def running(self, arcs: Arcs) -> dict[str, float]:
        """The time that is left of each lease there, by its holder."""
        now = self._now()
        return {
            holder: until - now
            for holder, (granted, until) in self._granted.items()
            if until > now and intersection(granted, arcs)
        }
