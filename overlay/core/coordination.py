"""The payloads of conditional writes, watches, discovery and topics."""

from hashlib import sha256
from typing import Annotated

from msgspec import Meta, Struct

from overlay.core.entries import MAX_TTL_S, Stamp
from overlay.core.limits import KIB
from overlay.core.messages import Codec, Count, Spans
from overlay.core.records import PeerId
from overlay.core.versions import VERSION_BYTES

MAX_WINNERS = 128
MAX_ANNOUNCEMENT_BYTES = 4 * KIB
MAX_DISCOVERED = 256
MAX_WITHDRAWN = 1024
"""In one list, beside the announcements that stand."""
ANNOUNCEMENT_LEASE_S = 20.0
MAX_NOTICE_BYTES = 4 * KIB
MAX_PUBLISHERS = 1024
"""Those that a peer remembers for one topic."""
MAX_BATCHED = 256

Version = Annotated[bytes, Meta(min_length=VERSION_BYTES, max_length=VERSION_BYTES)]
NameHash = Annotated[bytes, Meta(min_length=16, max_length=16)]


def hash_of_name(name: bytes) -> bytes:
    """Hash a name. That starts with its position as a key, so both have one owner."""
    return sha256(name).digest()[:16]


def position_of_hash(name_hash: bytes) -> int:
    return int.from_bytes(name_hash[:8])


class Proposal(Struct, frozen=True, array_like=True, gc=False):
    """What a conditional write would make of its key."""

    version: Version
    value: bytes | None
    """None deletes."""
    ttl_s: Annotated[float, Meta(gt=0.0, le=MAX_TTL_S)] | None
    is_staged: bool = False
    """Whether the value is left out here, and stored under a key of its own."""


class ConditionalWrite(Struct, frozen=True, array_like=True, gc=False):
    key: bytes
    base: Version
    """The version that the writer has read, and means to replace."""
    proposal: Proposal


class Decisions(Struct, frozen=True, array_like=True, gc=False):
    """The conditional writes to one key that have won lately, oldest first."""

    winners: Annotated[tuple[Version, ...], Meta(max_length=MAX_WINNERS)] = ()
    latest: Proposal | None = None


class Notice(Struct, frozen=True, array_like=True, gc=False):
    """The state of a watched key."""

    stamp: Stamp | None
    value: Annotated[bytes, Meta(max_length=MAX_NOTICE_BYTES)] | None
    """None if the watcher has to fetch it."""


class Listing(Struct, frozen=True, array_like=True, gc=False):
    """One announcement, as the peers near its name hold it."""

    name: NameHash
    peer: PeerId
    token: Count
    """Tells one peer's announcements apart."""
    payload: Annotated[bytes, Meta(max_length=MAX_ANNOUNCEMENT_BYTES)] | None
    """None once it has been withdrawn."""
    left_s: Annotated[float, Meta(ge=0.0, le=ANNOUNCEMENT_LEASE_S)]


class ListingQuery(Struct, frozen=True, array_like=True, gc=False):
    name: NameHash
    limit: Annotated[int, Meta(ge=1, le=MAX_DISCOVERED)]


class Publication(Struct, frozen=True, array_like=True, order=True, gc=False):
    """One message of a topic. The sender and the stream name a sequence, numbered from 1."""

    sender: PeerId
    stream: Count
    number: Count
    previous: Count
    """The number of the message before it. One that failed to be published is passed over."""
    idle_ms: Count
    """How long before this one the sender last published."""
    payload: bytes
    age_ms: Count = 0
    """How long it has lain in replay logs."""


class Publish(Struct, frozen=True, array_like=True, gc=False):
    topic: NameHash
    publication: Publication


class PublishAll(Struct, frozen=True, array_like=True, gc=False):
    topic: NameHash
    publications: Annotated[list[Publication], Meta(max_length=MAX_BATCHED)]


class StreamSummary(Struct, frozen=True, array_like=True, gc=False):
    """The numbers of one stream that a peer has had, or knows to be beyond recovery."""

    sender: PeerId
    stream: Count
    numbers: Spans
    idle_ms: Count


Summaries = Annotated[list[StreamSummary], Meta(max_length=MAX_PUBLISHERS)]


class Want(Struct, frozen=True, array_like=True, tag=1):
    """From a new child: send me all but these."""

    summaries: Summaries


class Batch(Struct, frozen=True, array_like=True, tag=2):
    publications: Annotated[list[Publication], Meta(max_length=MAX_BATCHED)]


class Seen(Struct, frozen=True, array_like=True, tag=3):
    """I have sent you all of these that I still can."""

    summaries: Summaries


CONDITIONAL_WRITE = Codec(ConditionalWrite, "conditional write")
DECISIONS = Codec(Decisions, "record of conditional writes")
HAS_WON: Codec[bool | None] = Codec(bool | None, "outcome of a conditional write")
NOTICE = Codec(Notice, "notice")
LISTINGS: Codec[list[Listing]] = Codec(
    Annotated[list[Listing], Meta(max_length=MAX_DISCOVERED + MAX_WITHDRAWN)], "announcements"
)
LISTING_QUERY = Codec(ListingQuery, "request to discover")
PUBLISH = Codec(Publish, "publication")
PUBLISH_ALL = Codec(PublishAll, "publications")
TOPIC_MESSAGE: Codec[Want | Batch | Seen] = Codec(Want | Batch | Seen, "message of a topic")
