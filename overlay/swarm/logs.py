"""What a person reads of a swarm: how far its work has come, and its peers' logs as one."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

import msgspec

Report = Callable[[str], None]
"""Receives one line for a person to read."""


def ignore(line: str) -> None:
    """Drop the line, where nobody reads the report."""


def last_words(log: Path) -> str:
    """The last line of a log, in the form that ends an error's text. Empty if there is none."""
    with suppress(OSError, IndexError):
        return f"; its log ends: {log.read_text(errors='replace').splitlines()[-1]}"
    return ""


class LogEntry(msgspec.Struct):
    time: str = ""
    level: str = "error"
    message: str = ""
    member: int | None = None
    """The index of the peer that it is about, if it is about one."""
    exception: str | None = None
    app_error: str | None = None
    """What the peer's app raised, if that is what it is about."""
    stopped_by_app: bool = False
    metric: tuple[str, float] | None = None
    """What the peer's app has recorded."""
    routing_error: str | None = None
    """How the peer's strategy or topology failed, if that is what it is about."""


def merge(lines: Iterable[tuple[int | None, str]]) -> list[LogEntry]:
    """Sort lines by time. One that is no log record, as in a crash, follows the one before it."""
    entries, time = [], ""
    for writer, line in lines:
        try:
            entry = msgspec.json.decode(line, type=LogEntry)
        except (msgspec.DecodeError, RecursionError):
            entry = LogEntry()
        if not (entry.time and entry.message):  # an app may print JSON of its own
            entry = LogEntry(time, message=line)
        if entry.member is None:
            entry.member = writer
        time = entry.time
        entries.append(entry)
    return sorted(entries, key=lambda entry: entry.time)
