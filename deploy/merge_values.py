"""Copies the newest version of every key from the databases of stopped peers into one."""

import sys
from collections.abc import Iterable
from contextlib import AsyncExitStack
from pathlib import Path

from overlay.core.entries import Rank
from overlay.core.errors import StorageError
from overlay.disk.database import Database
from overlay.node.ports import Row

_BATCH_BYTES = 4 << 20


async def merge_values(target_path: Path, source_paths: Iterable[Path]) -> None:
    """A source that cannot be copied is reported and skipped. Raises `StorageError`."""
    async with AsyncExitStack() as resources:
        target = Database(target_path)
        resources.push_async_callback(target.close)
        ranks = {row.key: row.rank for row in await target.load()}
        for path in source_paths:
            try:
                await _merge(target, ranks, path)
            except StorageError as error:
                print(f"overlay: the seed lacks values of {path}: {error}", file=sys.stderr)


async def _merge(target: Database, ranks: dict[bytes, Rank], path: Path) -> None:
    source = Database(path)
    try:
        newer = [r.key for r in await source.load() if r.key not in ranks or r.rank > ranks[r.key]]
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
                ranks.update((row.key, row.rank) for row in batch)
                batch, batch_bytes = [], 0
    finally:
        await source.close()


async def _lead_s(database: Database) -> float:
    record = await database.read_clock()
    return 0.0 if record is None else record.lead_s
