"""Makes one page of a scan."""

import asyncio
from collections.abc import Callable, Coroutine, Iterable, Iterator
from itertools import islice
from typing import Any, TypeVar

from msgspec.structs import replace

from overlay.core.arcs import WHOLE, Arcs, difference, includes, split
from overlay.core.entries import EntryQuery
from overlay.core.errors import NotRunning, ProtocolError
from overlay.core.limits import MIB
from overlay.core.messages import encode
from overlay.core.ring import CIRCLE
from overlay.core.scans import ARC_KEYS, KeyList, KeyRange, Page, merged
from overlay.core.versions import value_of
from overlay.node.routing.interface import Routing
from overlay.node.runtime import Runtime
from overlay.node.services.keyspace import Keyspace

T = TypeVar("T")

READS_AT_ONCE = 128
_MAX_PARTS = 8
_PAGE_BYTES = MIB
"""Of the values of one page, unless it has only one."""


class Scans:
    def __init__(self, runtime: Runtime, routing: Routing, keys: Keyspace) -> None:
        self._runtime = runtime
        self._routing = routing
        self._keys = keys

    async def page(
        self, wanted: KeyRange, is_shown: Callable[[bytes], bool], patient: bool, timeout_s: float
    ) -> Page:
        """The first entries of the range whose keys are to be shown."""
        deadline = self._runtime.now() + timeout_s
        listing = await self._list(wanted, deadline, patient)
        keys: list[bytes] = []
        end, size = listing.end, 0
        for each in filter(lambda listed: is_shown(listed.key), listing.keys):
            size += each.size
            if keys and size > _PAGE_BYTES:
                end = keys[-1]
                break
            keys.append(each.key)
        entries = []
        for at in range(0, len(keys), READS_AT_ONCE):
            batch = keys[at : at + READS_AT_ONCE]
            read = await self._all(self._keys.read(EntryQuery(k), deadline, patient) for k in batch)
            values = zip(batch, map(value_of, read), strict=True)
            entries += [(key, value) for key, value in values if value is not None]
        return Page(entries, None if end is None else end + b"\0")

    async def _list(self, wanted: KeyRange, deadline: float, patient: bool) -> KeyList:
        """Ask the owners of positions within the gaps, until none is left."""
        gaps, listing, widest = WHOLE, KeyList([], None), 0
        while gaps:
            middles = list(islice(_spread_over(gaps, widest or CIRCLE), READS_AT_ONCE))
            payload, call = encode(replace(wanted, end=listing.end)), self._routing.call_owner
            replies = await self._all(call(m, "scan", payload, deadline, patient) for m in middles)
            for middle, arc in zip(middles, map(ARC_KEYS.decode, replies), strict=True):
                covered, end = [(arc.first, arc.last)], arc.listing.end
                if not includes(covered, middle) or (end is not None and end < wanted.start):
                    raise ProtocolError("an owner has listed other keys than it was asked for")
                gaps, widest = difference(gaps, covered), max(widest, arc.last - arc.first)
                listing = merged([listing, arc.listing], wanted.count)
        return listing

    async def _all(self, calls: Iterable[Coroutine[Any, Any, T]]) -> list[T]:
        """Make the calls at once. The first failure ends the others."""
        tasks = [self._runtime.spawn(call) for call in calls]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_EXCEPTION)
            if self._runtime.stopped:
                raise NotRunning("the peer was closed before the scan had ended")
            return [task.result() for task in tasks if task in done]
        finally:
            for task in tasks:
                task.cancel()


def _spread_over(gaps: Arcs, apart: int) -> Iterator[int]:
    """Positions in each gap, so far apart that they probably have different owners."""
    for first, last in gaps:
        parts = max(1, min(_MAX_PARTS, (last - first) // apart))
        yield from ((start + end) // 2 for start, end in split((first, last), parts))
