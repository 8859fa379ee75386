"""The `Disk` of `node.ports`: a peer's values in SQLite, used from one thread of its own.

A file that is damaged, foreign or from a newer release is reported and left as it is.
"""

import asyncio
import logging
import sqlite3
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

from overlay.core.errors import StorageError, StorageFull
from overlay.disk.free_space import Space
from overlay.disk.inspection import has_journal, inspect
from overlay.disk.migration import migrate
from overlay.disk.schema import (
    APPLICATION_ID,
    SCHEMA_VERSION,
    Format1Tables,
    Tables,
    create_tables,
    is_current,
    tables_of,
    upgrade,
)
from overlay.disk.sqlite_file import connect, is_disk_full, pragma, unless_disk_full
from overlay.node.ports import ClockRecord, Row
from overlay.system.files import reason

log = logging.getLogger(__name__)

T = TypeVar("T")
_Change = tuple[Row, int | None] | bytes
"""A row with the size of the value that it replaces, or a key to remove."""

_RECLAIM_AT_CLOSE_S = 0.5
_SMALL_PART = 16
_REMEDY = "move it away to start empty; the other replicas will fill it again"


class Database:
    """`load` comes first, and `close` last."""

    _tables: Tables

    def __init__(self, path: Path) -> None:
        self._path = path
        self.is_new = False
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="overlay-database")
        self._space: Space | None = None
        self._upgrade: Callable[[], None] | None = None
        """Set while the file is in an older format, which lasts if the disk has no room at all."""
        self._reclaim_queued = False
        self._reclaim_failing = False

    async def close(self) -> None:
        try:
            await self._run(self._close)
        finally:
            self._thread.shutdown()

    async def load(self) -> list[Row]:
        return await self._run(self._load)

    async def read(self, key: bytes) -> Row | None:
        return await self._run(lambda: self._tables.get(key))

    async def write(self, rows: Sequence[Row], removed: Sequence[bytes]) -> None:
        """Make the whole change durable, or none of it.

        A change that adds no key and lengthens no value succeeds on a full disk too, where the
        reserve pays for a longer `epoch` or `recent` for as long as it lasts. If the change is too
        large for one commit there, it takes several, and a crash may come between them.
        """
        await self._run(lambda: self._write(rows, removed))

    async def read_clock(self) -> ClockRecord | None:
        return await self._run(lambda: self._tables.clock())

    async def write_clock(self, record: ClockRecord) -> None:
        await self._run(lambda: self._write_clock(record))

    async def read_views(self) -> bytes | None:
        return await self._run(lambda: self._tables.views())

    async def write_views(self, record: bytes) -> None:
        await self._run(lambda: self._write_views(record))

    async def _run(self, work: Callable[[], T]) -> T:
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, work)
        except (OSError, sqlite3.Error) as error:
            raise self._explained(error) from None

    def _explained(self, error: OSError | sqlite3.Error) -> StorageError:
        if is_disk_full(error):
            return StorageFull(f"the disk that holds {self._path} is full; make room on it")
        if isinstance(error, sqlite3.Error):
            code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
            if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR):
                return StorageError(f"{self._path} is damaged ({error}); {_REMEDY}")
        return StorageError(f"cannot use {self._path}: {reason(error)}")

    def _close(self) -> None:
        if self._space is not None:
            deadline = time.monotonic() + _RECLAIM_AT_CLOSE_S
            while self._reclaim_step() and time.monotonic() < deadline:
                pass
            space, self._space = self._space, None
            space.close()

    def _load(self) -> list[Row]:
        path = self._path.resolve()  # SQLite keeps its log beside the target of a link
        layout, rows = self._read_checked(path)
        if layout is Format1Tables:
            migrate(path)
            layout, rows = self._read_checked(path)
        connection = connect(path)
        try:
            if layout is None:
                create_tables(connection)
                self.is_new = True
            self._tables = tables_of(connection)
            if not is_current(connection):
                self._upgrade = partial(upgrade, connection)
            largest_value = max((row.size for row in rows), default=0)
            self._space = Space(connection, path, largest_value, len(self._tables.views() or b""))
        except BaseException:
            connection.close()
            raise
        with unless_disk_full():
            self._prepare_to_write()
        return rows

    def _prepare_to_write(self) -> Space:
        assert self._space is not None
        self._reclaim_soon()
        if self._upgrade is not None:
            self._space.commit_record(self._upgrade)
            self._upgrade = None
        return self._space

    def _read_checked(self, path: Path) -> tuple[type[Tables] | None, list[Row]]:
        """The file's layout and rows. It changes nothing in a file that it refuses."""
        if not (path.exists() and path.stat().st_size):
            return None, []
        if has_journal(path):
            with suppress(sqlite3.Error), inspect(path) as half_done:
                self._checked_version(half_done)
            with closing(connect(path)) as connection:
                pragma(connection, "user_version")  # The first read rolls the journal back.
        with inspect(path) as connection:
            if self._checked_version(connection) is None:
                return None, []
            if (verdict := connection.execute("PRAGMA quick_check(1)").fetchall()[0][0]) != "ok":
                raise sqlite3.DatabaseError(" ".join(verdict.split()))
            tables = tables_of(connection)
            tables.clock()
            tables.views()
            with closing(tables.rows()) as rows:
                return type(tables), [row._replace(value=b"") for row in rows]

    def _checked_version(self, connection: sqlite3.Connection) -> int | None:
        """The file's format, or None if it is blank. Raises unless this release can read it."""
        application = pragma(connection, "application_id")
        version = pragma(connection, "user_version")
        has_tables = connection.execute("SELECT 1 FROM sqlite_master").fetchall()
        if not (application or version or has_tables):
            return None
        if application != APPLICATION_ID:
            raise StorageError(f"{self._path} is another program's database; move it away")
        if version > SCHEMA_VERSION:
            raise StorageError(
                f"{self._path} is from a newer release (schema {version}; this one reads "
                f"{SCHEMA_VERSION}); upgrade, or use another data directory"
            )
        return version

    def _write(self, rows: Sequence[Row], removed: Sequence[bytes]) -> None:
        space = self._prepare_to_write()
        latest = {row.key: row for row in rows}
        puts = [(row, self._tables.value_size(key)) for key, row in latest.items()]
        if any(old_size is None or len(row.value) > old_size for row, old_size in puts):
            largest_value = max(len(row.value) for row in rows)
            space.commit_growth(partial(self._apply, [*puts, *removed]), largest_value)
        else:
            self._commit_in_parts(space, [*puts, *removed])

    def _commit_in_parts(self, space: Space, changes: Sequence[_Change]) -> None:
        """Commit changes that add no data: at once, or in parts that the log has room for."""
        done, size = 0, len(changes)
        while part := changes[done : done + size]:
            if len(part) == 1:
                space.commit_from_reserve(partial(self._apply, part))
                done, size = done + 1, _SMALL_PART
                continue
            size = len(part) // 2
            with unless_disk_full():
                space.commit(partial(self._apply, part))
                done, size = done + len(part), len(part)

    def _apply(self, changes: Sequence[_Change]) -> None:
        for change in changes:
            if isinstance(change, tuple):
                self._tables.put(*change)
            else:
                self._tables.remove(change)

    def _write_clock(self, record: ClockRecord) -> None:
        self._prepare_to_write().commit_record(partial(self._tables.set_clock, record))

    def _write_views(self, record: bytes) -> None:
        space = self._prepare_to_write()
        space.commit_record(partial(self._tables.set_views, record))
        space.views_bytes = len(record)

    def _reclaim_soon(self) -> None:
        """Queue one step behind the calls that wait now, so that none waits for more than one."""
        if not self._reclaim_queued:
            with suppress(RuntimeError):  # the interpreter is exiting
                self._thread.submit(self._reclaim)
                self._reclaim_queued = True

    def _reclaim(self) -> None:
        self._reclaim_queued = False
        if self._reclaim_step():
            self._reclaim_soon()

    def _reclaim_step(self) -> bool:
        if self._space is None:
            return False
        try:
            if has_obsolete := self._tables.has_obsolete():
                self._space.commit(self._tables.free_some_obsolete)
            more = self._space.reclaim() or has_obsolete
        except (OSError, sqlite3.Error) as error:
            if not self._reclaim_failing:
                log.warning("cannot give free space back: %s", self._explained(error))
            self._reclaim_failing = True
            return False
        self._reclaim_failing = False
        return more
