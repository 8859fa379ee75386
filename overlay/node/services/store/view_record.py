"""What this peer has promised, and the latest view that it knows, for every position.

It is kept on the disk with the keys, so a restarted peer knows what it was part of.
"""

import asyncio
from bisect import bisect_right
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache
from operator import attrgetter
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from overlay.core.arcs import WHOLE, Arcs, difference
from overlay.core.errors import Overloaded, ProtocolError, StorageError, StorageFull
from overlay.core.messages import Codec, encode
from overlay.core.ring import CIRCLE
from overlay.core.views import (
    MAX_PIECES,
    TIE_BITS,
    Member,
    Piece,
    View,
    arcs_of,
    clipped,
    coalesced,
)
from overlay.node.ports import Disk
from overlay.node.runtime import Runtime

_FORGET_ABOVE = 256
"""With more pieces, the views that have nothing to do with this peer are forgotten."""
_FIRST = attrgetter("first")


class _Saved(Struct, array_like=True):
    format: Literal[1]
    member: Member
    is_upgraded: bool
    pieces: list[Piece]


_SAVED = Codec(_Saved, "record of views")


class ViewRecord:
    def __init__(self, runtime: Runtime, disk: Disk | None, member: Member) -> None:
        """The peer is that `member`, unless its disk says which it was before."""
        self._runtime = runtime
        self._disk = disk
        self.member = member
        self.is_upgraded = False
        """See `Promise.is_upgraded`."""
        self.pieces = [Piece(*WHOLE[0], 0, None)]
        """They cover the circle, in order."""
        self.raised: list[Callable[[Piece], None]] = []
        """Called with each piece that has been promised to a greater ballot than before."""
        self.nearby: Callable[[], Arcs] = list
        """Where the ring makes this peer a replica, whether or not the views do."""
        self._changes = self._saved_changes = 0
        self._saving: asyncio.Task[None] | None = None

    async def load(self, has_a_past: bool) -> None:
        """Read the record, or store the first, so that the peer stays the member that it says.

        `has_a_past` says whether the peer has stored keys, or remembers neighbours.
        """
        if self._disk is None:
            return
        if (packed := await self._disk.read_views()) is not None:
            saved = _decoded(packed)
            if saved.member.id == self.member.id:
                self.member, self.is_upgraded = saved.member, saved.is_upgraded
                self.pieces = saved.pieces
                return
        self.is_upgraded = has_a_past and packed is None and not self._disk.is_new
        self._changes += 1
        with suppress(StorageFull):  # It makes no promise until there is room.
            await self.saved()

    def at(self, position: int) -> Piece:
        return self.pieces[_index(self.pieces, position)]

    def within(self, arcs: Arcs) -> list[Piece]:
        pieces, found = self.pieces, []
        for span in arcs:
            found += clipped(pieces[_index(pieces, span[0]) : _index(pieces, span[1]) + 1], [span])
        return found

    def known(self, arcs: Arcs) -> list[Piece]:
        """The pieces there that have a view."""
        return [piece for piece in self.within(arcs) if piece.view and piece.view.members]

    def naming_me(self) -> Arcs:
        return arcs_of([piece for piece in self.pieces if piece.names(self.member)])

    def promise(self, ballot: int, arcs: Arcs) -> bool:
        """False, and nothing changes, if any of it is promised to a greater ballot."""
        pieces = self.within(arcs)
        if any(piece.promised > ballot for piece in pieces):
            return False
        self._put([Piece(*p.span, ballot, p.view) for p in pieces if p.promised < ballot])
        return True

    def accept(self, offered: Sequence[Piece]) -> bool:
        """Take a coordinator's views, on the same terms."""
        pairs = [(new, old) for new in offered for old in self.within([new.span])]
        if any(old.promised > new.promised for new, old in pairs):
            return False
        self._take(pairs)
        return True

    def learn(self, heard: Sequence[Piece]) -> None:
        """Take the later views among those that another peer knows.

        One of another lineage is left for an election to find, which will merge the two.
        """
        self._take(
            [
                (Piece(*new.span, view.ballot, view), old)
                for new in heard
                if (view := new.view) and view.members
                for old in self.within([new.span])
                if not (old.view and old.view.members) or old.view.lineage == view.lineage
                if not old.view or old.view < view
            ]
        )

    def dissolve(self, arcs: Arcs) -> None:
        """Forget the views there, and serve their coordinators no more."""
        self._put([_forgotten(piece, piece.promised + 1) for piece in self.known(arcs)])

    async def saved(self) -> None:
        """Return once all changes so far are durable. Raises `StorageError`."""
        changes = self._changes
        while self._saved_changes < changes:
            await asyncio.shield(self._save_soon())

    def _take(self, pairs: list[tuple[Piece, Piece]]) -> None:
        taken = []
        for new, old in pairs:
            is_news = new.view and not (old.view and old.view.members and old.view >= new.view)
            view = new.view if is_news else old.view
            if (piece := Piece(*old.span, max(new.promised, old.promised), view)) != old:
                taken.append(_shared(piece) if is_news else piece)
        self._put(taken)

    def _put(self, changed: list[Piece]) -> None:
        if not changed:
            return
        raised = [piece for piece in changed if piece.promised > self.at(piece.first).promised]
        pieces = self.pieces.copy()
        for piece in changed:
            _splice(pieces, piece)
        if len(pieces) > _FORGET_ABOVE:
            pieces = self._compacted(pieces, arcs_of(changed))
        if len(pieces) > MAX_PIECES:
            raise Overloaded(f"{self.member.id} cannot keep track of so many replica sets")
        self.pieces = pieces
        if self.is_upgraded and not difference(self.nearby(), arcs_of(self.known(WHOLE))):
            self.is_upgraded = False
        if self._disk is not None:
            self._changes += 1
            self._save_soon()
        for piece in raised:
            for listener in self.raised:
                listener(piece)

    def _compacted(self, pieces: list[Piece], changed: Arcs) -> list[Piece]:
        """Each run of pieces that do not concern this peer becomes one, with no view."""
        compacted: list[Piece] = []
        is_in_run, nearby = False, self.nearby()
        for piece in pieces:
            if piece.names(self.member) or clipped([piece], nearby) or clipped([piece], changed):
                compacted.append(piece)
                is_in_run = False
                continue
            start = compacted.pop() if is_in_run else piece
            run = Piece(start.first, piece.last, 0, None)
            compacted.append(_forgotten(run, max(start.promised, piece.promised)))
            is_in_run = True
        return compacted

    def _save_soon(self) -> "asyncio.Task[None]":
        if self._saving is None or self._saving.done():
            self._saving = self._runtime.spawn(self._save())
        return self._saving

    async def _save(self) -> None:
        assert self._disk is not None
        while (changes := self._changes) > self._saved_changes:
            saved = _Saved(1, self.member, self.is_upgraded, self.pieces)
            await self._disk.write_views(encode(saved))
            self._saved_changes = changes


