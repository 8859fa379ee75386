"""The tables of `values.sqlite` in each of its formats, and how a `Row` is kept in them.

What fails a checksum raises `sqlite3.DatabaseError`, as a broken page does.
"""

import math
import sqlite3
import sys
from collections.abc import Generator
from contextlib import closing
from hashlib import blake2b
from itertools import count
from typing import Any
from zlib import crc32

from msgspec import msgpack

from overlay.disk.sqlite_file import pragma
from overlay.node.ports import ClockRecord, Row

APPLICATION_ID = int.from_bytes(b"ovly")
SCHEMA_VERSION = 2

_CLOCK = "CREATE TABLE IF NOT EXISTS clock (record BLOB NOT NULL, checksum INTEGER NOT NULL)"
_PAGE_BYTES = 1024
# A row can waste about half a page. With pages of 1 KiB, that is close to the 400 bytes which the
# quota adds to each entry.
_SCHEMA = f"""
PRAGMA page_size = {_PAGE_BYTES};
PRAGMA auto_vacuum = INCREMENTAL;
BEGIN;
CREATE TABLE entries (
    id INTEGER PRIMARY KEY,
    key BLOB NOT NULL,
    counter INTEGER NOT NULL,
    writer TEXT NOT NULL,
    dead INTEGER NOT NULL,
    shadows INTEGER NOT NULL,
    until REAL NOT NULL,
    checksum INTEGER NOT NULL,
    value BLOB NOT NULL
);
CREATE TABLE obsolete (id INTEGER PRIMARY KEY);
{_CLOCK};
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {SCHEMA_VERSION};
COMMIT;
"""
_IDS_PER_HASH = 1 << 16
_LIVE = "NOT EXISTS (SELECT 1 FROM obsolete WHERE obsolete.id = entries.id)"
_MANY_FREE_PAGES = 1024
_OBSOLETE_ROWS_A_STEP = 16


def create_tables(connection: sqlite3.Connection) -> None:
    connection.executescript(_SCHEMA)


