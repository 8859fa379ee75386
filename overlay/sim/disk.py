"""A simulated peer's disk. It outlives the peer, so that a restart finds it."""

import asyncio
from collections.abc import Sequence

from overlay.core.errors import StorageFull
from overlay.node.ports import Clock, ClockRecord, Row

_COMMIT_S = 0.002


class SimDisk:
    def __init__(self) -> None:
        self.rows: dict[bytes, Row] = {}
        self.is_new = True
        self.full = False
        """A full disk takes only changes that add no key and lengthen no value."""
        self.clock: Clock
        """That of the peer which has the disk open."""
        self._clock_record: ClockRecord | None = None
        self._views: bytes | None = None

    async def load(self) -> list[Row]:
        return [row._replace(value=b"") for row in self.rows.values()]

    async def read(self, key: bytes) -> Row | None:
        return self.rows.get(key)

    async def write(self, rows: Sequence[Row], removed: Sequence[bytes]) -> None:
        await self._commit()
        if self.full and any(map(self._adds_data, rows)):
            raise StorageFull("the disk is full")
        self.rows.update((row.key, row) for row in rows)
        for key in removed:
            self.rows.pop(key, None)

    async def read_clock(self) -> ClockRecord | None:
        return self._clock_record

    async def write_clock(self, record: ClockRecord) -> None:
        await self._commit()
        self._clock_record = record

    async def read_views(self) -> bytes | None:
        return self._views

    async def write_views(self, record: bytes) -> None:
        await self._commit()
        self._views, self.is_new = record, False

    def _adds_data(self, row: Row) -> bool:
        return row.key not in self.rows or len(row.value) > len(self.rows[row.key].value)

    async def _commit(self) -> None:
        synced = asyncio.Event()
        self.clock.call_later(_COMMIT_S, synced.set)
        await synced.wait()
