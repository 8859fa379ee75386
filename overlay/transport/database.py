"""The `Disk` of `node.ports`: a peer's values in SQLite, used from one thread of its own.

A file that is damaged, foreign or from a newer release is reported and left as it is.
"""

import asyncio
import os
import sqlite3
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import TypeVar
from zlib import crc32

from overlay.core.errors import StorageError, StorageFull
from overlay.node.ports import Row
from overlay.transport.files import reason

T = TypeVar("T")

SCHEMA_VERSION = 2

_APPLICATION_ID = int.from_bytes(b"ovly")
_SCHEMA = f"""
BEGIN;
CREATE TABLE entries (
    key BLOB PRIMARY KEY NOT NULL,
    counter INTEGER NOT NULL,
    writer TEXT NOT NULL,
    dead INTEGER NOT NULL,
    until REAL,
    checksum INTEGER NOT NULL,
    value BLOB NOT NULL
);
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = 1;
COMMIT;
"""
_MIGRATION = """
BEGIN;
ALTER TABLE entries ADD COLUMN shadows INTEGER NOT NULL DEFAULT 1;
CREATE TABLE clock (offset_s REAL NOT NULL);
INSERT INTO clock VALUES (0.0);
PRAGMA user_version = 2;
COMMIT;
"""
_REMEDY = "move it away to start empty; the other replicas will fill it again"


class Database:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="overlay-database")
        self._connection: sqlite3.Connection | None = None

    async def close(self) -> None:
        try:
            await self._run(self._close)
        finally:
            self._thread.shutdown()

    async def load(self) -> list[Row]:
        return await self._run(self._load)

    async def read(self, key: bytes) -> Row | None:
        return await self._run(lambda: self._read(key))

    async def write(self, rows: Sequence[Row], removed: Sequence[bytes]) -> None:
        await self._run(lambda: self._write(rows, removed))

    async def read_clock_offset(self) -> float:
        return await self._run(self._read_clock_offset)

    async def write_clock_offset(self, offset_s: float) -> None:
        await self._run(lambda: self._write_clock_offset(offset_s))

    async def _run(self, work: Callable[[], T]) -> T:
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, work)
        except OSError as error:
            raise StorageError(f"cannot use {self._path}: {reason(error)}") from None
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
            if code == sqlite3.SQLITE_FULL:
                raise StorageFull(f"the disk that holds {self._path} is full") from None
            if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR):
                raise self._damaged(str(error)) from None
            raise StorageError(f"cannot use {self._path}: {error}") from None

    def _damaged(self, how: str) -> StorageError:
        return StorageError(f"{self._path} is damaged ({how}); {_REMEDY}")

    def _close(self) -> None:
        if self._connection is not None:
            self._connection.close()

    def _load(self) -> list[Row]:
        # SQLite gives its journals the permissions of this file.
        os.close(os.open(self._path, os.O_RDWR | os.O_CREAT, 0o600))
        self._connection = connection = sqlite3.connect(self._path)
        application, version, tables = (
            connection.execute(query).fetchone()[0]
            for query in (
                "PRAGMA application_id",
                "PRAGMA user_version",
                "SELECT count(*) FROM sqlite_master",
            )
        )
        if not (application or version or tables):
            connection.executescript(_SCHEMA)
        elif application != _APPLICATION_ID:
            raise StorageError(f"{self._path} is another program's database; move it away")
        elif version > SCHEMA_VERSION:
            raise StorageError(
                f"{self._path} is from a newer release (schema {version}; this one reads "
                f"{SCHEMA_VERSION}); upgrade, or use another data directory"
            )
        if (verdict := connection.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise self._damaged(" ".join(verdict.split()))
        with closing(connection.execute("SELECT * FROM entries")) as cursor:
            rows = [self._checked(*columns)._replace(value=b"") for columns in cursor]
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = FULL")
        if version < SCHEMA_VERSION:
            connection.executescript(_MIGRATION)
        return rows

    def _read_clock_offset(self) -> float:
        assert self._connection is not None
        return float(self._connection.execute("SELECT offset_s FROM clock").fetchall()[0][0])

    def _write_clock_offset(self, offset_s: float) -> None:
        assert self._connection is not None
        with self._connection as connection:
            connection.execute("UPDATE clock SET offset_s = ?", (offset_s,))

    def _read(self, key: bytes) -> Row | None:
        assert self._connection is not None
        found = self._connection.execute("SELECT * FROM entries WHERE key = ?", (key,)).fetchall()
        return self._checked(*found[0]) if found else None

    def _write(self, rows: Sequence[Row], removed: Sequence[bytes]) -> None:
        assert self._connection is not None
        with self._connection as connection:
            connection.executemany(
                "INSERT OR REPLACE INTO entries VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
                [(r.key, *r.rank, r.until, _checksum(r), r.value, r.shadows) for r in rows],
            )
            connection.executemany("DELETE FROM entries WHERE key = ?", [(k,) for k in removed])

    def _checked(
        self,
        key: bytes,
        counter: int,
        writer: str,
        dead: int,
        until: float | None,
        checksum: int,
        value: bytes,
        shadows: int = 1,
    ) -> Row:
        if isinstance(key, bytes) and isinstance(value, bytes):
            row = Row(key, (counter, writer, bool(dead)), until, len(value), value, bool(shadows))
            if _checksum(row) == checksum:
                return row
        raise self._damaged("an entry does not match its checksum")


def _checksum(row: Row) -> int:
    """SQLite notices a broken page, but not a flipped bit within a value."""
    counter, writer, dead = row.rank
    head = f"{counter} {writer} {dead:d} {row.until!r} ".encode()
    return crc32(row.value, crc32(row.key, crc32(head)))
