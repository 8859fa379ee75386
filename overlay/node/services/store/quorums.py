"""A coordinator's read of one key from a quorum, and its write to one."""

from collections.abc import Collection
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from overlay.core.entries import (
    BRIEF_TOMBSTONE_S,
    ENTRY_OR_NONE,
    Entry,
    Stamp,
    by_age,
    is_same,
    lineage_of,
    stamp_of,
)
from overlay.core.errors import (
    OverlayError,
    Overloaded,
    StorageError,
    StorageFull,
    TooLarge,
    Unavailable,
)
from overlay.core.limits import DEFAULT_TIMEOUT_S
from overlay.core.signed_values import SIGNED_PREFIX
from overlay.core.views import Copy, Member, Read, View, is_majority
from overlay.node.batches import Batches
from overlay.node.services.store.local_storage import LocalStorage
from overlay.node.services.store.placement import Placement
from overlay.node.services.store.poll import Poll, Polls
from overlay.node.services.store.replica import HOLDS_NOTHING, Replica
from overlay.node.services.store.term import CHANGING, TOO_FEW, Term
from overlay.node.services.store.view_record import ViewRecord


class _Write(Struct, gc=False):
    entry: Entry
    deadline: float


class _Kind(NamedTuple):
    """What the writes of one batch have in common. A full disk takes only tombstones."""

    term: Term
    view: View
    is_dead: bool
    is_found: bool


class Quorums:
    def __init__(
        self,
        polls: Polls,
        placement: Placement,
        record: ViewRecord,
        storage: LocalStorage,
        replica: Replica,
    ) -> None:
        self._runtime = polls.runtime
        self._polls = polls
        self._placement = placement
        self._record = record
        self._storage = storage
        self._replica = replica
        self._batches = Batches(self._runtime, self._send)

    def size_refusal(self, view: View, key_bytes: int, value_bytes: int) -> TooLarge | None:
        """The error for an entry that no quorum would take."""
        placement = self._placement
        if placement.all_can_store(key_bytes, value_bytes) or view.is_quorum(
            [m for m in view.everyone if placement.can_store(m.id, key_bytes, value_bytes)]
        ):
            return None
        return TooLarge("the key or value is over the limit of too many of its replicas")

    async def read(self, term: Term, key: bytes, position: int) -> tuple[Entry | None, bool]:
        """The latest state that may have been agreed, and whether it certainly has been."""
        view, asked_at = term.require_view(position), self._storage.now()
        held = await self._ask_for_entries(term, view, key, position)
        if (chosen := _chosen(view, held)) is None:
            if view.is_quorum([member for member, entry in held.items() if entry is None]):
                return None, True
            return cancelling(next(filter(None, held.values()))), False
        same = {m: e for m, e in held.items() if e and is_same(e.stamp, chosen.stamp)}
        # A lifetime is stretched by each delay on its way, so the shortest is the truest.
        chosen = min(same.values(), key=lambda entry: entry.stamp.ttl_s or 0.0)
        # An earlier term may have begun to renew a value that has expired. That must not return.
        is_agreed = view.is_quorum(same) and (
            not chosen.stamp.dead or term.has_written(chosen.stamp.epoch)
        )
        if is_agreed:
            self._storage.confirm(key, chosen.stamp, asked_at)
        return chosen, is_agreed

    async def write(
        self,
        term: Term,
        entry: Entry,
        position: int,
        deadline: float,
        is_found: bool,
        is_alone: bool,
    ) -> Entry:
        """Have a quorum store an entry as this term's. Returns it as they have it.

        An entry of another lineage that `is_found` on a minority keeps its epoch, or a failure
        would leave its only copies looking like a write that was never agreed. Unless it
        `is_alone`, it shares its request with the other writes of this turn of the loop.
        """
        runtime, me, old = self._runtime, self._record.member, entry.stamp
        ttl_s = old.ttl_s
        if (wait_s := term.writable_at - runtime.now()) > 0:
            await runtime.sleep(wait_s)
            ttl_s = ttl_s and max(0.0, ttl_s - wait_s) if is_found else ttl_s
        view = term.require_view(position)
        # A signed value is ordered by its signed counter alone, so no coordinator can undo it.
        epoch = b"" if entry.key.startswith(SIGNED_PREFIX) else term.epoch(view)
        if is_found and lineage_of(old) != view.lineage:
            epoch = old.epoch
        stamp = Stamp(old.counter, old.writer, old.dead, ttl_s, old.shadows, epoch)
        entry, sent_at = Entry(entry.key, stamp, entry.value, entry.recent), self._storage.now()
        write, size = _Write(entry, deadline), len(entry.key) + len(entry.value)
        kind = _Kind(term, view, stamp.dead, is_found)
        sent = self._send(kind, [write]) if is_alone else self._batches.add(kind, write, size)
        polls = [poll := await sent]
        # The view may change meanwhile, and the quorum must be one of the latest.
        while not await self._await_quorum(term, view, position, poll, stamp.dead):
            if view is not (view := term.require_view(position)):
                continue
            if is_alone or len(polls) > 1 or not _refusals(poll):
                raise _failure(term, polls)
            # It may have been another entry of its batch for which there was no room.
            polls.append(poll := await self._send(kind._replace(view=view), [write]))
        if me in poll.answers:
            self._storage.confirm(entry.key, stamp, sent_at)
        else:
            term.doubt()
        return entry

    async def _send(self, kind: _Kind, writes: list[_Write]) -> Poll:
        """Send the entries as one `Copy`. Returns once this peer has stored its own."""
        (term, view, _, is_found), me = kind, self._record.member
        entries = [write.entry for write in writes]
        left_s = max([write.deadline for write in writes]) - self._runtime.now()
        copy, timeout_s = Copy(term.ballot, entries), max(DEFAULT_TIMEOUT_S, left_s)
        poll = self._polls.new(
            "store", copy, term.note_failure, timeout_s, is_workload=not is_found
        )
        poll.asked.add(me.id)
        self._ask_members(term, view, poll)
        poll.note(me, await self._replica.store_own(term.ballot, entries))
        return poll

    async def ask(
        self, term: Term, view: View, position: int, service: str, message: object
    ) -> dict[Member, bytes]:
        """The replies of at least a quorum of the members. Raises `Unavailable`."""
        poll = self._polls.new(service, message, term.note_failure, is_workload=True)
        await self._hear_all(term, view, position, poll)
        return poll.answers

    async def _ask_for_entries(
        self, term: Term, view: View, key: bytes, position: int
    ) -> dict[Member, Entry | None]:
        storage, me = self._storage, self._record.member
        own = await storage.read(key)
        read = Read(term.ballot, key, stamp_of(own))
        poll = self._polls.new("read", read, term.note_failure, is_workload=True)
        poll.asked.add(me.id)
        poll.note(me, b"")
        await self._hear_all(term, view, position, poll)
        held = {me: own}
        for member, reply in poll.answers.items():
            if member != me:
                entry = ENTRY_OR_NONE.decode(reply)
                if entry is not None and own is not None and is_same(entry.stamp, own.stamp):
                    entry = Entry(key, entry.stamp, own.value, entry.recent)
                is_valid = entry is not None and entry.key == key and storage.admits(entry)
                held[member] = entry if is_valid else None
        return held

    async def _hear_all(self, term: Term, view: View, position: int, poll: Poll) -> None:
        """Wait for a quorum's answers, and a moment for the others. Raises `Unavailable`."""
        is_quorate = await self._await_quorum(term, view, position, poll, False)
        if is_quorate:
            await poll.until(lambda: poll.is_complete, self._polls.patience_s)
        if term.view_at(position) is not view:
            raise Unavailable(CHANGING)
        if not is_quorate:
            term.end()
            raise Unavailable(TOO_FEW)

    async def _await_quorum(
        self, term: Term, view: View, position: int, poll: Poll, is_tombstone: bool
    ) -> bool:
        """False if the members that answer make none, or the view is replaced first."""

        def is_quorate() -> bool:
            return view.is_quorum(_keepers(view, poll) if is_tombstone else poll.answers)

        self._ask_members(term, view, poll)
        await poll.until(
            lambda: is_quorate() or poll.is_complete or term.view_at(position) is not view
        )
        return term.view_at(position) is view and is_quorate()

    def _ask_members(self, term: Term, view: View, poll: Poll) -> None:
        for member in view.everyone:
            if member.id in poll.asked:
                continue
            if self._placement.is_silent(member.id):
                term.note_behind(member.id)
            else:
                poll.ask((member.id,))


