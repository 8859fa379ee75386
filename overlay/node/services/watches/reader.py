"""Lets only so many followers read at once.

Thousands of watches can open together, or pass to a new owner together. If all their reads shared
the peer's time, none would end before its deadline.
"""

import asyncio

from overlay.core.entries import Entry, EntryQuery
from overlay.core.limits import DEFAULT_TIMEOUT_S
from overlay.node.runtime import Runtime
from overlay.node.services.keyspace import Keyspace

MAX_READS = 256


class Reader:
    def __init__(self, runtime: Runtime, keys: Keyspace) -> None:
        self._now = runtime.now
        self._keys = keys
        self._slots = asyncio.Semaphore(MAX_READS)

    async def read(self, query: EntryQuery) -> Entry | None:
        async with self._slots:
            return await self._keys.read(query, self._now() + DEFAULT_TIMEOUT_S)
