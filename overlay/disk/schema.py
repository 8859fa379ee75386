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
from msgspec.structs import astuple

from overlay.core.entries import Rank
from overlay.disk.sqlite_file import pragma
from overlay.node.ports import ClockRecord, Row

APPLICATION_ID = int.from_bytes(b"ovly")
SCHEMA_VERSION = 3

_CLOCK = "CREATE TABLE IF NOT EXISTS clock (record BLOB NOT NULL, checksum INTEGER NOT NULL)"
_NEW_IN_FORMAT_3 = (
    "ALTER TABLE entries ADD COLUMN epoch BLOB DEFAULT x''",
    "ALTER TABLE entries ADD COLUMN recent BLOB DEFAULT x''",
    "CREATE TABLE views (record BLOB NOT NULL, checksum INTEGER NOT NULL)",
    f"PRAGMA user_version = {SCHEMA_VERSION}",
)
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
{";".join(_NEW_IN_FORMAT_3)};
COMMIT;
"""
_IDS_PER_HASH = 1 << 16
_LIVE = "NOT EXISTS (SELECT 1 FROM obsolete WHERE obsolete.id = entries.id)"
_INSERT = "INSERT INTO entries VALUES (?,?,?,?,?,?,?,?,?,?,?) ON CONFLICT(id) DO NOTHING"
_UPDATE = f"""
UPDATE entries
SET (counter, writer, dead, shadows, until, checksum, value, epoch, recent) = (?,?,?,?,?,?,?,?,?)
WHERE id = ? AND key = ? AND {_LIVE}
"""
_MANY_FREE_PAGES = 1024
_OBSOLETE_ROWS_A_STEP = 16


def create_tables(connection: sqlite3.Connection) -> None:
    connection.executescript(_SCHEMA)


def is_current(connection: sqlite3.Connection) -> bool:
    return pragma(connection, "user_version") == SCHEMA_VERSION


def upgrade(connection: sqlite3.Connection) -> None:
    """Add what format 3 has to a file of format 1 or 2, in the caller's transaction.

    No row is rewritten, because an empty `epoch` and `recent` leave its checksum as it was.
    """
    for statement in _NEW_IN_FORMAT_3:
        connection.execute(statement)


def tables_of(connection: sqlite3.Connection) -> "Tables":
    columns = connection.execute("PRAGMA table_info(entries)").fetchall()
    return Format1Tables(connection) if columns and columns[0][1] == "key" else Tables(connection)


class Tables:
    """Reads formats 2 and 3, and writes format 3.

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
        self._may_have_obsolete = True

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
                self._may_have_obsolete = True
                self._connection.execute("INSERT INTO obsolete VALUES (?)", (row_id,))
            else:
                self._connection.execute("DELETE FROM entries WHERE id = ?", (row_id,))

    def has_obsolete(self) -> bool:
        if not self._may_have_obsolete:
            return False
        has_one = bool(self._connection.execute("SELECT 1 FROM obsolete LIMIT 1").fetchall())
        self._may_have_obsolete = has_one or self._connection.in_transaction  # it may roll back
        return has_one

    def free_some_obsolete(self) -> None:
        for _ in range(_OBSOLETE_ROWS_A_STEP):
            self._free_one_obsolete(_MANY_FREE_PAGES)

    def put(self, row: Row, old_size: int | None) -> None:
        """Add or replace a row. `old_size` is the `value_size` of its key."""
        # SQLite merges pages that are nearly empty after a DELETE, but not after an UPDATE. And an
        # UPDATE of a row that spans pages takes the new ones before it frees the old.
        is_small = len(row.key) + len(row.value) <= _PAGE_BYTES // 4
        if old_size == len(row.value) and is_small and self._update(row):
            return
        if old_size is not None:
            self.remove(row.key)
        while self._free_one_obsolete(8 + len(row.value) // (_PAGE_BYTES - 4)):
            pass
        self.insert(row)

    def insert(self, row: Row) -> None:
        """Add a row whose key is not there."""
        for row_id in count(_first_id(row.key)):
            if self._connection.execute(_INSERT, _encode(row_id, row)).rowcount:
                return

    def _update(self, row: Row) -> bool:
        """Overwrite the key's row, if that has the first id of its hash."""
        columns = _encode(_first_id(row.key), row)
        return bool(self._connection.execute(_UPDATE, columns[2:] + columns[:2]).rowcount)

    def clock(self) -> ClockRecord | None:
        record = self._record("clock")
        return None if record is None else msgpack.decode(record, type=ClockRecord)

    def set_clock(self, record: ClockRecord) -> None:
        self._connection.execute(_CLOCK)
        self._set_record("clock", msgpack.encode(record))

    def views(self) -> bytes | None:
        return self._record("views") if is_current(self._connection) else None

    def set_views(self, record: bytes) -> None:
        self._set_record("views", record)

    def _record(self, table: str) -> bytes | None:
        for record, checksum in self._connection.execute(f"SELECT * FROM {table}").fetchall():
            if not isinstance(record, bytes) or crc32(record) != checksum:
                raise sqlite3.DatabaseError(f"the {table} record does not match its checksum")
            return record
        return None

    def _set_record(self, table: str, record: bytes) -> None:
        # REPLACE would take pages for the new record before it frees those of the old one.
        self._connection.execute(f"DELETE FROM {table}")
        self._connection.execute(f"INSERT INTO {table} VALUES (?, ?)", (record, crc32(record)))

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
        _, key, counter, writer, dead, shadows, until, checksum, value, *added = columns
        epoch, recent = _epoch_and_recent(added)
        fields = (columns[0], key, counter, writer, dead, shadows, until, value, epoch, recent)
        if not (
            isinstance(key, bytes) and isinstance(value, bytes) and _checksum(*fields) == checksum
        ):
            raise _mismatch()
        rank = Rank(counter, sys.intern(writer), bool(dead))
        until = None if until == math.inf else until
        return Row(key, rank, until, len(value), value, shadows == 1, epoch, recent)


class Format1Tables(Tables):
    """The layout of format 1, to migrate from, and to keep while the disk has no room for that.

    It has no column for `shadows`, so every row does. The table `clock` is added on first use,
    and the rest of format 3 by `upgrade`.
    """

    _ALL_ROWS = "SELECT * FROM entries"

    def remove(self, key: bytes) -> None:
        self._connection.execute("DELETE FROM entries WHERE key = ?", (key,))

    def has_obsolete(self) -> bool:
        return False

    def insert(self, row: Row) -> None:
        checksum = _format_1_checksum(row)
        self._connection.execute(
            "INSERT INTO entries VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
            (row.key, *astuple(row.rank), row.until, checksum, row.value, row.epoch, row.recent),
        )

    def _update(self, row: Row) -> bool:
        return False

    def clock(self) -> ClockRecord | None:
        query = "SELECT 1 FROM sqlite_master WHERE name = 'clock'"
        return super().clock() if self._connection.execute(query).fetchall() else None

    def _where(self, key: bytes) -> tuple[str, tuple[object, ...]]:
        return "key = ?", (key,)

    def _decode(self, columns: Any) -> Row:
        key, counter, writer, dead, until, checksum, value, *added = columns
        if isinstance(key, bytes) and isinstance(value, bytes) and isinstance(writer, str):
            rank = Rank(counter, sys.intern(writer), bool(dead))
            row = Row(key, rank, until, len(value), value, True, *_epoch_and_recent(added))
            if _format_1_checksum(row) == checksum:
                return row
        raise _mismatch()


def _epoch_and_recent(columns: list[object]) -> tuple[bytes, bytes]:
    """Decode the columns that format 3 added, of which an older file has none."""
    match columns:
        case []:
            return b"", b""
        case [bytes(epoch), bytes(recent)]:
            return epoch, recent
    raise _mismatch()


def _encode(row_id: int, row: Row) -> tuple[object, ...]:
    rank, until = row.rank, math.inf if row.until is None else float(row.until)
    head = row_id, row.key, rank.counter, rank.writer, rank.dead, row.shadows, until
    tail = row.value, row.epoch, row.recent
    return *head, _checksum(*head, *tail), *tail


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
    epoch: bytes,
    recent: bytes,
) -> int:
    """A row's checksum. SQLite notices a broken page, but not a flipped bit within a value.

    The result is signed, because SQLite then never takes more than four bytes for it.
    """
    head = f"{row_id} {len(key)} {counter} {writer} {dead == 1} {shadows == 1} {until!r} "
    return _extended(crc32(value, crc32(key, crc32(head.encode()))), epoch, recent) - (1 << 31)


def _format_1_checksum(row: Row) -> int:
    counter, writer, dead = astuple(row.rank)
    head = f"{counter} {writer} {dead:d} {row.until!r} ".encode()
    return _extended(crc32(row.value, crc32(row.key, crc32(head))), row.epoch, row.recent)


def _extended(checksum: int, epoch: bytes, recent: bytes) -> int:
    if not (epoch or recent):
        return checksum
    return crc32(b"%b%b %d %d" % (epoch, recent, len(epoch), len(recent)), checksum)


def _mismatch() -> sqlite3.DatabaseError:
    return sqlite3.DatabaseError("an entry does not match its checksum")
