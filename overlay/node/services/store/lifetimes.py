"""The lifetimes that a majority gives some keys, for the copies that are made of them.

A copy comes from one replica. If that had stretched a lifetime, as by a sleep that nobody has
witnessed, a few changes of the members would put its error on a majority.
"""

from collections import defaultdict
from math import inf

from msgspec.structs import replace

from overlay.core.arcs import Span
from overlay.core.entries import Entry, Stamp
from overlay.core.views import LISTING, Member, Survey, View, is_majority
from overlay.node.services.store.poll import Polls
from overlay.node.services.store.term import Term

_OF_NO_KEYS = bytes(16)
"""A digest that makes a replica list whatever it holds."""

_State = tuple[bytes, tuple[int, str], bytes]
"""A key, a version and an epoch."""


class Lifetimes:
    def __init__(self, polls: Polls, me: Member) -> None:
        self._polls = polls
        self._me = me
        self._now = polls.runtime.now
        self._ends_at: dict[_State, float] = {}

    async def ask(self, term: Term, view: View, span: Span, own: dict[bytes, Stamp]) -> None:
        """Hear the members about a span that is short enough to list."""
        polls, me = self._polls, self._me
        poll = polls.new("list", Survey(term.ballot, *span, _OF_NO_KEYS))
        poll.ask(m.id for m in view.members if m != me and not polls.is_silent(m.id))

        def is_over() -> bool:
            return poll.is_complete or not term.arcs

        await poll.until(lambda: is_majority(view.members, [me, *poll.answers]) or is_over())
        await poll.until(is_over, polls.patience_s)
        listed = {m: LISTING.decode(reply).stamps or [] for m, reply in poll.answers.items()}
        now, expired_at = self._now(), defaultdict[_State, list[Member]](list)
        for member, stamps in (*listed.items(), (me, list(own.items()))):
            for key, stamp in stamps:
                state, left_s = _state(key, stamp), stamp.expires_in_s
                if stamp.dead:  # As in a quorum read, a minority cannot end a value.
                    expired_at[state].append(member)
                    left_s = 0.0 if is_majority(view.members, expired_at[state]) else None
                if left_s is not None:
                    self._ends_at[state] = min(now + left_s, self._ends_at.get(state, inf))

    def shortened(self, entry: Entry) -> Entry:
        """The entry, with the shortest lifetime that was heard of."""
        stamp = entry.stamp
        left_s = max(0.0, self._ends_at.get(_state(entry.key, stamp), inf) - self._now())
        if left_s >= (stamp.expires_in_s or 0.0):
            return entry
        return replace(entry, stamp=replace(stamp, ttl_s=left_s))


def _state(key: bytes, stamp: Stamp) -> _State:
    return key, stamp.rank.version, stamp.epoch