def as_sole_replica(packed: bytes, others: Sequence[bytes]) -> bytes:
    """The stored record of a peer that has been given the keys of the `others`, in their place."""
    own, *theirs = (_decoded(each) for each in (packed, *others))
    ballot = max(p.promised for saved in (own, *theirs) for p in saved.pieces) + (1 << TIE_BITS)
    piece = Piece(*WHOLE[0], ballot, View(ballot, 0, ballot, (own.member,)))
    return encode(_Saved(1, own.member, False, [piece]))


def _decoded(packed: bytes) -> _Saved:
    try:
        return _SAVED.decode(packed)
    except ProtocolError as error:
        raise StorageError(f"cannot read the stored replica sets: {error}") from None


@lru_cache(maxsize=32)
def _shared(piece: Piece) -> Piece:
    """An equal piece, whose members are the same objects as in the other views that name them.

    Replicas take a view at about the same time, so those in one process share it whole.
    """
    view = piece.view
    assert view is not None
    members, incoming = (tuple(map(_shared_member, each)) for each in (view.members, view.incoming))
    return replace(piece, view=replace(view, members=members, incoming=incoming))


@lru_cache(maxsize=512)
def _shared_member(member: Member) -> Member:
    return member


def _forgotten(piece: Piece, ballot: int) -> Piece:
    return Piece(*piece.span, ballot, View(ballot, 0, 0, ()))


def _index(pieces: list[Piece], position: int) -> int:
    return bisect_right(pieces, position, key=_FIRST) - 1


def _splice(pieces: list[Piece], new: Piece) -> None:
    """Put a piece in place of what it covers, and merge it with equal ones beside it."""
    touched = slice(_index(pieces, max(0, new.first - 1)), _index(pieces, new.last + 1) + 1)
    before = clipped(pieces[touched], [(0, new.first - 1)])
    after = clipped(pieces[touched], [(new.last + 1, CIRCLE - 1)])
    pieces[touched] = coalesced([*before, new, *after])
