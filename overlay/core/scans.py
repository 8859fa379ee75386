"""The messages of a scan, and how lists of keys from several peers become one."""

from collections.abc import Iterable
from typing import Annotated

from msgspec import Meta, Struct

from overlay.core.limits import KIB
from overlay.core.messages import Codec, Count, Position
from overlay.core.records import VersionedValue

PAGE_KEYS = 1000
"""The most that one visit of the ring gives."""
_LIST_BYTES = 256 * KIB
"""Of the keys in one list, unless it has only one."""


class KeyRange(Struct, frozen=True, array_like=True, gc=False):
    """The first `count` keys that start with `prefix`, from `start` to `end`."""

    prefix: bytes
    start: bytes
    end: bytes | None
    """The last that may be listed, if there is such a bound."""
    count: Annotated[int, Meta(ge=1, le=PAGE_KEYS)]


class Listed(Struct, frozen=True, array_like=True, gc=False):
    key: bytes
    size: Count
    tombstone: bytes = b""
    """Empty for a value. Otherwise it is equal on replicas that hold the very same tombstone."""


class KeyList(Struct, frozen=True, array_like=True):
    keys: Annotated[list[Listed], Meta(max_length=PAGE_KEYS)]
    end: bytes | None
    """It leaves out no key up to this one. None if it leaves out none of the range."""


class ReplicaScan(Struct, frozen=True, array_like=True, gc=False):
    """From a coordinator to a replica. The reply is a `KeyList` of these positions."""

    ballot: Count
    first: Position
    last: Position
    range: KeyRange


class ArcKeys(Struct, frozen=True, array_like=True):
    """An owner's reply to a `KeyRange`: the keys that may have a value at these positions."""

    first: Position
    last: Position
    listing: KeyList


class Page(Struct, frozen=True):
    """One visit of the ring. It may be short or empty even if there is more."""

    entries: list[tuple[bytes, VersionedValue]]
    next: bytes | None
    """The key at which the next page starts, or None if this is the last."""


KEY_RANGE = Codec(KeyRange, "range of keys")
KEY_LIST = Codec(KeyList, "list of keys")
REPLICA_SCAN = Codec(ReplicaScan, "request to list keys")
ARC_KEYS = Codec(ArcKeys, "list of an arc's keys")


def bounded(keys: Iterable[Listed], count: int, end: bytes | None = None) -> KeyList:
    """As many of these sorted keys, up to `end`, as one list takes."""
    kept: list[Listed] = []
    size = 0
    for each in keys:
        if end is not None and each.key > end:
            break
        size += len(each.key)
        if kept and (len(kept) == count or size > _LIST_BYTES):
            return KeyList(kept, kept[-1].key)
        kept.append(each)
    return KeyList(kept, end)


def merged(lists: Iterable[KeyList], count: int) -> KeyList:
    """The first keys of all the lists, each once, as far as none of them leaves one out."""
    by_key: dict[bytes, Listed] = {}
    ends = []
    for each in lists:
        by_key.update((listed.key, listed) for listed in each.keys)
        ends += [] if each.end is None else [each.end]
    return bounded((by_key[key] for key in sorted(by_key)), count, min(ends, default=None))
