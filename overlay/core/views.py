"""Views, which say who the agreed replicas of some positions are, and the messages about them.

A reply from a replica starts with the eight bytes of its `Member.instance`.
"""

from collections.abc import Collection
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta, Struct

from overlay.core.arcs import Arcs, Span, union
from overlay.core.entries import MAX_LISTED, Entry, Stamp
from overlay.core.messages import Codec, Count, Position, Seconds
from overlay.core.records import PeerId
from overlay.core.ring import CIRCLE

MAX_MEMBERS = 16
MAX_PIECES = 1024
"""In one message, and in one peer's record."""
TIE_BITS = 29
"""A ballot is a round, followed by so many bits that tell the candidates of one round apart."""


class Member(NamedTuple):
    """One copy of the store. A peer that starts without its disk is another member."""

    id: PeerId
    instance: Count


Group = Annotated[tuple[Member, ...], Meta(max_length=MAX_MEMBERS)]
Spans = Annotated[list[tuple[Position, Position]], Meta(max_length=MAX_PIECES)]


def is_majority(group: Collection[Member], voters: Collection[Member]) -> bool:
    count = 0
    for member in group:
        count += member in voters
    return 2 * count > len(group)


class View(Struct, frozen=True, array_like=True, order=True, gc=False):
    """Of two views with one lineage, the greater is the later."""

    ballot: Count
    step: Count
    lineage: Count
    """The ballot that began this line of views without the consent of an earlier view.

    A founder's is below all ballots, so that it supersedes nothing.
    """
    members: Group
    """Empty where a peer has forgotten its views up to that ballot."""
    incoming: Group = ()
    """The members to come. While there are any, the view is *joint*."""

    @property
    def everyone(self) -> tuple[Member, ...]:
        return self.members + self.incoming

    @property
    def is_lone_founder(self) -> bool:
        """Whether it is a founder's own view, which nobody else has agreed to."""
        return self.lineage >> TIE_BITS == 0 and len(self.everyone) == 1

    def is_quorum(self, voters: Collection[Member]) -> bool:
        """Whether they hold a majority of the members, and one of those to come."""
        return is_majority(self.members, voters) and (
            not self.incoming or is_majority(self.incoming, voters)
        )


class Piece(Struct, frozen=True, array_like=True, gc=False):
    """What holds from one position to another."""

    first: Position
    last: Position
    promised: Count
    view: View | None

    def __post_init__(self) -> None:
        if not self.first <= self.last < CIRCLE:
            raise ValueError("a piece must lie within the circle")

    @property
    def span(self) -> Span:
        return self.first, self.last

    def names(self, member: Member) -> bool:
        return self.view is not None and member in self.view.everyone


Pieces = Annotated[list[Piece], Meta(max_length=MAX_PIECES)]


def arcs_of(pieces: Collection[Piece]) -> Arcs:
    return union([piece.span for piece in pieces], [])


def clipped(pieces: Collection[Piece], arcs: Arcs) -> list[Piece]:
    """The parts of the pieces that lie within the arcs."""
    return [
        Piece(max(first, piece.first), min(last, piece.last), piece.promised, piece.view)
        for first, last in arcs
        for piece in pieces
        if piece.first <= last and first <= piece.last
    ]


def coalesced(pieces: Collection[Piece]) -> list[Piece]:
    """Sorted pieces, with each run of equal ones made into one."""
    merged: list[Piece] = []
    for piece in pieces:
        end = merged[-1] if merged and merged[-1].last + 1 == piece.first else None
        if end is not None and end.promised == piece.promised and end.view == piece.view:
            merged[-1] = Piece(end.first, piece.last, piece.promised, piece.view)
        else:
            merged.append(piece)
    return merged


class Claim(Struct, frozen=True, array_like=True, gc=False):
    """A candidate's request for a promise, or a coordinator's for a lease."""

    ballot: Count
    spans: Spans


class Promise(Struct, frozen=True, array_like=True):
    """The reply to a candidate. It is a refusal if a piece has a greater ballot than that one's."""

    pieces: Pieces
    leases: Annotated[dict[str, Seconds], Meta(max_length=256)]
    """How long each lease that the replica has granted there still runs, by its holder."""
    legacy_history: Spans
    """Where it holds the keys under the protocol of releases 0.1.0 and 0.2.0."""
    is_upgraded: bool
    """Whether its data directory is older than views, and it has not learnt any yet."""
    has_former_ring: bool = False
    """Whether the ring that such a directory remembers is back."""


class Accept(Struct, frozen=True, array_like=True):
    """A coordinator's views. The reply is whether the replica has the same digest there."""

    pieces: Pieces
    digest: bytes
    releases: bool = False
    """The views are agreed, so a peer that they do not name may drop its keys."""


class Copy(Struct, frozen=True, array_like=True, gc=False):
    """Entries to keep. The reply is empty, or one byte if a tombstone was needless and too much."""

    ballot: Count
    entries: Annotated[list[Entry], Meta(max_length=MAX_LISTED)]


class Read(Struct, frozen=True, array_like=True, gc=False):
    """The reply is the replica's entry, without its value if it is the `known` one, or None."""

    ballot: Count
    key: bytes
    known: Stamp | None


class Survey(Struct, frozen=True, array_like=True, gc=False):
    """What the coordinator holds from one position to another."""

    ballot: Count
    first: Position
    last: Position
    digest: bytes


class Listing(Struct, frozen=True, array_like=True):
    same: bool
    stamps: Annotated[list[tuple[bytes, Stamp]], Meta(max_length=MAX_LISTED)] | None
    """None if the digest is the same, or if there is too much to list."""


class Review(Struct, frozen=True, array_like=True):
    """Asks an owner to bring its views up to date, and tells it those that the sender knows."""

    spans: Spans
    pieces: Pieces
    holds_keys: bool


Progress = Literal["done", "working", "retrying", "stuck", "standing in"]


class Reviewed(Struct, frozen=True, array_like=True):
    progress: Progress
    """It is `stuck` without a majority, and `retrying` after any other failure. It is `standing in`
    if all is done but for a silent peer's positions, whose views stay until that is dropped."""
    owned: Spans
    pieces: Pieces
    holds_keys: bool


CLAIM = Codec(Claim, "claim")
PROMISE = Codec(Promise, "promise")
ACCEPT = Codec(Accept, "list of views")
COPY = Codec(Copy, "copy")
READ = Codec(Read, "request to read")
SURVEY = Codec(Survey, "survey of keys")
LISTING = Codec(Listing, "listing")
REVIEW = Codec(Review, "request to review")
REVIEWED = Codec(Reviewed, "review")
MEMBERS: Codec[tuple[Member, ...]] = Codec(Group, "list of members")
MEMBER = Codec(Member, "member")
