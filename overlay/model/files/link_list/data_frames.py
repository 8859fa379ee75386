"""What pandas and R add to a list of links: row numbers, and headings for unnamed columns."""

import re
from collections.abc import Collection
from operator import eq

from overlay.model.files.link_list import NAME_THE_COLUMNS, note_first_link
from overlay.model.files.source import MapError
from overlay.model.files.table import Row, Table, is_number, shared_share

_HEADINGS: dict[tuple[str, ...], str] = {("0", "1"): r"\d+", ("V1", "V2"): r"V\d+"}
"""Each with the names of nodes among which it may be a link."""
_TELLING_SIZE = 6
"""So many links do not start with 1, 2, 3 and so on by chance."""


def is_header(table: Table, row: Row, names: Collection[str]) -> bool:
    """Whether a first row has these headings, and is no link."""
    if not (node := _HEADINGS.get(tuple(row.fields[:2]))):
        return False
    one, other, *rest = row.fields
    below = table.rows_below(row)
    ends = [end for later in below for end in later.fields[:2]]
    is_no_node = one not in names if names else not any(re.fullmatch(node, end) for end in ends)
    if (is_no_node and one not in ends) or (rest[:1] == ["V3"] and is_number(below[0].fields[-1])):
        return True
    is_loose = one not in ends and ends.count(other) != 1
    if table.separator and (is_loose or rest[:1] == ["2"] or '"' in table.lines[row.line - 1]):
        note_first_link(table, row)
    return False


def after_row_numbers(
    table: Table, header: Row, below: list[Row], columns: tuple[int, int] | None
) -> tuple[int, int] | None:
    """The columns of the ends, if this row heads numbered rows. `columns` are those it names."""
    line = table.lines[header.line - 1]
    is_default = tuple(header.filled[:2]) in _HEADINGS
    if not (columns or is_default or not header.fields[0] or line[0] == '"'):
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
    if starts == " 0" or (are_words and (header or len(rows) > 2)):
        return True
    is_path = ones[:-1] == numbers[1:]
    if not are_numbers or any(map(eq, ones, others)):
        return None if header or are_words else False
    has_loops = len(rows) > 1 and any(map(eq, numbers, ones))
    is_tree = is_path or all(float(one) <= at for at, one in enumerate(ones))
    if has_loops or (header and len(rows) >= _TELLING_SIZE and not is_tree):
        return True
    return None if header or starts == '"' or not is_path else False


def counts_rows(rows: list[Row]) -> bool:
    """Whether the first fields count up from 0 or from 1."""
    numbers = [row.fields[0] for row in rows]
    return any(numbers == [str(start + at) for at in range(len(rows))] for start in (0, 1))
