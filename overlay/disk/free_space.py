"""Commits to a SQLite file so that a full disk still takes deletes, and gives free space back.

A commit goes to the write-ahead log (WAL). A checkpoint later copies the log into the main file,
after which the log is overwritten from its start. Two invariants keep that going with no free
block on the disk:

1. The main file is extended before a commit that needs more pages. So a checkpoint needs no room.
2. The log's file keeps a reserve of allocated blocks, also while the database is closed. A commit
   that adds data is refused unless the reserve is whole. So there is always room to log a delete.

A row's `epoch` and `recent` and the views record may grow on a full disk too. The log then gives
blocks of its reserve to the main file. Rows leave enough of it for the views record.

Only zeros are ever added to these files from here, and only beyond their ends. SQLite ignores them.
"""

import os
import sqlite3
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from overlay.core.limits import KIB, MIB
from overlay.disk.sqlite_file import open_private, pragma, unless_disk_full, wal_path

_BLOCK_BYTES = 4 * KIB
_MIN_RESERVE_BYTES = 128 * KIB
_RESERVE_STEP_BYTES = 32 * KIB
_VACUUM_STEP_S = 0.02


class Space:
    def __init__(
        self, connection: sqlite3.Connection, path: Path, largest_value: int, views_bytes: int
    ) -> None:
        """Takes over the connection, and closes it in `close`."""
        self._connection = connection
        self._wal = wal_path(path)
        self._largest_value = largest_value
        self.views_bytes = views_bytes
        self._page_bytes = pragma(connection, "page_size")
        self._bytes = self._count_bytes()
        """Of the database, as last committed."""
        self._can_vacuum = pragma(connection, "auto_vacuum") != 0
        self._vacuuming = False
        self._in_wal_mode = False
        with unless_disk_full():
            self._use_wal()
            self._fill_reserve(largest_value)
        # Open throughout, since closing any descriptor of a file drops SQLite's locks on it.
        self._file = open_private(path)

    def close(self) -> None:
        with self._file:
            try:
                reserve = self._reserve_bytes(self._largest_value)
            finally:
                self._connection.close()
        if self._in_wal_mode:  # SQLite has just deleted the log
            with unless_disk_full(), open_private(self._wal) as wal:
                _extend(wal, reserve)

    def commit_growth(self, change: Callable[[], None], largest_value: int) -> None:
        """Commit a change that adds data, if that leaves the reserve whole."""
        largest_value = max(largest_value, self._largest_value)

        def change_and_reserve() -> None:
            change()
            self._fill_reserve(largest_value)

        self.commit(change_and_reserve)
        self._largest_value = largest_value

    def commit(self, change: Callable[[], None]) -> None:
        """Commit a change. If the disk is full, empty the log and run the change again."""
        self._use_wal()
        with unless_disk_full():
            return self._transact(change)
        self._checkpoint(self._reserve_bytes(self._largest_value))
        self._transact(change)

    def commit_from_reserve(self, change: Callable[[], None]) -> None:
        """Commit a change of one row that adds no data. It may still need a page or two."""
        self._commit_shrinking_log(change, _RESERVE_STEP_BYTES + self._views_reserve_bytes())

    def commit_record(self, change: Callable[[], None]) -> None:
        """Commit a change of the clock record, the views record or the schema."""
        self._commit_shrinking_log(change, _RESERVE_STEP_BYTES // 2)

    def _commit_shrinking_log(self, change: Callable[[], None], least_wal_bytes: int) -> None:
        """Commit a change. While the disk is full, give it more and more of the log's blocks."""
        with unless_disk_full():
            return self.commit(change)
        self._use_wal()
        step = 4 * _BLOCK_BYTES
        for wal_bytes in range(self._wal_bytes() - step, least_wal_bytes, -step):
            with unless_disk_full():
                self._checkpoint(wal_bytes)
                return self._transact(change)
        self._checkpoint(least_wal_bytes)
        self._transact(change)

    def reclaim(self) -> bool:
        """Do one short step of giving space back, and return whether there is more to do."""
        if not self._in_wal_mode:
            return False
        was_vacuuming = self._vacuuming
        free_bytes = pragma(self._connection, "freelist_count") * self._page_bytes
        # A few free pages are kept, so that steady overwriting moves no pages about.
        kept_bytes = 0 if was_vacuuming else min(32 * KIB + self._bytes // 64, MIB // 2)
        self._vacuuming = self._can_vacuum and free_bytes > kept_bytes
        if self._vacuuming:
            self.commit(self._vacuum)
        reserve = self._reserve_bytes(self._largest_value)
        with unless_disk_full():
            if self._wal_bytes() > reserve or (was_vacuuming and not self._vacuuming):
                self._checkpoint(reserve)
            self._fill_reserve(self._largest_value)
        return self._vacuuming

    def _vacuum(self) -> None:
        """Move pages from the end of the file into free ones, as many as the log has room for."""
        deadline = time.monotonic() + _VACUUM_STEP_S
        pages = self._wal_bytes() // self._page_bytes // 4
        for _ in range(min(1 + pages, pragma(self._connection, "freelist_count"))):
            self._connection.execute("PRAGMA incremental_vacuum(1)").close()
            if time.monotonic() > deadline:
                break

    def _use_wal(self) -> None:
        """Put the file into WAL mode.

        A file that was restored from a backup may be in another mode, on a disk that is full.
        """
        if not self._in_wal_mode:
            self._connection.execute("PRAGMA journal_mode = WAL").fetchall()
            self._in_wal_mode = True

    def _transact(self, change: Callable[[], None]) -> None:
        file_bytes, before = None, self._bytes
        try:
            with self._connection:
                self._connection.execute("BEGIN IMMEDIATE")
                change()
                if (after := self._count_bytes()) > before:
                    file_bytes = self._file.seek(0, os.SEEK_END)
                    _extend(self._file, after)
        except (OSError, sqlite3.Error):
            if file_bytes is not None:
                self._file.truncate(file_bytes)
            raise
        self._bytes = after

    def _checkpoint(self, wal_bytes: int) -> None:
        """Empty the log, and cut its file down to `wal_bytes` without giving up those blocks."""
        connection = self._connection
        _, logged, copied = connection.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()[0]
        if copied == logged and self._wal_bytes() > wal_bytes:
            # SQLite applies this limit at the first commit to a log that has started again.
            connection.execute(f"PRAGMA journal_size_limit = {wal_bytes}").fetchall()
            try:
                connection.execute(f"PRAGMA user_version = {pragma(connection, 'user_version')}")
            finally:
                connection.execute("PRAGMA journal_size_limit = -1").fetchall()

    def _fill_reserve(self, largest_value: int) -> None:
        if self._wal_bytes() < (reserve := self._reserve_bytes(largest_value)):
            with open_private(self._wal) as wal:
                _extend(wal, reserve)

    def _reserve_bytes(self, largest_value: int) -> int:
        """The room to keep free.

        It is enough to rewrite any one value, and more for a large file, to checkpoint less often.
        """
        size = self._bytes
        extra = min(size, largest_value * 9 // 8) + min(size // 32, 4 * MIB)
        extra += self._views_reserve_bytes()
        return _MIN_RESERVE_BYTES + extra - extra % _RESERVE_STEP_BYTES

    def _views_reserve_bytes(self) -> int:
        """The room for the record to double: twice its size in the log, and once in the file."""
        return self.views_bytes * 13 // 4

    def _count_bytes(self) -> int:
        return pragma(self._connection, "page_count") * self._page_bytes

    def _wal_bytes(self) -> int:
        try:
            return self._wal.stat().st_size
        except FileNotFoundError:
            return 0


def _extend(file: BinaryIO, size: int) -> None:
    """Allocate blocks until the file has `size` bytes. If that fails, it keeps those that it got.

    One byte a block is enough, and stays clear of the bytes that SQLite locks on Windows.
    """
    end = file.seek(0, os.SEEK_END)
    if end < size and hasattr(os, "posix_fallocate"):
        with suppress(OSError):  # not every file system has it
            return os.posix_fallocate(file.fileno(), end, size - end)
    while end < size:
        end = min(size, end - end % _BLOCK_BYTES + _BLOCK_BYTES)
        file.seek(end - 1)
        file.write(b"\0")
