"""What pandas and R add to a list of links: row numbers, and headings for unnamed columns."""

import re
from collections.abc import Collection
from operator import eq

from overlay.model.files.link_list import NAME_THE_COLUMNS, note_first_link
from overlay.model.files.source import MapError
from overlay.model.files.table import FRACTION, Row, Table, count_in, is_number, shared_share

_HEADINGS: dict[tuple[str, ...], str] = {("0", "1"): r"\d+", ("V1", "V2"): r"V\d+"}
"""Each with the names of nodes among which it may be a link."""
_TELLING_SIZE = 6
"""So many links do not start with 1, 2, 3 and so on by chance."""
_SCATTERED = 8
"""Nodes without links leave gaps in a numbering, but not so many for each node that has one."""


def is_header(table: Table, row: Row, names: Collection[str]) -> bool:
    """Whether a first row has these headings, and is no link."""
    if not (node := _HEADINGS.get(tuple(row.fields[:2]))):
        return False
    one, other, *rest = row.fields
    below = table.rows_below(row)
    ends = {end for later in below for end in later.fields[:2]}
    if one not in ends:
        ends = {end for later in table.rows() if later.line > row.line for end in later.fields[:2]}
    is_no_node = one not in names if names else not any(re.fullmatch(node, end) for end in ends)
    if (is_no_node and one not in ends) or (rest[:1] == ["V3"] and is_number(below[0].fields[-1])):
        return True
    heads_weights = rest[:1] == ["2"]
    is_long = len(below) >= (3 if table.separator else _TELLING_SIZE)
    if heads_weights and is_long and all(map(_has_fraction, below)):
        return True
    if not names and ends.isdisjoint((one, other)) and are_scattered(ends):
        return True
    if table.separator and (one not in ends or heads_weights or '"' in table.lines[row.line - 1]):
        note_first_link(table, row)
    return False


def _has_fraction(row: Row) -> bool:
    """Whether a row's weight is written with a decimal point or comma."""
    return row.width > 2 and FRACTION.fullmatch(row.fields[2]) is not None


def are_scattered(names: Collection[str]) -> bool:
    """Whether names are numbers too far apart to count the nodes, as those of ASes are."""
    return max((count_in(name) or 0 for name in names), default=0) > _SCATTERED * len(names)


def after_row_numbers(
    table: Table, header: Row, below: list[Row], columns: tuple[int, int] | None
) -> tuple[int, int] | None:
    """The columns of the ends, if this row heads numbered rows. `columns` are those it names."""
    line = table.lines[header.line - 1]
    is_default = tuple(header.filled[:2]) in _HEADINGS
    is_indented = line[0] == " " and any(row.fields[0] == "0" for row in below[:1])
    if not (columns or is_default or is_indented or not header.fields[0] or line[0] == '"'):
        return None
    if len(header.filled) < 2 or (header.fields[0].isdecimal() and not line.startswith(" 0 1")):
        return None
    is_numbered = has_row_numbers(table, header, below)
    if is_default and not (is_numbered or header.fields[0]):
        raise unknown_columns(table, header)
    if is_numbered is None and not is_default:
        table.source.note(header.line, "if the first column numbers the rows, give it a heading")
    if not (is_numbered or (is_numbered is None and is_default)):
        return None
    if columns and not header.fields[0]:
        return columns
    if not (columns or is_default or shared_share([row.fields for row in below], 1, 2)):
        raise unknown_columns(table, header)
    table.source.note(header.line, "skipped the first column as the numbers of the rows")
    one, other = columns or (0, 1)
    return one + 1, other + 1


def unknown_columns(table: Table, header: Row) -> MapError:
    return table.source.error(
        header.line,
        f"{header.shown} heads neither a square matrix nor known columns; {NAME_THE_COLUMNS}",
    )


def has_row_numbers(table: Table, header: Row | None, rows: list[Row]) -> bool | None:
    """Whether these rows start with numbers that have no heading, or None if they may.

    A path or a tree with whole weights counts its rows too, so that alone is not enough.
    """
    if not rows or not all(row.width > 2 and row.fields[0].isdecimal() for row in rows):
        return False
    if header and not header.fields[0]:
        return True
    if header and any(len(row.fields) != len(header.fields) + 1 for row in rows):
        return False
    numbers, ones, others = ([row.fields[at] for row in rows] for at in range(3))
    if any(other[:1] in "{" or (is_number(other) and not other.isdecimal()) for other in others):
        return False
    are_words = not any(map(is_number, ones + others))
    are_numbers = all(map(str.isdecimal, ones + others))
    line = table.lines[rows[0].line - 1]
    starts = (table.lines[header.line - 1][0] if header else "") + line[0]
    # R quotes its headings and its rows' names, and pandas indents a header between spaces.
    if starts == '""' and len({*numbers}) == len(rows) and (are_words or line.count('"') == 2):
        return True
    if not counts_rows(rows):
        return False
    if starts == " 0" or (are_words and (header or len(rows) > 2 or numbers[0] == "0")):
        return True
    is_path = ones[:-1] == numbers[1:]
    if not are_numbers or any(map(eq, ones, others)):
        return None if header or are_words else False
    has_loops = any(map(eq, numbers, ones))
    is_tree = is_path or all(float(one) <= at for at, one in enumerate(ones))
    fields = [row.fields for row in rows]
    meet_later = shared_share(fields, 1, 2) >= 0.5 > shared_share(fields)
    if has_loops or (meet_later and are_scattered({*ones, *others})):
        return True
    if header and len(rows) >= _TELLING_SIZE and not is_tree:
        return True
    return None if header or starts == '"' or not is_path else False


def counts_rows(rows: list[Row]) -> bool:
    """Whether the first fields count up from 0 or from 1."""
    numbers = [row.fields[0] for row in rows]
    return any(numbers == [str(start + at) for at in range(len(rows))] for start in (0, 1))
