"""Makes the views of this peer's positions follow its ring, and keeps their members' copies whole.

A change of members takes four steps: the newcomers are given the keys; a joint view is agreed, in
which every write needs a majority of the old members and of the new; each key is put on a majority
of the new; and the view of the new alone is agreed. Only then may the others drop their keys.

Where no key has been stored or asked for, the members stay as they are for as long as all of them
are in the owner's ring, so that a join there costs no election.
"""

import asyncio
import logging
from collections.abc import Sequence
from math import inf

from overlay.core.arcs import difference
from overlay.core.bounds import Backoff
from overlay.core.errors import OverlayError, StorageFull, TooLarge, Unavailable
from overlay.core.views import Group, Progress, arcs_of, clipped, is_majority
from overlay.node.routing.interface import Routing
from overlay.node.runtime import Runtime
from overlay.node.services.store.elections import Elections
from overlay.node.services.store.index import Index
from overlay.node.services.store.placement import Placement
from overlay.node.services.store.reconciliation import Pass, Reconciliation
from overlay.node.services.store.term import CHANGING, Term, ids_of
from overlay.node.services.store.view_record import ViewRecord

_URGENT_S = 0.01
_DEBOUNCE_S = 0.2
_IDLE_DEBOUNCE_S = 0.5, 4.0
_IDLE_S_PER_PEER = 0.04
_MAX_IDLE_WAIT_S = 30.0
_AFTER_LOSS_S = 10.0
_JUST_LOST_S = 1.5
_YIELD_SLACKS = 10
_MAX_YIELD_S = 1.0
_MAX_RETRY_S = 30.0
_AUDIT_EVERY_S = 60.0
_WARN_EVERY_S = 600.0

log = logging.getLogger("overlay.store")


