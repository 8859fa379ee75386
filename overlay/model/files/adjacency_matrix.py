"""Adjacency matrices, in which each entry that is not 0 or empty is a link.

Nodes are named by a header, by a first column, by both, or else by their row number from 0.
"""

from itertools import islice
from typing import NamedTuple

from overlay.model.files.link_list.opening import heads_ends
from overlay.model.files.listing import Listing, Node, listing_of_neighbors
from overlay.model.files.placed import Link
from overlay.model.files.table import FRACTION, Row, Table, count_in, is_number, number_in

_TITLE_ROWS = 5
_WIDEST_LIST = 8
"""A square of numbers that is wider than this is no list of links with weights and times."""
_WORDS = {"true": 1.0, **dict.fromkeys(("", "-", "false", "na", "nan", "inf"), 0.0)}


class _Matrix(NamedTuple):
    rows: list[Row]
    """Without their names."""
    values: list[list[float]]
    row_names: list[str] | None = None
    column_names: list[str] | None = None


def adjacency_matrix_listing(table: Table) -> Listing | None:
    """The listing of an adjacency matrix, or None for another file.

    A small square may be a list of links, and then stays one.
    """
    opening = list(islice(table.rows(keep_empty=True), _TITLE_ROWS + 2))
    most = max((len(row.fields) for row in opening), default=0) + _TITLE_ROWS + 1
    rows = list(islice(table.rows(keep_empty=True), most + 1))
    if len(rows) > most:
        return None
    for start in range(min(_TITLE_ROWS + 1, len(rows) - 1)):
        first, below = rows[start], rows[start + 1 :]
        matrix = _named_on_both_sides(table, first, below)
        if not matrix and (heads_ends(first) or first.fields[:3] == ["", "0", "1"]):
            break
        if matrix := matrix or _unnamed(table, rows[start:]) or _named_on_one_side(first, below):
            for title in rows[:start]:
                table.source.note(title.line, f"skipped {title.shown} as a title")
            return _listing(table, matrix)
        is_count = first.width == 1 or (first.width == 2 and first.fields[0] == str(len(below)))
        if not is_count and _values(first.fields[1:]) is not None:
            break
    return None


def _named_on_both_sides(table: Table, header: Row, rows: list[Row]) -> _Matrix | None:
    names = [row.fields[0] for row in rows]
    corner, columns = header.filled[: -len(rows)], header.filled[-len(rows) :]
    if len(rows) < 2 or len(set(names)) < len(rows) or set(columns) != set(names):
        return None
    if corner and is_number(corner[0]):
        return None
    if not (matrix := _square(rows, skip=1)):
        is_matrix = len(rows) > 2 and any(_entries(row, len(rows), skip=1) for row in rows)
        for row in rows if is_matrix else ():
            if not _entries(row, len(rows), skip=1):
                raise table.source.error(
                    row.line,
                    f"expected a name and {len(rows)} numbers of an adjacency matrix, "
                    f"not {row.shown}",
                )
        return None
    if len(rows) == 2 and header.fields[0] and not _is_evident(matrix, strictly=True):
        return None
    if _is_blank_diagonal(names, matrix) or _is_indexed_list(names, columns, matrix):
        return None
    return matrix._replace(row_names=names, column_names=columns)


def _unnamed(table: Table, rows: list[Row]) -> _Matrix | None:
    if not (matrix := _square(rows)) or _is_too_small(matrix):
        return None
    if _is_evident(matrix):
        return matrix
    if _has_zero_diagonal(matrix.values) or len(rows) > 4:
        table.source.note(
            rows[0].line,
            "read as a list of links, though it is square; if it is an adjacency matrix, "
            "name its rows and its columns",
        )
    return None


def _named_on_one_side(first: Row, below: list[Row]) -> _Matrix | None:
    columns = first.filled
    numbers = ([str(number + start) for number in range(len(below))] for start in (0, 1))
    is_header = len(set(columns)) == len(columns) == len(below)
    if is_header and (matrix := _square(below)) and not _is_too_small(matrix):
        may_be_entries = columns not in numbers and bool(_values(columns))
        if _is_undirected(matrix.values) if may_be_entries else _is_evident(matrix):
            return matrix._replace(column_names=columns)
    names = [row.fields[0] for row in (first, *below)]
    if len(set(names)) == len(names) and (matrix := _square([first, *below], skip=1)):
        is_evident = _is_evident(matrix, strictly=any(map(is_number, names)))
        if is_evident and not _is_too_small(matrix):
            return matrix._replace(row_names=names)
    return None