class Tables:
    """Format 2.

    A row's id is a hash of its key, followed by a number that tells apart keys with the same hash.
    So no index holds a second copy of the key, and new rows fill the gaps that old ones leave.
    "Never" is stored as infinity, which is as wide as a time, so that a tombstone fits where an
    empty value was.

    For each free page that SQLite gives back, it searches the list of all of them. So while that
    list is long, a large row is not deleted but named in the table `obsolete`, and freed later.
    """

    _ALL_ROWS = f"SELECT * FROM entries WHERE {_LIVE}"

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    def rows(self) -> Generator[Row, None, None]:
        with closing(self._connection.execute(self._ALL_ROWS)) as cursor:
            yield from map(self._decode, cursor)

    def get(self, key: bytes) -> Row | None:
        found = self._select("*", key)
        return self._decode(found[0]) if found else None

    def value_size(self, key: bytes) -> int | None:
        found = self._select("length(value)", key)
        return found[0][0] if found else None

    def remove(self, key: bytes) -> None:
        for row_id, size in self._select("id, length(value)", key):
            if size > _PAGE_BYTES and self._free_pages() >= _MANY_FREE_PAGES:
                self._connection.execute("INSERT INTO obsolete VALUES (?)", (row_id,))
            else:
                self._connection.execute("DELETE FROM entries WHERE id = ?", (row_id,))

    def has_obsolete(self) -> bool:
        return bool(self._connection.execute("SELECT 1 FROM obsolete LIMIT 1").fetchall())

    def free_some_obsolete(self) -> None:
        for _ in range(_OBSOLETE_ROWS_A_STEP):
            self._free_one_obsolete(_MANY_FREE_PAGES)

    def put(self, row: Row) -> None:
        # SQLite merges pages that are nearly empty after a DELETE, but not after an UPDATE.
        self.remove(row.key)
        while self._free_one_obsolete(8 + len(row.value) // (_PAGE_BYTES - 4)):
            pass
        self.insert(row)

    def insert(self, row: Row) -> None:
        """Add a row whose key is not there."""
        until = math.inf if row.until is None else float(row.until)
        columns = (row.key, *row.rank, row.shadows, until)
        for row_id in count(_first_id(row.key)):
            if self._connection.execute(
                "INSERT INTO entries VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT(id) DO NOTHING",
                (row_id, *columns, _checksum(row_id, *columns, row.value), row.value),
            ).rowcount:
                return

    def clock(self) -> ClockRecord | None:
        for record, checksum in self._connection.execute("SELECT * FROM clock").fetchall():
            if not isinstance(record, bytes) or crc32(record) != checksum:
                raise sqlite3.DatabaseError("the clock record does not match its checksum")
            return msgpack.decode(record, type=ClockRecord)
        return None

    def set_clock(self, record: ClockRecord) -> None:
        packed = msgpack.encode(record)
        self._connection.execute(_CLOCK)
        self._connection.execute(
            "INSERT OR REPLACE INTO clock (rowid, record, checksum) VALUES (1, ?, ?)",
            (packed, crc32(packed)),
        )

    def _free_one_obsolete(self, pages_wanted: int) -> bool:
        if not self.has_obsolete() or self._free_pages() >= pages_wanted:
            return False
        for table in ("entries", "obsolete"):
            query = f"DELETE FROM {table} WHERE id = (SELECT min(id) FROM obsolete)"
            self._connection.execute(query)
        return True

    def _free_pages(self) -> int:
        return pragma(self._connection, "freelist_count")

    def _select(self, columns: str, key: bytes) -> list[Any]:
        condition, parameters = self._where(key)
        query = f"SELECT {columns} FROM entries WHERE {condition}"
        return self._connection.execute(query, parameters).fetchall()

    def _where(self, key: bytes) -> tuple[str, tuple[object, ...]]:
        first = _first_id(key)
        return f"id >= ? AND id < ? AND key = ? AND {_LIVE}", (first, first + _IDS_PER_HASH, key)

    def _decode(self, columns: Any) -> Row:
        row_id, key, counter, writer, dead, shadows, until, checksum, value = columns
        if not (
            isinstance(key, bytes)
            and isinstance(value, bytes)
            and _checksum(row_id, key, counter, writer, dead, shadows, until, value) == checksum
        ):
            raise _mismatch()
        rank = (counter, sys.intern(writer), bool(dead))
        return Row(key, rank, None if until == math.inf else until, len(value), value, shadows == 1)


class Format1Tables(Tables):
    """Format 1, to migrate from, and to go on with while the disk has no room for that.

    It has no column for `shadows`, so every row does. The table `clock` is added on first use.
    """

    _ALL_ROWS = "SELECT * FROM entries"

    def remove(self, key: bytes) -> None:
        self._connection.execute("DELETE FROM entries WHERE key = ?", (key,))

    def has_obsolete(self) -> bool:
        return False

    def insert(self, row: Row) -> None:
        self._connection.execute(
            "INSERT INTO entries VALUES (?, ?, ?, ?, ?, ?, ?)",
            (row.key, *row.rank, row.until, _format_1_checksum(row), row.value),
        )

    def clock(self) -> ClockRecord | None:
        query = "SELECT 1 FROM sqlite_master WHERE name = 'clock'"
        return super().clock() if self._connection.execute(query).fetchall() else None

    def _where(self, key: bytes) -> tuple[str, tuple[object, ...]]:
        return "key = ?", (key,)

    def _decode(self, columns: Any) -> Row:
        key, counter, writer, dead, until, checksum, value = columns
        if isinstance(key, bytes) and isinstance(value, bytes) and isinstance(writer, str):
            row = Row(key, (counter, sys.intern(writer), bool(dead)), until, len(value), value)
            if _format_1_checksum(row) == checksum:
                return row
        raise _mismatch()


def _first_id(key: bytes) -> int:
    return int.from_bytes(blake2b(key, digest_size=5).digest()) * _IDS_PER_HASH


def _checksum(
    row_id: int,
    key: bytes,
    counter: int,
    writer: str,
    dead: int,
    shadows: int,
    until: float,
    value: bytes,
) -> int:
    """SQLite notices a broken page, but not a flipped bit within a value.

    The result is signed, because SQLite then never takes more than four bytes for it.
    """
    head = f"{row_id} {len(key)} {counter} {writer} {dead == 1} {shadows == 1} {until!r} "
    return crc32(value, crc32(key, crc32(head.encode()))) - (1 << 31)


def _format_1_checksum(row: Row) -> int:
    counter, writer, dead = row.rank
    head = f"{counter} {writer} {dead:d} {row.until!r} ".encode()
    return crc32(row.value, crc32(row.key, crc32(head)))


def _mismatch() -> sqlite3.DatabaseError:
    return sqlite3.DatabaseError("an entry does not match its checksum")
