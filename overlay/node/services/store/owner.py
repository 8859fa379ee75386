"""The requests that arrive at a key's owner, as operations for its coordinator."""

import asyncio
from collections.abc import Callable
from functools import partial

from overlay.core.entries import ENTRY_QUERY, PUT, Entry, outranks
from overlay.core.errors import Refused
from overlay.core.messages import Forward, encode
from overlay.core.ring import position_of_key
from overlay.core.writes import WRITE, Applied, BusyKeys, apply
from overlay.node.routing.interface import Answer
from overlay.node.runtime import Runtime
from overlay.node.services.store.coordinator import Coordinator, Operation
from overlay.node.services.store.index import Item
from overlay.node.services.store.local_storage import LocalStorage
from overlay.node.services.store.placement import Placement
from overlay.node.services.store.quorums import cancelling
from overlay.node.services.store.term import Term

FOUND = b"\x01"
"""Starts the reply to a get that has a value; an empty reply is "no such key"."""

_REWRITE_TIMEOUT_S = 120.0


class Owner:
    def __init__(
        self,
        runtime: Runtime,
        storage: LocalStorage,
        placement: Placement,
        coordinator: Coordinator,
    ) -> None:
        self._placement = placement
        self._now = runtime.now
        self._wall_clock = runtime.wall_clock
        self._storage = storage
        self._coordinator = coordinator
        self._busy_keys = BusyKeys()

    def get(self, request: Forward) -> Answer:
        key, position = request.payload, int(request.target[:16], 16)
        item = self._storage.get(key)
        if not self._coordinator.may_read_here(key, position, item):
            return self.submit(request, key, _value_of, needs_value=True)
        if item is None or item.rank.dead:
            return b""
        return self._get_from_disk(request, item) if item.value is None else FOUND + item.value

    async def _get_from_disk(self, request: Forward, item: Item) -> bytes:
        if (value := await self._storage.value_of(item)) is not None:
            return FOUND + value
        return await self.submit(request, item.key, _value_of, needs_value=True)

    def get_entry(self, request: Forward) -> Answer:
        query = ENTRY_QUERY.decode(request.payload)

        def report(entry: Entry | None) -> Applied:
            value = entry.value if entry and query.with_value else b""
            return entry, encode(entry and Entry(entry.key, entry.stamp, value))

        return self.submit(request, query.key, report, needs_value=query.with_value)

    def write(self, request: Forward) -> Answer:
        write = WRITE.decode(request.payload)
        if self._storage.is_guarded(write.key):
            raise Refused(_SIGNED)
        writer = write.writer or request.origin

        def change(entry: Entry | None) -> Applied:
            return apply(write, writer, self._wall_clock.microseconds(), entry, self._busy_keys)

        return self.submit(request, write.key, change, write.is_repeat, len(write.value or b""))

    async def put(self, request: Forward) -> bytes:
        """Keep a write whose caller has chosen the version, if that is the greatest."""
        put = PUT.decode(request.payload)
        new = put.entry
        if not self._storage.admits(new):
            raise Refused(_SIGNED)

        def change(entry: Entry | None) -> Applied:
            if entry is None or entry.stamp.rank.version < new.stamp.rank.version:
                recent = entry.recent if entry else b""
                return Entry(new.key, new.stamp, new.value, recent), encode(0)
            is_conflict = not put.final and entry.stamp.rank.version > new.stamp.rank.version
            return entry, encode(entry.stamp.counter if is_conflict else 0)

        return await self.submit(request, new.key, change, False, len(new.value))

    def transform(
        self, request: Forward, key: bytes, change: Callable[[Entry | None], Applied]
    ) -> asyncio.Future[bytes]:
        self._placement.require_views(f"the service {request.service!r}")
        return self.submit(request, key, change, needs_value=True)

    async def rewrite(self, term: Term, found: Entry, is_candidate: bool) -> None:
        """Store a key's state under the present epoch, so that it outranks what was `found`."""
        change = partial(_rewritten, found, is_candidate)
        operation = Operation(change, self._now() + _REWRITE_TIMEOUT_S, True, 0, found, term)
        await self._coordinator.submit(found.key, position_of_key(found.key), operation)

    def submit(
        self,
        request: Forward,
        key: bytes,
        change: Callable[[Entry | None], Applied],
        needs_value: bool = False,
        value_bytes: int = 0,
    ) -> asyncio.Future[bytes]:
        # Early enough that the caller learns why, rather than just timing out.
        deadline = self._now() + request.timeout_ms / 1000 * 0.97
        operation = Operation(change, deadline, needs_value, value_bytes)
        return self._coordinator.submit(key, position_of_key(key), operation)


_SIGNED = "the key is that of a signed value, which only its writer can change"


def _value_of(entry: Entry | None) -> Applied:
    return entry, b"" if entry is None or entry.stamp.dead else FOUND + entry.value


def _rewritten(found: Entry, is_candidate: bool, entry: Entry | None) -> Applied:
    if is_candidate and (entry is None or outranks(found.stamp, entry.stamp)):
        return found, b""
    if entry is None:
        return cancelling(found), b""
    return Entry(entry.key, entry.stamp, entry.value, entry.recent), b""