def _is_too_small(matrix: _Matrix) -> bool:
    """Whether a square has too few rows to be told from links.

    Two are enough where 0 is written as no node is, such as 0.0.
    """
    has_fractions = FRACTION.fullmatch(matrix.rows[0].fields[0])
    return len(matrix.rows) < 3 and not (has_fractions and _is_undirected(matrix.values))


def _square(rows: list[Row], skip: int = 0) -> _Matrix | None:
    """The matrix of these rows' fields after the first `skip`, if they are one."""
    matrix = _Matrix([], [])
    for row in rows:
        if not (entries := _entries(row, len(rows), skip)):
            return None
        matrix.rows.append(Row(row.line, entries[0]))
        matrix.values.append(entries[1])
    return matrix


def _entries(row: Row, size: int, skip: int) -> tuple[list[str], list[float]] | None:
    """A row's entries as text and as values.

    Empty fields count only where there are too few others.
    """
    fields = row.fields[skip:]
    if len(filled := [field for field in fields if field]) == size:
        fields = filled
    if len(fields) < size or any(fields[size:]) or not (values := _values(fields[:size])):
        return None
    return fields[:size], values


def _values(fields: list[str]) -> list[float] | None:
    """The fields' values, or None unless all are entries.

    A matrix has few distinct ones, so each is read once.
    """
    known = {}
    for field in set(fields):
        if (value := _WORDS.get(field.lower(), number_in(field))) is None:
            return None
        known[field] = value
    return [known[field] for field in fields]


def _is_blank_diagonal(labels: list[str], matrix: _Matrix) -> bool:
    """Whether what looks like labels is part of a matrix with an empty diagonal.

    A symmetric matrix with an empty diagonal also has the same first row and first column.
    """
    is_numbered = max(count_in(label) or 0 for label in labels) <= len(labels)
    return (
        _values(labels) is not None
        and not is_numbered
        and not any(row.fields[at] for at, row in enumerate(matrix.rows))
    )


def _is_indexed_list(names: list[str], columns: list[str], matrix: _Matrix) -> bool:
    """Whether what looks like a matrix is a list of links.

    pandas numbers the rows and the columns of a list too, which may be as long as it is wide.
    """
    if not names == columns == ["0", "1", "2", "3"][: len(names)]:
        return False
    ends = {frozenset(row.fields[:2]) for row in matrix.rows}
    are_links = all(len(pair) == 2 and all(map(str.isdecimal, pair)) for pair in ends)
    has_diagonal = len(names) == 2 or not _has_zero_diagonal(matrix.values)
    return are_links and len(ends) == len(names) and has_diagonal


def _is_evident(matrix: _Matrix, *, strictly: bool = False) -> bool:
    """Whether a square is an adjacency matrix, and not by chance a list of links with weights."""
    values = matrix.values
    if _has_zero_diagonal(values) and _is_symmetric(values):
        return any(map(any, values))
    if strictly:
        return len(values) > _WIDEST_LIST and _has_zero_diagonal(values) and values[0].count(0) > 1
    if len(values) > _WIDEST_LIST or all(set(row) <= {0, 1} for row in values):
        return True
    if not all(field for row in matrix.rows for field in row.fields[:2]):
        return _has_zero_diagonal(values)
    ends = [(row[0], row[1]) for row in values]
    is_no_list = len(set(ends)) < len(ends) or not all(
        one != other and one.is_integer() and other.is_integer() for one, other in ends
    )
    has_zeros = len(values) > 4 and sum(row.count(0) for row in values) > 2 * len(values)
    return is_no_list and (has_zeros or _has_zero_diagonal(values) or _is_symmetric(values))


def _is_undirected(values: list[list[float]]) -> bool:
    return _has_zero_diagonal(values) and _is_symmetric(values) and any(map(any, values))


def _has_zero_diagonal(values: list[list[float]]) -> bool:
    return not any(row[at] for at, row in enumerate(values))


def _is_symmetric(values: list[list[float]]) -> bool:
    return list(map(list, zip(*values, strict=True))) == values


def _listing(table: Table, matrix: _Matrix) -> Listing:
    numbers = [str(number) for number in range(len(matrix.rows))]
    ones = matrix.row_names or matrix.column_names or numbers
    others = matrix.column_names or ones
    listing = listing_of_neighbors(
        [Node(row.line, name) for row, name in zip(matrix.rows, ones, strict=True)],
        [
            Link(row.line, one, other)
            for row, one, values in zip(matrix.rows, ones, matrix.values, strict=True)
            for other, value in zip(others, values, strict=True)
            if value
        ],
    )
    listing.weighted = not all(set(values) <= {0, 1} for values in matrix.values)
    if not (matrix.row_names and matrix.column_names):
        named = "" if ones is not numbers else ", and named its nodes from 0"
        table.source.note(None, f"read as an adjacency matrix{named}")
    return listing
