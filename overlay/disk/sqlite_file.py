"""Opens a SQLite file with the settings that make a commit durable, even on a full disk."""

import errno
import os
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

_NEARLY_FULL_BYTES = 1 << 20
_SETTINGS = """
PRAGMA synchronous = FULL;
-- On macOS, a plain fsync leaves the data in the drive's cache.
PRAGMA fullfsync = ON;
PRAGMA checkpoint_fullfsync = ON;
-- Some builds overwrite every freed page, so that a delete needs as much log as a put.
PRAGMA secure_delete = FAST;
PRAGMA temp_store = MEMORY;
PRAGMA wal_autocheckpoint = 0;
"""


def connect(path: Path) -> sqlite3.Connection:
    """Open the file, or create it if it is missing.

    Transactions are explicit, and so are checkpoints.
    """
    if not path.exists():
        open_private(path).close()  # SQLite gives its journals the permissions of this file.
    if shutil.disk_usage(path).free >= _NEARLY_FULL_BYTES:
        with unless_disk_full():
            return _connect(path, "NORMAL")
    # Other programs cannot read the file in this mode, but the log's index needs no room on disk.
    return _connect(path, "EXCLUSIVE")


def _connect(path: Path, locking_mode: str) -> sqlite3.Connection:
    connection = sqlite3.connect(path, isolation_level=None)
    try:
        connection.executescript(f"PRAGMA locking_mode = {locking_mode}; {_SETTINGS}")
    except BaseException:
        connection.close()
        raise
    return connection


def open_private(path: Path) -> BinaryIO:
    """Open for writing, or create for the owner alone.

    `open` adds `O_BINARY`, without which Windows strips a final 0x1A from the file.
    """
    return open(path, "r+b", 0, opener=lambda name, flags: os.open(name, flags | os.O_CREAT, 0o600))


def wal_path(path: Path) -> Path:
    return path.with_name(f"{path.name}-wal")


def pragma(connection: sqlite3.Connection, name: str) -> int:
    return int(connection.execute(f"PRAGMA {name}").fetchall()[0][0])


def is_disk_full(error: BaseException) -> bool:
    if isinstance(error, OSError):
        return error.errno in (errno.ENOSPC, errno.EDQUOT)
    code = getattr(error, "sqlite_errorcode", None)
    return code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_SHMSIZE)


@contextmanager
def unless_disk_full() -> Iterator[None]:
    """End the block early, and without an error, if the disk is full."""
    try:
        yield
    except (OSError, sqlite3.Error) as error:
        if not is_disk_full(error):
            raise
