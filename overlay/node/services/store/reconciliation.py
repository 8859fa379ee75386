"""Brings the copies of a term's keys together, sending only what differs.

The coordinator gives its peers the views, and with them a digest. Where one differs they list their
stamps, or split the span if the list would be long. An entry that is known to be agreed is copied
as it is. Any other key is written afresh, by the same path as a caller's write.
"""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable, Collection, Sequence
from dataclasses import dataclass, field
from itertools import islice

from overlay.core.arcs import Span, split
from overlay.core.entries import ENTRIES, NEARLY_GONE_S, Entry, Stamp, by_age, is_same, lineage_of
from overlay.core.errors import OverlayError, ProtocolError, StorageError, TooLarge, Unavailable
from overlay.core.messages import encode
from overlay.core.views import LISTING, Accept, Copy, Member, Piece, Survey, View, is_majority
from overlay.node.services.store.lifetimes import Lifetimes
from overlay.node.services.store.local_storage import LocalStorage
from overlay.node.services.store.placement import Placement
from overlay.node.services.store.poll import Poll, Polls
from overlay.node.services.store.replica import MAX_STAMPS
from overlay.node.services.store.term import CHANGING, TOO_FEW, Term, ids_of
from overlay.node.services.store.view_record import ViewRecord

_SPLIT = 16
_PART = MAX_STAMPS // 2
_TRANSFER_TIMEOUT_S = 120.0
"""Time for the largest value over a slow link. A dead peer ends a call much sooner."""
_SAME = encode(True)

_Stamps = dict[Member, Stamp | None]
"""What each peer holds of one key."""


@dataclass(slots=True)
class Pass:
    """One comparison of all of a term's keys."""

    term: Term
    doubts: int
    """The term's, when it began."""
    peers: list[Member]
    """This peer, and those that have answered so far."""
    differing: list[Member] = field(default_factory=list)
    receivers: Collection[Member] = ()
    """Those that should hold the keys. The other peers are only looked at."""
    target: Collection[Member] = ()
    is_on_target: bool = True
    """Whether each key is on a majority of the `target`."""
    is_whole: bool = True
    """False if the members may lack something that was found elsewhere."""
    failed: dict[str, OverlayError] = field(default_factory=dict)

    @property
    def refusals(self) -> dict[str, OverlayError]:
        """The failures for lack of room."""
        return {i: e for i, e in self.failed.items() if isinstance(e, StorageError | TooLarge)}