def cancelling(lingering: Entry) -> Entry:
    """The tombstone that keeps a write which was never agreed from taking effect later."""
    stamp = replace(lingering.stamp, dead=True, ttl_s=BRIEF_TOMBSTONE_S, shadows=False)
    return Entry(lingering.key, stamp, b"")


def _chosen(view: View, held: dict[Member, Entry | None]) -> Entry | None:
    """The newest entry that a majority of the members may hold, or may have replaced."""
    possible = {member for member in view.members if member not in held}
    left = {member: entry for member, entry in held.items() if entry is not None}
    while left:
        best = left[max(left, key=lambda member: by_age(left[member].stamp))]
        holders = [member for member, entry in left.items() if is_same(entry.stamp, best.stamp)]
        possible.update(holders)
        # Nobody can say what has become of an entry from another lineage, so that is kept.
        if lineage_of(best.stamp) != view.lineage or is_majority(view.members, possible):
            return best
        for member in holders:
            del left[member]
    return None


def _keepers(view: View, poll: Poll) -> Collection[Member]:
    """To hold nothing is as good as a tombstone, if no member is left that may hold a value."""
    if all(member in poll.answers for member in view.everyone):
        return poll.answers
    return [member for member, reply in poll.answers.items() if reply != HOLDS_NOTHING]


def _refusals(poll: Poll) -> list[OverlayError]:
    """The failures for lack of room."""
    return [e for e in poll.errors.values() if isinstance(e, StorageError | TooLarge | Overloaded)]


def _failure(term: Term, polls: list[Poll]) -> OverlayError:
    """Deal with a write that no quorum has taken, and return the error for its callers."""
    term.next_attempt()
    term.doubt()
    refusals = _refusals(polls[-1])
    if not refusals or any(p.unanswered or len(_refusals(p)) < len(p.errors) for p in polls):
        term.end()  # A copy may yet arrive, and make a quorum that this term does not know of.
    if not refusals:
        return Unavailable("too few of its replicas stored it")
    # `TooLarge` would promise that nothing was stored.
    return StorageFull(str(refusals[0])) if isinstance(refusals[0], TooLarge) else refusals[0]
