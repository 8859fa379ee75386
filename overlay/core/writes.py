"""What a put, a delete or a conditional write makes of its key, at most once.

An entry carries the ids of its key's latest writes in `recent`, so a request that comes again finds
its outcome there, under any coordinator. The list is short, so it starts with a *floor*: the
greatest counter that has left it. A write only ever gets a counter above its own `since`. If that
is below the floor, nobody can tell whether it has come before, and it is refused as `TooOld`.
So that a burst of writes to one key is not, its coordinator keeps a longer list in `BusyKeys`.
"""

import re
from typing import Annotated, NamedTuple

from msgspec import Meta, Struct

from overlay.core.bounds import BoundedDict
from overlay.core.entries import (
    BRIEF_TOMBSTONE_S,
    MAX_RECENT_BYTES,
    MAX_TTL_S,
    NEARLY_GONE_S,
    TOMBSTONE_S,
    Entry,
    Stamp,
)
from overlay.core.errors import Conflict, InvalidInput, OverlayError
from overlay.core.messages import Codec, encode
from overlay.core.records import PeerId
from overlay.core.versions import NO_VERSION, VERSION_BYTES, version_of

_RECORD_BYTES = 16
_REFUSED = 1 << 63
"""Marks the counter of a write that met a conflict."""
_REMEMBER_US = 30_000_000
_MAX_BUSY_KEYS = 64
_MAX_LONG_BYTES = 8 + 4096 * _RECORD_BYTES


class TooOld(OverlayError):
    """A write's `since` is below its key's floor. The text is a counter that is not."""

    code = "too_old"


class Write(Struct, frozen=True, array_like=True, gc=False):
    """From a caller to the owner. The reply is the new counter."""

    key: bytes
    value: bytes | None
    """None deletes."""
    ttl_s: Annotated[float, Meta(gt=0.0, le=MAX_TTL_S)] | None
    expected: Annotated[bytes, Meta(min_length=VERSION_BYTES, max_length=VERSION_BYTES)] | None
    """The version that the key must have, `NO_VERSION` for no value, or None for any state."""
    id: Annotated[bytes, Meta(min_length=8, max_length=8)]
    since: Annotated[int, Meta(ge=0, lt=1 << 61)]
    """The caller's clock in microseconds, or more after `TooOld`."""
    is_repeat: bool = False
    """Whether another copy may still be on its way."""
    writer: PeerId | None = None
    """The second part of the new version, if that is not the caller's id."""


class RequestId(NamedTuple):
    """What makes a client's write one and the same through whichever peer it is sent."""

    writer: str
    id: bytes
    since: int
    is_repeat: bool = False

    @classmethod
    def parse(cls, text: str, is_repeat: bool) -> "RequestId":
        if not re.fullmatch("[0-9a-f]{48}[01][0-9a-f]{15}", text):
            raise InvalidInput(
                "a request id is 48 random hexadecimal digits, and then the time in microseconds "
                f"in 16 more, not {text!r:.80}"
            )
        return cls(text[:32], bytes.fromhex(text[32:48]), int(text[48:], 16), is_repeat)

    def __str__(self) -> str:
        return f"{self.writer}{self.id.hex()}{self.since:016x}"


WRITE = Codec(Write, "write")

Applied = tuple[Entry | None, bytes | OverlayError]
"""A key's next state, which is the same object if nothing is to be stored, and the reply."""


class BusyKeys:
    """Longer lists for keys whose own are full. Each holds while it ends in the entry's list."""

    def __init__(self) -> None:
        self._lists = BoundedDict[bytes, tuple[bytes, bytes]](_MAX_BUSY_KEYS)

    def longest(self, key: bytes, recent: bytes) -> bytes:
        end, long = self._lists.get(key, (recent, recent))
        return long if end == recent else recent

    def remember(self, write: Write, recent: bytes, counter: int) -> bytes:
        """Add a write to both of its key's lists, and return the entry's."""
        end = remembering(recent, write.id, counter)
        if len(recent) == MAX_RECENT_BYTES:
            long = self.longest(write.key, recent)
            self._lists[write.key] = end, remembering(long, write.id, counter, _MAX_LONG_BYTES)
        return end


def apply(write: Write, writer: str, clock_us: int, entry: Entry | None, busy: BusyKeys) -> Applied:
    stamp, recent = (None, b"") if entry is None else (entry.stamp, entry.recent)
    known = busy.longest(write.key, recent) if write.since < _floor(recent) else recent
    if (counter := recalled(known, write.id)) is not None:
        return entry, Conflict(_HAS_VALUE) if counter & _REFUSED else encode(counter)
    reason, floor = mismatch(stamp, write.expected), _floor(known)
    if entry is None and (write.ttl_s is not None or write.expected is not None):
        # The write, or the value that stood in its way, may have expired and been forgotten.
        floor = clock_us - int((BRIEF_TOMBSTONE_S - NEARLY_GONE_S) * 1e6)
    replaces_its_version = write.expected not in (None, NO_VERSION) and reason is None
    if write.since < floor and not replaces_its_version:
        return entry, TooOld(str(max(floor, clock_us)))
    if reason is not None:
        if entry is not None and write.is_repeat and write.expected == NO_VERSION:
            # The other copy must not create the key once it has been freed.
            recent = busy.remember(write, recent, write.since + 1 | _REFUSED)
            entry = Entry(entry.key, entry.stamp, entry.value, recent)
        return entry, Conflict(reason)
    counter = max(clock_us, write.since + 1, stamp.counter + 1 if stamp else 0)
    recent = busy.remember(write, recent or max(0, floor).to_bytes(8), counter)
    stamp = new_stamp(counter, writer, write.value is None, write.ttl_s)
    return Entry(write.key, stamp, write.value or b"", recent), encode(counter)


def new_stamp(counter: int, writer: str, dead: bool, ttl_s: float | None) -> Stamp:
    """Stamp a write. The replicas tell whether a value with a lifetime shadows anything."""
    return Stamp(counter, writer, dead, TOMBSTONE_S if dead else ttl_s, ttl_s is None)


_HAS_VALUE = "the key already has a value"


def mismatch(stamp: Stamp | None, expected: bytes | None) -> str | None:
    """Why a key in this state does not meet a write's condition."""
    if expected is None:
        return None
    if stamp is None or stamp.dead:
        return None if expected == NO_VERSION else "the key has no value"
    if expected == NO_VERSION:
        return _HAS_VALUE
    return None if version_of(stamp) == expected else "the key has another version"


def _floor(recent: bytes) -> int:
    return int.from_bytes(recent[:8])


def recalled(recent: bytes, write_id: bytes) -> int | None:
    """The counter that is remembered for a write."""
    at = recent.find(write_id, 8)
    while at >= 0 and at % _RECORD_BYTES != 8:
        at = recent.find(write_id, at + 1)
    return None if at < 0 else int.from_bytes(recent[at + 8 : at + _RECORD_BYTES])


def remembering(
    recent: bytes, write_id: bytes, counter: int, limit: int = MAX_RECENT_BYTES
) -> bytes:
    """The list with one more write, and without those that are too many or too old."""
    floor, start, oldest = _floor(recent), 8, (counter & ~_REFUSED) - _REMEMBER_US
    while start < len(recent):
        first = int.from_bytes(recent[start + 8 : start + _RECORD_BYTES]) & ~_REFUSED
        if first > oldest and len(recent) - start + 8 + _RECORD_BYTES <= limit:
            break
        floor, start = max(floor, first), start + _RECORD_BYTES
    return floor.to_bytes(8) + recent[start:] + write_id + counter.to_bytes(8)
