"""Copies the newest state of every key from the databases of stopped peers into one.

That one then has all there is, so it becomes the only agreed replica, and waits for no other.
"""

import sys
from collections.abc import Iterable
from contextlib import AsyncExitStack
from pathlib import Path

from overlay.core.entries import outranks
from overlay.core.errors import StorageError
from overlay.disk.database import Database
from overlay.node.ports import Row
from overlay.node.services.store.view_record import as_sole_replica

_BATCH_BYTES = 4 << 20


async def merge_values(target_path: Path, source_paths: Iterable[Path]) -> None:
    """A source that cannot be copied is reported and skipped. Raises `StorageError`."""
    async with AsyncExitStack() as resources:
        target = Database(target_path)
        resources.push_async_callback(target.close)
        rows = {row.key: row for row in await target.load()}
        records, is_whole = list[bytes](), True
        for path in source_paths:
            try:
                records += filter(None, [await _merge(target, rows, path)])
            except StorageError as error:
                print(f"overlay: the seed lacks values of {path}: {error}", file=sys.stderr)
                is_whole = False
        if records and is_whole and (own := await target.read_views()):
            await target.write_views(as_sole_replica(own, records))


async def _merge(target: Database, rows: dict[bytes, Row], path: Path) -> bytes | None:
    """Returns the source's record of views."""
    source = Database(path)
    try:
        newer = [
            r.key for r in await source.load() if r.key not in rows or outranks(r, rows[r.key])
        ]
        shift_s = await _lead_s(target) - await _lead_s(source)
        batch: list[Row] = []
        batch_bytes = 0
        for key in newer:
            row = await source.read(key)
            assert row is not None
            batch.append(row if row.until is None else row._replace(until=row.until + shift_s))
            batch_bytes += len(key) + row.size
            if batch_bytes >= _BATCH_BYTES or key == newer[-1]:
                await target.write(batch, [])
                rows.update((row.key, row._replace(value=b"")) for row in batch)
                batch, batch_bytes = [], 0
        return await source.read_views()
    finally:
        await source.close()


async def _lead_s(database: Database) -> float:
    record = await database.read_clock()
    return 0.0 if record is None else record.lead_s
