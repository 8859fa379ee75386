"""A table of sessions: when each peer joins, and when it leaves."""

import re
from collections.abc import Callable
from itertools import pairwise
from math import inf
from pathlib import Path
from typing import NamedTuple

from overlay.model.files.source import ReadOptions, Source
from overlay.model.files.table import Row, Table, number_in

COLUMNS = "peer", "joins_s", "leaves_s"
_NEVER = "", "inf", "infinity", "never", "na", "n/a", "nan", "null", "none", "-"
_MAYBE_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")


class Session(NamedTuple):
    peer: str
    joins_s: float
    leaves_s: float
    """Infinite if it stays."""
    line: int


def read_churn_trace(path: Path, notify: Callable[[str], None]) -> list[Session]:
    """The sessions, in the order of their starts. Raises `MapError`, which names the line."""
    source = Source(path, ReadOptions(notify, encoding_remedy="save it as UTF-8"))
    table = Table(source)
    if (first := next(table.rows(), None)) is None:
        raise source.error(None, "has no sessions")
    for row in table.hashtag_rows():
        if any(number_in(field) is not None for field in row.fields[1:]):
            source.note(row.line, "this is taken for a comment; put a name with # in double quotes")
    headers = (row for row in (first, *table.comments_before(first.line)) if _places_in(row))
    header = next(headers, None) or _missing_header(source, first)
    places, width = _places_in(header), len(header.fields)
    sessions = [_session(table, row, places, width) for row in table.rows() if row != header]
    if not sessions:
        raise source.error(None, "has no sessions")
    for earlier, later in pairwise(sorted(sessions)):
        if earlier.peer == later.peer and later.joins_s < earlier.leaves_s:
            problem = f"{later.peer!r:.40} joins while its session of line {earlier.line} lasts"
            raise source.error(later.line, problem)
    return sorted(sessions, key=lambda session: (session.joins_s, session.leaves_s))


def _places_in(row: Row) -> list[int]:
    """Where each column is, if the row names each of them once."""
    names = [re.sub(r"[\W_]+", "_", field.lower()).strip("_") for field in row.fields]
    return list(map(names.index, COLUMNS)) if all(names.count(c) == 1 for c in COLUMNS) else []


def _missing_header(source: Source, row: Row) -> Row:
    if len(row.fields) != len(COLUMNS) or number_in(row.fields[1]) is None:
        raise source.error(row.line, f"expected the headings {', '.join(COLUMNS)}, not {row.shown}")
    source.note(
        row.line, f"there are no headings, so the columns are taken as {', '.join(COLUMNS)}"
    )
    return Row(0, list(COLUMNS))


def _session(table: Table, row: Row, places: list[int], width: int) -> Session:
    if row.width > width:
        raise table.source.error(row.line, f"has {row.width} fields, but there are {width} columns")
    peer, joins, leaves = (row.fields[at] if at < len(row.fields) else "" for at in places)
    if not peer:
        raise table.source.error(row.line, "names no peer")
    joins_s = _seconds(table, row, "joins_s", joins)
    leaves_s = inf if leaves.lower() in _NEVER else _seconds(table, row, "leaves_s", leaves)
    if leaves_s < joins_s:
        raise table.source.error(row.line, f"it leaves at {leaves} s, before it joins at {joins} s")
    return Session(peer, joins_s, leaves_s, row.line)


def _seconds(table: Table, row: Row, column: str, field: str) -> float:
    if table.separator != ";" and _MAYBE_THOUSANDS.fullmatch(field):
        problem = f"the comma in {field!r} may mark thousands or decimals; write it without one"
        raise table.source.error(row.line, problem)
    if (seconds := number_in(field)) is None or not 0 <= seconds < inf:
        problem = f"{column} must be a number of seconds from 0 up, not {field[:40]!r}"
        raise table.source.error(row.line, problem)
    return seconds