class Reconfiguration:
    def __init__(
        self,
        runtime: Runtime,
        routing: Routing,
        placement: Placement,
        record: ViewRecord,
        index: Index,
        elections: Elections,
        reconciliation: Reconciliation,
    ) -> None:
        self._runtime = runtime
        self._routing = routing
        self._placement = placement
        self._record = record
        self._index = index
        self._elections = elections
        self._reconciliation = reconciliation
        self._is_started = False
        self._alarm = runtime.alarm(self._review)
        self._audit_alarm = runtime.alarm(self._audit)
        self._task: asyncio.Task[None] | None = None
        self._due_by = inf
        """When the review that is being put off must take place."""
        self._backoff = Backoff(_DEBOUNCE_S / 4, _MAX_RETRY_S)
        self._retry_at = self._quiet_until = -inf
        self._has_failed = False
        placement.changed.append(self._placement_changed)
        elections.changed.append(self._review_soon)
        routing.paused.append(self._audit_now)
        reconciliation.progressed = self._progressed

    def start(self) -> None:
        if not self._is_started:
            self._is_started = True
            self._audit_alarm.set(self._runtime.jitter(_AUDIT_EVERY_S))
            self._review_soon()

    @property
    def is_in_use(self) -> bool:
        return self._elections.is_in_use or self._placement.is_leaving

    @property
    def progress(self) -> Progress:
        """How far the changes are that somebody may be waiting for."""
        elections = self._elections
        if elections.stuck_since is not None:
            return "stuck"
        if not (self._is_started and (self.is_urgent or self._task)):
            return "done"
        if self._needs_election or self._task or any(map(self._needs_change, elections.terms)):
            return "retrying" if self._has_failed or elections.failures > 1 else "working"
        is_due = any(map(self._needs_repair, elections.terms)) and not self._backoff.attempts
        placement = self._placement
        is_unsure = not (placement.has_leavers or placement.ring_is_ready())
        return "working" if is_due or is_unsure else "done"

    @property
    def settled(self) -> bool:
        progress, elections = self.progress, self._elections
        if progress == "done" and self._is_started and not self._backoff.attempts:
            return not (self._needs_election or any(map(self._needs_change, elections.terms)))
        return progress != "working" or self._backoff.attempts > 0

    def hurry(self) -> None:
        """Review at once if that is urgent, since somebody waits for this peer's views."""
        if self._is_started and self.is_urgent:
            self._alarm.set(0.0)

    def _placement_changed(self) -> None:
        self._backoff.reset()
        self._retry_at = -inf
        self._review_soon()

    def _progressed(self) -> None:
        self._has_failed = False

    def _review_soon(self) -> None:
        if not self._is_started or self._task is not None:
            return
        now = self._runtime.now()
        delay_s = _DEBOUNCE_S if self.is_in_use else self._idle_debounce_s
        is_unclean = not all(term.is_clean for term in self._elections.terms)
        if is_unclean or now - self._placement.lost_one_at < _JUST_LOST_S:
            delay_s = _URGENT_S

        self._due_by = min(self._due_by, now + _MAX_IDLE_WAIT_S)
        # On a starved machine every peer seems paused, and eager repair would starve it more.
        self._alarm.set(delay_s + self._routing.slack_s)

    def _audit(self) -> None:
        self._audit_alarm.set(self._runtime.jitter(_AUDIT_EVERY_S))
        self._audit_now()

    def _audit_now(self) -> None:
        """Compare with one replica, which also finds out whether a term is over."""
        for term in self._elections.terms if self._index.items else ():
            if others := [peer_id for peer_id in term.ids if peer_id != self._placement.own_id]:
                term.note_behind(self._runtime.rng.choice(others))

    @property
    def _idle_debounce_s(self) -> float:
        """A peer that holds nothing can wait for its ring to stop changing.

        It waits longer in a larger network, which takes longer to start.
        """
        least_s, most_s = _IDLE_DEBOUNCE_S
        return max(least_s, min(most_s, _IDLE_S_PER_PEER * self._placement.network_size))

    @property
    def is_urgent(self) -> bool:
        """Whether keys are at stake, or a view may have fewer live members than it could have."""
        if self.is_in_use or self._runtime.now() - self._placement.lost_one_at < _AFTER_LOSS_S:
            return True
        count, owned = len(self._placement.wanted), self._placement.layout.owned
        known = [p for p in self._record.known(owned) if p.view and len(p.view.members) >= count]
        return bool(difference(owned, arcs_of(known)))

    @property
    def _is_tolerable(self) -> bool:
        """Whether nothing is stored here, and every view has enough members, all in the ring."""
        if self.is_in_use:
            return False
        placement, owned = self._placement, self._placement.layout.owned
        known, count = self._record.known(owned), len(placement.wanted)
        watched = {self._record.member, *placement.staying_ring}
        return not difference(owned, arcs_of(known)) and all(
            view and not view.incoming and len(view.members) == count and watched >= {*view.members}
            for view in (piece.view for piece in known)
        )

    @property
    def _needs_election(self) -> bool:
        """A stand-in is elected only for a request, since its neighbour may soon be back."""
        missing, owned = self._elections.missing, self._placement.layout.owned
        return difference(missing, owned) != missing and not self._is_tolerable

    def _needs_change(self, term: Term) -> bool:
        if term.incoming:
            return True
        wanted = self._placement.wanted
        return (
            bool(wanted)
            and any(view.members != wanted for view in term.views)
            and not difference(term.arcs, self._placement.layout.owned)
            and not self._is_tolerable
        )

    def _needs_repair(self, term: Term) -> bool:
        return not (term.is_clean and all(map(self._placement.is_silent, term.behind)))

    def _review(self) -> None:
        now, placement = self._runtime.now(), self._placement
        if self._task is not None:
            return
        if not (placement.ring_is_ready() or placement.has_leavers):
            self._alarm.set(_DEBOUNCE_S / 4 if self.is_urgent else self._idle_debounce_s)
            return
        if not self.is_urgent:
            wait_s = min(placement.changed_at + self._idle_debounce_s, self._due_by) - now
            if wait_s > _URGENT_S:
                self._alarm.set(wait_s)
                return
        self._due_by = inf
        if self._needs_election:
            self._elections.start(is_idle=not self.is_urgent)
        due = [t for t in self._elections.terms if self._needs_change(t) or self._needs_repair(t)]
        if due and (wait_s := max(self._retry_at, self._yields_until) - now) > _URGENT_S:
            self._alarm.set(wait_s)
        elif due:
            self._task = self._runtime.spawn(self._tend_all(due))

    @property
    def _yields_until(self) -> float:
        """On a busy machine, the calls that a crash has held up go before the repair."""
        if self._placement.has_leavers:
            return -inf
        pause_s = min(_MAX_YIELD_S, _YIELD_SLACKS * self._routing.slack_s)
        return self._placement.lost_one_at + pause_s

    async def _tend_all(self, terms: list[Term]) -> None:
        is_troubled = False
        try:
            for term in terms:
                try:
                    is_troubled |= await self._tend(term)
                    self._has_failed = False
                except OverlayError as error:
                    log.debug("%s will try again to mend its replicas: %s", term.ids, error)
                    is_troubled = self._has_failed = True
        finally:
            self._task = None
        self._retry_at = self._runtime.now()
        if is_troubled:
            self._retry_at += self._runtime.jitter(self._backoff.next_s())
        else:
            self._backoff.reset()
        self._alarm.set(_DEBOUNCE_S if not is_troubled and self._is_busy else 0.0)

    @property
    def _is_busy(self) -> bool:
        """Whether all that is left to do is what writes under way keep bringing up."""
        return not (self._needs_election or any(map(self._needs_change, self._elections.terms)))

    async def _tend(self, term: Term) -> bool:
        """Take the next steps for one term. Returns whether some peer could not follow."""
        if (wait_s := term.writable_at - self._runtime.now()) > 0:
            await self._runtime.sleep(wait_s)
        sync, former = self._reconciliation, term.ids
        if not term.arcs:
            return False
        if not self._needs_change(term):
            behind = list(term.behind)
            begin = sync.survey(term, behind) if term.is_clean else sync.install(term, behind)
            return await self._conclude(await sync.mend(await begin), [])
        if not term.incoming:
            if not term.released.isdisjoint(ids_of(wanted := self._placement.wanted)):
                term.end()
                return False
            if self._needs_copy(term, wanted):
                copied = await sync.mend(
                    await sync.install(term, [*ids_of(wanted), *term.behind]), wanted
                )
                self._require_target(copied)
                former = [*former, *ids_of(copied.peers)]
            term.switch_to(term.next_step(lambda view: (view.members, wanted)))
        if not term.is_handed_over:
            joint = await sync.install(term, frugal=term.is_clean)
            if joint.differing and len(joint.peers) < len(term.ids):
                joint = await sync.install(term)
            await sync.mend(joint, term.incoming)
            if not joint.is_on_target:
                # Under a joint view the old members have every key, so it is safe to go back.
                await self._finish(term, ())
                self._require_target(joint)
        return await self._conclude(
            await sync.mend(await self._finish(term, term.incoming)), former
        )

    def _needs_copy(self, term: Term, wanted: Group) -> bool:
        """False if the joint view can begin at once, since a majority of `wanted` has the keys."""
        able = [
            m for m in wanted if self._placement.is_responsive(m.id) and m.id not in term.behind
        ]
        views = term.views if self._index.holds_any(term.arcs) else ()
        groups = [able, *([m for m in able if m in view.members] for view in views)]
        return not (term.is_clean and all(is_majority(wanted, group) for group in groups))

    async def _finish(self, term: Term, incoming: Group) -> Pass:
        """End the joint views: in favour of these incoming members, or else of the old ones."""
        final = term.next_step(
            lambda view: (incoming if incoming and view.incoming == incoming else view.members, ())
        )
        groups = [piece.view.members for piece in final if piece.view]
        poll, done = self._reconciliation.offer(term, final)

        def is_agreed() -> bool:
            return all(is_majority(group, poll.answers) for group in groups)

        poll.ask(ids_of(member for group in groups for member in group))
        await poll.until(lambda: is_agreed() or poll.is_complete or not term.arcs)
        if not (is_agreed() and (arcs := term.arcs)):
            term.end()
            raise Unavailable(CHANGING)
        term.switch_to(clipped(final, arcs))
        self._record.accept(term.pieces)
        return await self._reconciliation.collect(poll, done)

    async def _conclude(self, done: Pass, former: Sequence[str]) -> bool:
        """Let the peers that are no members drop their keys, and report a lack of room."""
        term, placement = done.term, self._placement
        self._report_refusals(done)
        needed = {placement.own_id, *term.ids, *ids_of(placement.wanted)}
        # One that is far off, or has not been compared with, will offer its keys if it has any.
        spare = [i for i in former if placement.is_linked(i) or self._index.holds_any(term.arcs)]
        spare = [
            i for i in (*spare, *ids_of(done.peers)) if i not in needed and i not in term.behind
        ]
        for peer_id in term.behind.keys() - term.ids:
            del term.behind[peer_id]
        if spare and term.arcs and done.is_whole:
            term.released.update(spare)
            poll, _ = self._reconciliation.offer(term, term.pieces, releases=True)
            poll.ask(spare)
            await poll.until(lambda: poll.is_complete)
        term.behind.update((i, None) for i in done.failed if i in term.ids)
        unreached = term.behind.keys() - ids_of(done.peers)
        return bool(done.failed) or not all(map(placement.is_silent, unreached))

    def _require_target(self, done: Pass) -> None:
        if not done.is_on_target:
            self._report_refusals(done)
            raise StorageFull("too few of the new replicas have taken the keys")

    def _report_refusals(self, done: Pass) -> None:
        now = self._runtime.now()
        for peer_id, error in done.refusals.items():
            if now >= self._quiet_until:
                self._quiet_until = now + _WARN_EVERY_S
                # A size limit is somebody's choice. A full peer needs attention.
                level = logging.INFO if isinstance(error, TooLarge) else logging.WARNING
                log.log(level, "%s cannot hold all the keys that it should: %s", peer_id, error)
