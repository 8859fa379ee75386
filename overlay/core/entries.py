"""Stored values and their versions, and the messages that carry them between peers.

Of two entries for a key, a replica keeps the one that `outranks` the other. Lifetimes travel as the
time that is left, so no two clocks need to agree.
"""

from functools import cmp_to_key
from typing import Annotated, Protocol

from msgspec import Meta, Struct

from overlay.core.messages import Codec, Count, Position, Spans
from overlay.core.records import PeerId

MAX_LISTED = 256
"""Entries or keys in one message."""
MAX_TTL_S = 100 * 365 * 86_400.0
TOMBSTONE_S = 7 * 86_400.0
BRIEF_TOMBSTONE_S = 60.0
"""Also the age at which a lasting one may be dropped to make room."""
NEARLY_GONE_S = 15.0
"""A tombstone with less time left is not copied any more."""
MAX_RECENT_BYTES = 520
RESERVED_PREFIX = b"\xffoverlay/"
"""Starts the keys that the overlay uses itself. No text key can, since it is not UTF-8."""


class Rank(Struct, frozen=True, array_like=True, order=True, gc=False):
    """Orders the states of a key."""

    counter: int
    writer: str
    dead: bool

    @property
    def version(self) -> tuple[int, str]:
        """What a value and its own tombstone have in common."""
        return self.counter, self.writer


NO_RANK = Rank(0, "", False)
"""That of a key which has neither a value nor a tombstone."""


class Stamp(Struct, frozen=True, array_like=True, gc=False):
    """All about an entry but its key and its value."""

    counter: Count
    writer: PeerId
    dead: bool
    """A tombstone. An expired value becomes one with the same counter, and outranks itself."""
    ttl_s: Annotated[float, Meta(ge=0.0, le=MAX_TTL_S)] | None
    """The time until a value expires, or until a tombstone is forgotten."""
    shadows: bool = True
    """Whether an older version may outlive this one, so that it must leave a lasting tombstone."""
    epoch: Annotated[bytes, Meta(max_length=20)] = b""
    """The lineage, the ballot and the attempt of the coordinator that stored it last, if any."""

    @property
    def rank(self) -> Rank:
        return Rank(self.counter, self.writer, self.dead)

    @property
    def expires_in_s(self) -> float | None:
        """None for a value that lasts, and for a tombstone."""
        return None if self.dead else self.ttl_s


class Ranked(Protocol):
    @property
    def rank(self) -> Rank: ...
    @property
    def epoch(self) -> bytes: ...


def outranks(one: Ranked, other: Ranked) -> bool:
    """Within a lineage the later epoch wins, as in Paxos. Across two, the greater version does."""
    if one.epoch[:8] == other.epoch[:8]:
        return (one.epoch, one.rank) > (other.epoch, other.rank)
    return (one.rank, one.epoch) > (other.rank, other.epoch)


def _compare(one: Ranked, other: Ranked) -> int:
    return outranks(one, other) - outranks(other, one)


by_age = cmp_to_key(_compare)
"""A sort key for stamps, by which the newest is the greatest."""


def is_same(one: Stamp | None, other: Stamp | None) -> bool:
    """Whether two replicas hold the very same state, whatever time is left on each."""
    if one is None or other is None:
        return one is other
    return one.rank == other.rank and one.epoch == other.epoch


def lineage_of(stamp: Stamp) -> int:
    return int.from_bytes(stamp.epoch[:8])


def rank_of(stamp: Stamp | None) -> Rank:
    return NO_RANK if stamp is None else stamp.rank


class Entry(Struct, frozen=True, array_like=True, gc=False):
    key: bytes
    stamp: Stamp
    value: bytes
    recent: Annotated[bytes, Meta(max_length=MAX_RECENT_BYTES)] = b""
    """The key's latest writes; see `core.writes`."""


def stamp_of(entry: Entry | None) -> Stamp | None:
    return None if entry is None else entry.stamp


class Put(Struct, frozen=True, array_like=True, gc=False):
    """From a writer to the owner. The reply is the greater counter that stands in its way, or 0."""

    entry: Entry
    final: bool
    """The counter already tops all that was acknowledged before the write began."""


class EntryQuery(Struct, frozen=True, array_like=True, gc=False):
    """From a reader to the owner. The reply is the newest entry, even a tombstone, or None."""

    key: bytes
    with_value: bool = True
    settles: bool = False
    """For an owner of release 0.2.0: return only what a majority holds, as later ones always do."""
    settled: Rank | None = None
    """A state that the reader knows a majority to hold. If it is the newest, nobody is asked."""


class Question(Struct, frozen=True, array_like=True, gc=False):
    """From an owner to a replica: what do you have for this key?"""

    key: bytes
    known: Stamp | None


class Holding(Struct, frozen=True, array_like=True, gc=False):
    stamp: Stamp | None
    value: bytes
    """Empty unless the stamp outranks the known one."""
    has_history: bool
    """Whether the replica has the history of this key's position."""


class Digest(Struct, frozen=True, array_like=True):
    """What the sender holds from one position to another."""

    first: Position
    last: Position
    digest: Count
    pulls: bool = False
    """Whether the sender will take what it lacks, and so the history."""


class DigestReply(Struct, frozen=True, array_like=True):
    same: bool
    listing: Annotated[list[tuple[bytes, Stamp]], Meta(max_length=MAX_LISTED)] | None
    """What the receiver holds there. None when it is the same, or too much to list."""
    history: Spans


class OwnerStatus(Struct, frozen=True, array_like=True):
    """An owner's account of itself, for a peer that holds keys which are no longer its to hold."""

    owner: PeerId
    owned: Spans
    replicas: Annotated[list[PeerId], Meta(max_length=8)]
    safe: bool
    """Whether a majority of the replicas, and every one with room, has all that the owner has."""


class Spread(Struct, frozen=True, array_like=True):
    """From an owner with no room, to a replica: give these peers what you hold in these spans."""

    spans: Spans
    peers: Annotated[list[PeerId], Meta(max_length=8)]


ENTRY = Codec(Entry, "entry")
ENTRY_QUERY = Codec(EntryQuery, "request for an entry")
ENTRY_OR_NONE: Codec[Entry | None] = Codec(Entry | None, "entry")
PUT = Codec(Put, "put")
QUESTION = Codec(Question, "question")
HOLDING = Codec(Holding, "holding")
DIGEST = Codec(Digest, "digest")
DIGEST_REPLY = Codec(DigestReply, "reply to a digest")
OWNER_STATUS = Codec(OwnerStatus, "owner's status")
SPREAD = Codec(Spread, "request to spread")
STAMP: Codec[Stamp | None] = Codec(Stamp | None, "stamp")
COUNTER: Codec[int] = Codec(Count, "counter")
SPANS: Codec[list[tuple[int, int]]] = Codec(Spans, "spans")
KEYS: Codec[list[bytes]] = Codec(Annotated[list[bytes], Meta(max_length=MAX_LISTED)], "keys")
ENTRIES: Codec[list[Entry]] = Codec(Annotated[list[Entry], Meta(max_length=MAX_LISTED)], "entries")
