"""Reads a SQLite file that may turn out not to be ours, and leaves all its files as they are.

An ordinary connection writes even if it is only read from: it rolls back a journal when it opens,
and folds the log into the main file when it closes.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from overlay.disk.sqlite_file import open_private, wal_path


@contextmanager
def inspect(path: Path) -> Iterator[sqlite3.Connection]:
    """A read-only connection. It sees what the log holds, but ignores a rollback journal."""
    with ExitStack() as stack:
        options = "immutable=1"
        if _has_log(path):
            # With an index that it may not write to, SQLite builds its own in memory.
            options, index = "mode=ro&readonly_shm=1", path.with_name(f"{path.name}-shm")
            if not index.exists():
                open_private(index).close()
                stack.callback(index.unlink, missing_ok=True)
        connection = sqlite3.connect(f"{path.as_uri()}?{options}", isolation_level=None, uri=True)
        yield stack.enter_context(closing(connection))


def has_journal(path: Path) -> bool:
    """Whether a transaction outside the log may have been left half done."""
    return path.with_name(f"{path.name}-journal").exists()


def _has_log(path: Path) -> bool:
    """Whether the file has a log. One that starts with zeros is only reserved room."""
    try:
        with wal_path(path).open("rb") as log:
            return any(log.read(4))
    except FileNotFoundError:
        return False
