"""Turns a `values.sqlite` with the layout of format 1 into today's.

The rows are copied to a new file, which takes the old one's name once it is whole and durable. Up
to that rename the old file holds everything, so the process may be killed at any moment.
"""

import logging
import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

from overlay.disk.schema import Format1Tables, Tables, create_tables
from overlay.disk.sqlite_file import connect, is_disk_full, wal_path
from overlay.system.files import sync_directory

log = logging.getLogger(__name__)

_ROW_BYTES = 64
"""The least that a row takes beyond its key and value."""


def migrate(path: Path) -> None:
    """Migrate a file that nothing has open, or say in the log why it keeps its layout."""
    copy = path.with_name(f"{path.name}.migrating")
    copy.unlink(missing_ok=True)
    try:
        obstacle = _migrate(path, copy)
    finally:
        copy.unlink(missing_ok=True)
    if obstacle:
        log.warning(
            "%s keeps the layout of format 1, which never shrinks: %s and restart", path, obstacle
        )


def _migrate(path: Path, copy: Path) -> str | None:
    """Migrate the file by way of the copy, or return what the operator has to do first."""
    with closing(connect(path)) as source:
        sizes = f"SELECT total(length(key) + length(value) + {_ROW_BYTES}) FROM entries"
        needed = int(source.execute(sizes).fetchall()[0][0])
        make_room = f"make room for a copy of it (about {1 + (needed * 3 // 2 >> 20)} MiB)"
        if needed > shutil.disk_usage(path).free:
            return make_room
        log.info("migrating %s from format 1", path)
        try:
            source.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
            _copy(Format1Tables(source), copy)
        except (OSError, sqlite3.Error) as error:
            if is_disk_full(error):
                return make_room
            raise
    # SQLite would apply the old file's log to the new one. The last connection to close deletes it.
    if wal_path(path).exists():
        return "close the other program that has it open"
    sync_directory(path.parent)
    os.replace(copy, path)
    sync_directory(path.parent)
    return None


def _copy(old: Tables, copy: Path) -> None:
    with closing(connect(copy)) as connection:
        connection.execute("PRAGMA journal_mode = OFF").fetchall()
        create_tables(connection)
        new = Tables(connection)
        connection.execute("BEGIN")
        with closing(old.rows()) as rows:
            for row in rows:
                new.insert(row)
        if (record := old.clock()) is not None:
            new.set_clock(record)
        if (views := old.views()) is not None:
            new.set_views(views)
        connection.execute("COMMIT")
