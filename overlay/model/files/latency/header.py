"""Telling a latency table's header and its rows from the titles and captions around them."""

from itertools import dropwhile, islice

from overlay.model.files.latency.cells import is_gap, is_name, is_value
from overlay.model.files.source import Source
from overlay.model.files.table import Row

_HEADER_ROWS = 10
"""How far down a header is searched for the name of a site without measurements."""


def header_and_body(
    source: Source, rows: list[Row], by_spaces: bool
) -> tuple[Row | None, list[Row]]:
    """The row that may name the columns, and the sites' rows. The others are noted."""
    measured = {at for at, row in enumerate(rows) if _has_round_trips(row, by_spaces)}
    if not measured:
        raise source.error(None, "holds no numbers that form a table of round trips")
    start, end = max(measured), max(measured) + 1
    top = rows[:_HEADER_ROWS]
    while start and (start - 1 in measured or _is_unmeasured(rows[start - 1], top[: start - 1])):
        start -= 1
    while end < len(rows) and _is_unmeasured(rows[end], top[:start]):
        end += 1
    if sum(at < start and len(rows[at].filled) >= len(rows[start].filled) for at in measured) > 1:
        raise source.error(
            rows[start - 1].line,
            f"{rows[start - 1].shown} stands between rows of round trips; keep one table",
        )
    while end - start > 2 and _is_title(rows[start], rows[start + 1], end - start - 1):
        start += 1
    if _numbers_columns(source, rows[start:end], rows[start - 1] if start else None):
        start += 1
    wide = (row for row in reversed(rows[:start]) if 2 * row.width >= end - start)
    header = next(wide, rows[start - 1] if start else None)
    for row in rows[:start] + rows[end:]:
        if row is not header:
            source.note(row.line, f"skipped {row.shown} as a title")
    return header, rows[start:end]


def _has_round_trips(row: Row, by_spaces: bool) -> bool:
    """Whether a row holds round trips.

    Between spaces, numbers that words follow are parts of names, as in `East US 2 West US`.
    """
    cells = list(islice(dropwhile(lambda cell: not is_value(cell), row.fields), 20))
    values, names = sum(map(is_value, cells)), sum(map(is_name, cells))
    return values > 2 * names or (not by_spaces and any(map(is_value, row.fields[1:])))


def _is_unmeasured(row: Row, above: list[Row]) -> bool:
    """Whether this is the row of a site that has only gaps, and not a title with empty cells."""
    first, *rest = row.fields
    if not (rest and all(map(is_gap, rest))):
        return False
    return first in ("-", "") or any(first in other.fields[1:] for other in above)


def _is_title(row: Row, below: Row, sites: int) -> bool:
    """Whether a row with a number is a title such as `Latency 2024`, or counts the sites."""
    if row.fields == [str(sites)]:
        return len(below.fields) > 1
    if not is_name(row.fields[0]) or sum(not is_name(cell) for cell in row.fields[: row.width]) > 1:
        return False
    own, next_rows = (sum(not is_name(cell) for cell in each.fields) for each in (row, below))
    return own != next_rows or not is_name(below.filled[0])


def _numbers_columns(source: Source, rows: list[Row], above: Row | None) -> bool:
    """Whether the first row is a header of numbers, as pandas writes."""
    first, *below = rows
    has_no_diagonal = all(is_gap("".join(row.fields[at : at + 1])) for at, row in enumerate(rows))
    if has_no_diagonal and above and (above.line + 1, above.width) == (first.line, len(rows)):
        return False
    corner, columns = first.filled[: -len(below)], first.filled[-len(below) :]
    if not below or any(map(is_value, corner)):
        return False
    if corner and not all(is_value(row.fields[0]) for row in below):
        return False
    if len(below) > 1 and any(columns == [f"{n + at}" for n in range(len(below))] for at in (0, 1)):
        return not corner or is_name(corner[0])
    if sorted(columns) != sorted(row.fields[0] for row in below):
        return False
    cells = (cell for row in below for cell in row.fields[1:])
    if len(below) > 2 and all(map(str.isdecimal, columns)) and not any(map(str.isdecimal, cells)):
        return True  # only the names are written as whole numbers
    if has_no_diagonal and len(below) > 1:
        source.note(
            first.line,
            "read the first row and column as round trips; if they name the sites, write a word "
            "in the first cell",
        )
    return not has_no_diagonal
