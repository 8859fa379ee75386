"""A table of sessions: when each peer joins, and when it leaves."""

import re
from collections.abc import Callable
from functools import partial
from itertools import islice, pairwise
from math import inf
from pathlib import Path
from typing import NamedTuple

from overlay.model.files.source import ReadOptions, Source
from overlay.model.files.table import Row, Table, is_number, number_in

COLUMNS = "peer", "joins_s", "leaves_s"
_NEVER = "", "inf", "infinity", "never", "na", "n/a", "nan", "null", "none", "-"
_GROUPED = re.compile(r"[1-9]\d{0,2}([,.' \u00a0\u202f])\d{3}(?:\1\d{3})*((?!\1)[.,]\d+)?")
"""A number whose digits may be grouped in thousands: the mark, and any decimals."""
_DECIMAL_COMMA = re.compile(r"[\d. \u00a0\u202f]+,\d+ ?s?")
_TOTAL = re.compile(r"(?i)(?:grand |sub)?(?:totals?|sum|mean|average):?")
_MOST_TITLE_ROWS = 20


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
    header = _header(table, first)
    places, width = _places_in(header), len(header.fields)
    rows = [row for row in table.rows() if row.line > header.line]
    times = (field for row in rows for at in places[1:] for field in row.fields[at : at + 1])
    has_decimal_commas = table.separator != "," and any(map(_DECIMAL_COMMA.fullmatch, times))
    sessions = [_session(table, row, places, width, has_decimal_commas) for row in rows]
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


def _header(table: Table, first: Row) -> Row:
    """The row of headings, which may be a comment or stand below titles."""
    opening = list(islice(table.rows(), _MOST_TITLE_ROWS + 1))
    candidates = first, *table.comments_before(first.line), *opening
    header = next(filter(_places_in, candidates), None) or _missing_header(table.source, first)
    for row in opening:
        if row.line < header.line and any(map(is_number, row.filled[1:])):
            problem = f"this looks like a session, but the headings are on line {header.line}"
            raise table.source.error(row.line, problem)
    return header


def _missing_header(source: Source, row: Row) -> Row:
    if len(row.fields) != len(COLUMNS) or number_in(row.fields[1]) is None:
        raise source.error(row.line, f"expected the headings {', '.join(COLUMNS)}, not {row.shown}")
    source.note(
        row.line, f"there are no headings, so the columns are taken as {', '.join(COLUMNS)}"
    )
    return Row(0, list(COLUMNS))


def _session(
    table: Table, row: Row, places: list[int], width: int, has_decimal_commas: bool
) -> Session:
    if row.width > width:
        raise table.source.error(row.line, f"has {row.width} fields, but there are {width} columns")
    peer, joins, leaves = (row.fields[at] if at < len(row.fields) else "" for at in places)
    if not peer:
        raise table.source.error(row.line, "names no peer")
    if _TOTAL.fullmatch(peer):
        problem = f"{peer!r} looks like a row of totals; remove it, or rename the peer"
        raise table.source.error(row.line, problem)
    seconds = partial(_seconds, table, row, has_decimal_commas)
    joins_s = seconds("joins_s", joins)
    leaves_s = inf if leaves.lower() in _NEVER else seconds("leaves_s", leaves)
    if leaves_s < joins_s:
        raise table.source.error(row.line, f"it leaves at {leaves} s, before it joins at {joins} s")
    return Session(peer, joins_s, leaves_s, row.line)


def _seconds(table: Table, row: Row, has_decimal_commas: bool, column: str, field: str) -> float:
    number = field.removesuffix("s").rstrip()
    if grouped := _GROUPED.fullmatch(number):
        mark, decimals = grouped.groups()
        if decimals or mark not in ",." or (mark == "." and has_decimal_commas):
            number = number.replace(mark, "")
        elif mark == "," and table.separator != ";":
            problem = f"the comma in {field!r} may mark thousands or decimals; write it without one"
            raise table.source.error(row.line, problem)
    if (seconds := number_in(number)) is None or not 0 <= seconds < inf:
        problem = f"{column} must be a number of seconds from 0 up, not {field[:40]!r}"
        raise table.source.error(row.line, problem)
    return seconds