class Reconciliation:
    def __init__(
        self,
        polls: Polls,
        placement: Placement,
        record: ViewRecord,
        storage: LocalStorage,
    ) -> None:
        self._polls = polls
        self._placement = placement
        self._record = record
        self._storage = storage
        self.rewrite: Callable[[Term, Entry, bool], Awaitable[object]]
        """Has a quorum store a key's state afresh, given an entry that one peer holds for it, and
        whether that is a candidate. Set before the first pass."""
        self.progressed: Callable[[], None] = lambda: None

    async def install(self, term: Term, extra: Sequence[str] = (), frugal: bool = False) -> Pass:
        """Have a quorum accept the term's views, and the `extra` peers too if they answer.

        All members are asked, or if `frugal` no more than it takes.
        """
        me, everyone = self._record.member, [self._record.member.id, *term.ids, *extra]
        poll, done = self.offer(term, term.pieces)
        await poll.gather(
            self._audible(
                term, [*self._placement.fewest(term.views), *extra] if frugal else everyone
            ),
            everyone,
            lambda: (term.is_quorum(poll.answers) and me in poll.answers) or not term.arcs,
        )
        if me not in poll.answers:
            term.end()
            raise poll.errors.get(me.id) or Unavailable(CHANGING)
        term.require_quorum(poll.answers)
        return await self.collect(poll, done)

    def offer(self, term: Term, pieces: list[Piece], releases: bool = False) -> tuple[Poll, Pass]:
        """A poll that has yet to ask anybody to accept these views, and the pass that it begins."""
        accept = Accept(pieces, self._storage.index.fingerprint(term.arcs), releases)
        poll = self._polls.new("accept", accept, term.note_failure)
        return poll, Pass(term, term.doubts, [self._record.member])

    async def survey(self, term: Term, peer_ids: Sequence[str]) -> Pass:
        """Begin a pass with only these peers, which is enough while the term is clean."""
        poll, done = self.offer(term, term.pieces)
        poll.ask(self._audible(term, peer_ids))
        await poll.until(lambda: poll.is_complete or not term.arcs)
        return await self.collect(poll, done)

    async def collect(self, poll: Poll, done: Pass) -> Pass:
        """Note who has accepted, and whose digest differs."""
        term, me = done.term, self._record.member
        await poll.until(lambda: poll.is_complete or not term.arcs, self._polls.patience_s)
        done.peers += (member for member in poll.answers if member != me)
        done.differing = [member for member in done.peers[1:] if poll.answers[member] != _SAME]
        for member in done.peers:
            term.behind.pop(member.id, None)
        term.behind.update(dict.fromkeys(ids_of(done.differing) + poll.unanswered))
        if not done.differing and done.doubts == term.doubts and term.is_quorum(done.peers):
            term.is_clean, term.is_handed_over = True, bool(term.incoming)
        return done

    async def mend(self, done: Pass, target: Collection[Member] = ()) -> Pass:
        """Mend what differs, on the members and on the peers of the `target`."""
        term, me = done.term, self._record.member
        done.target = target
        done.receivers = {me, *target, *(member for view in term.views for member in view.everyone)}
        for member in done.differing:
            term.behind.pop(member.id, None)
        try:
            for piece in term.pieces if done.differing else ():
                assert piece.view is not None
                await self._compare(done, piece.view, piece.span, done.differing)
        except OverlayError:
            term.behind.update(dict.fromkeys(ids_of(done.differing)))
            raise
        has_seen_all = term.is_quorum(done.peers)
        done.is_on_target &= has_seen_all and is_majority(target, done.peers)
        if has_seen_all and done.doubts == term.doubts and me.id not in done.failed:
            term.is_clean = True
        return done

    def _audible(self, term: Term, peer_ids: Sequence[str]) -> list[str]:
        """Those that are not silent. The others are brought up to date when they are back."""
        silent = [peer_id for peer_id in peer_ids if self._placement.is_silent(peer_id)]
        term.behind.update(dict.fromkeys(silent))
        return [peer_id for peer_id in peer_ids if peer_id not in silent]

    async def _compare(self, done: Pass, view: View, span: Span, differing: list[Member]) -> None:
        term, storage = done.term, self._storage
        items = list(islice(storage.index.within(span), MAX_STAMPS + 1))
        ours = {item.key: storage.stamp(item) for item in items}
        survey = Survey(term.ballot, *span, storage.index.fingerprint([span]))
        poll = self._polls.new("list", survey, term.note_failure, _TRANSFER_TIMEOUT_S)
        poll.ask(member.id for member in differing if member in done.peers)
        await self._finished(done, poll)
        done.peers = [m for m in done.peers if m in poll.answers or m.id not in poll.asked]
        listings = {member: LISTING.decode(reply) for member, reply in poll.answers.items()}
        theirs = {member: each.stamps for member, each in listings.items() if not each.same}
        if theirs and (len(ours) > MAX_STAMPS or None in theirs.values()):
            if span[0] == span[1]:
                raise ProtocolError("a replica will not list the keys at one position")
            # Each part costs round trips, so a short list is cut into no more than it needs.
            parts = sum(1 for _ in islice(storage.index.within(span), _SPLIT * _PART)) // _PART
            for part in split(span, parts if len(ours) > MAX_STAMPS else _SPLIT):
                await self._compare(done, view, part, list(theirs))
        elif theirs:
            listed = {member: dict(stamps or ()) for member, stamps in theirs.items()}
            keys = dict.fromkeys(key for each in (ours, *listed.values()) for key in each)
            held = {key: {m: listed.get(m, ours).get(key) for m in done.peers} for key in keys}
            lifetimes = Lifetimes(self._polls, self._record.member)
            if any(s.expires_in_s for each in (ours, *listed.values()) for s in each.values()):
                await lifetimes.ask(term, view, span, ours)
            await self._mend_keys(done, view, held, lifetimes)

    async def _finished(self, done: Pass, poll: Poll) -> None:
        """Wait for all answers. A peer that fails, other than for lack of room, drops out."""
        term = done.term
        await poll.until(lambda: poll.is_complete or not term.arcs)
        for peer_id in sorted(poll.asked.difference(ids_of(poll.answers))):
            term.behind[peer_id] = None
            done.failed[peer_id] = poll.errors.get(peer_id) or Unavailable(TOO_FEW)
            if peer_id not in done.refusals:
                done.peers = [member for member in done.peers if member.id != peer_id]
        if not term.arcs:
            raise Unavailable(CHANGING)

    async def _mend_keys(
        self, done: Pass, view: View, held: dict[bytes, _Stamps], lifetimes: Lifetimes
    ) -> None:
        term, me = done.term, self._record.member
        by_source: dict[Member, dict[bytes, Stamp]] = defaultdict(dict)
        rewrites: list[tuple[bytes, Stamp, Member]] = []
        holders: dict[bytes, set[Member]] = {}
        for key, stamps in held.items():
            if (best := max(filter(None, stamps.values()), key=by_age, default=None)) is None:
                continue
            same = [member for member, stamp in stamps.items() if is_same(stamp, best)]
            # Replicas forget a tombstone at slightly different times, and must not revive it.
            if term.is_clean and all(map(_is_nearly_gone, stamps.values())):
                continue
            source = me if me in same else same[0]
            if term.is_clean:
                is_settled = me in same or term.has_written(best.epoch)
            else:  # What has come from another lineage wins by its version, wherever it is.
                is_settled = is_majority(view.members, same) or lineage_of(best) != view.lineage
            if is_settled:
                by_source[source][key], holders[key] = best, set(same)
            else:
                rewrites.append((key, best, source))
        for source, stamps_there in by_source.items():
            await self._spread(done, source, stamps_there, held, holders, lifetimes)
        done.is_on_target &= all(is_majority(done.target, each) for each in holders.values())
        if not term.is_clean:
            done.is_whole &= all(is_majority(view.members, each) for each in holders.values())
        outcomes = await asyncio.gather(
            *(self._rewrite(done, view, *each) for each in rewrites), return_exceptions=True
        )
        for error in (outcome for outcome in outcomes if isinstance(outcome, BaseException)):
            if not isinstance(error, StorageError | TooLarge):
                raise error
            done.is_on_target, done.is_whole, done.failed[me.id] = False, False, error

    async def _rewrite(
        self, done: Pass, view: View, key: bytes, stamp: Stamp, source: Member
    ) -> None:
        entry, is_candidate = Entry(key, stamp, b""), lineage_of(stamp) != view.lineage
        if is_candidate:
            entries = [e for e in await self._fetch(done, source, [key]) if e.key == key]
            if not entries or not self._storage.admits(entry := entries[0]):
                return
        await self.rewrite(done.term, entry, is_candidate)
        self.progressed()

    async def _spread(
        self,
        done: Pass,
        source: Member,
        agreed: dict[bytes, Stamp],
        held: dict[bytes, _Stamps],
        holders: dict[bytes, set[Member]],
        lifetimes: Lifetimes,
    ) -> None:
        """Copy entries to the receivers that lack them, and add those to their `holders`."""

        def needs(member: Member, key: bytes) -> bool:
            # A full peer still has room for a newer state of a key, but for no new key.
            is_refused = member.id in done.failed and held[key].get(member) is None
            return member in done.receivers and member not in holders[key] and not is_refused

        keys = list(agreed)
        while keys := [key for key in keys if any(needs(m, key) for m in done.peers)]:
            if not (entries := await self._fetch(done, source, keys)):
                break
            keys = keys[keys.index(entries[-1].key) + 1 :]
            for stamp, key in ((entry.stamp, entry.key) for entry in entries):
                if stamp.epoch != agreed[key].epoch and not done.term.has_written(stamp.epoch):
                    raise Unavailable(CHANGING)
            entries = list(map(lifetimes.shortened, entries))
            shares = {m: [e for e in entries if needs(m, e.key)] for m in done.peers}
            gifts = (self._give(done, m, share, holders) for m, share in shares.items() if share)
            for outcome in await asyncio.gather(*gifts, return_exceptions=True):
                if outcome is not None:
                    raise outcome

    async def _give(
        self, done: Pass, member: Member, entries: list[Entry], holders: dict[bytes, set[Member]]
    ) -> None:
        term, can_store = done.term, self._placement.can_store
        fitting = [e for e in entries if can_store(member.id, len(e.key), len(e.value))]
        if len(fitting) < len(entries):
            done.failed[member.id] = TooLarge("a key or value is over the limit of a replica")
        # Tombstones go first and apart, since a full disk takes only those.
        for is_dead in (True, False):
            if batch := [entry for entry in fitting if entry.stamp.dead == is_dead]:
                copy = Copy(term.ballot, batch)
                poll = self._polls.new("store", copy, term.note_failure, _TRANSFER_TIMEOUT_S)
                poll.ask([member.id])
                await self._finished(done, poll)
                for entry in batch if member in poll.answers else ():
                    holders[entry.key].add(member)
                    self.progressed()

    async def _fetch(self, done: Pass, source: Member, keys: list[bytes]) -> list[Entry]:
        """The entries of as many of the first keys as fit one message."""
        if source == self._record.member:
            return (await self._storage.read_batch(keys))[0]
        poll = self._polls.new("fetch", keys, done.term.note_failure, _TRANSFER_TIMEOUT_S)
        poll.ask([source.id])
        await self._finished(done, poll)
        if source not in poll.answers:
            raise Unavailable(TOO_FEW)
        return [entry for entry in ENTRIES.decode(poll.answers[source]) if entry.key in keys]


def _is_nearly_gone(stamp: Stamp | None) -> bool:
    return stamp is None or (stamp.dead and (stamp.ttl_s or 0.0) <= NEARLY_GONE_S)
