"""What stands above the first link: titles, and a header that names the columns of its ends."""

from collections.abc import Collection
from itertools import takewhile
from typing import NamedTuple

from overlay.model.files.link_list import NAME_THE_COLUMNS, data_frames, note_first_link
from overlay.model.files.link_list.short_title import is_short_title
from overlay.model.files.table import Row, Table, heading_words, is_number

_ROLE_HEADERS = (
    ("source", "target"),
    ("source", "destination"),
    ("sourceid", "targetid"),
    ("src", "dst"),
    ("from", "to"),
    ("fromnodeid", "tonodeid"),
    ("numericid1", "numericid2"),
)
_NAMELIKE_HEADERS = (
    ("u", "v"),
    ("node1", "node2"),
    ("nodea", "nodeb"),
    ("id1", "id2"),
    ("as1", "as2"),
)
"""These are just as often the names of the first two nodes."""


class Opening(NamedTuple):
    last_line: int
    """Links start below it."""
    header: Row | None = None
    columns: tuple[int, int] = (0, 1)


def opening_of(table: Table, rows: list[Row], names: Collection[str]) -> Opening:
    """The list's opening, from its first rows.

    `names` are the known nodes, which tell a title from a link.
    """
    for at, row in enumerate(rows):
        below = rows[at + 1 :]
        columns = _names_columns(row)
        if numbered := data_frames.after_row_numbers(table, row, below, columns):
            columns = numbered
        elif _may_be_link(row, names):
            if columns == (0, 1) and table.separator:
                note_first_link(table, row)
            break
        elif not columns:
            continue
        elif abs(columns[0] - columns[1]) > 1 and table.separator is None:
            if below and row.width != below[0].width:
                continue  # a title, such as "Flights from Oslo to Rome"
        elif max(columns) < 2 and _is_link_despite_headings(table, row, rows[:at], below):
            break
        if at:
            table.source.note(rows[0].line, f"skipped {rows[0].shown}, above the header")
        return Opening(row.line, row, columns)
    return _below_titles(table, rows, names)


def _below_titles(table: Table, rows: list[Row], names: Collection[str]) -> Opening:
    titles = list(takewhile(lambda row: _is_title(table, row, rows, names), rows[:-1]))
    for title in titles:
        table.source.note(title.line, f"skipped {title.shown} as a title")
    body = rows[len(titles) :]
    if len(body) > 1:
        row = body[0]
        if not row.fields[0] and row.width > 2:
            raise data_frames.unknown_columns(table, row)
        if data_frames.is_header(table, row, names) or _is_unknown_header(table, body, names):
            table.source.note(row.line, f"skipped {row.shown} as a header")
            return Opening(row.line, row)
        is_doubtful = row.width > 1 and not (_may_be_link(row, names) or _names_columns(row))
        if is_doubtful and is_short_title(table, row):
            table.source.note(row.line, f"skipped {row.shown} as a title or a header")
            return Opening(row.line)
    return Opening(titles[-1].line if titles else 0)


def heads_ends(row: Row) -> bool:
    """Whether a row has headings such as source and target."""
    return _headed(row, _ROLE_HEADERS) is not None


def extra_fields(row: Row) -> list[str]:
    """Those after the first two, up to the attributes that networkx writes."""
    return list(takewhile(lambda field: field[0] != "{", filter(None, row.fields[2:])))


def _may_be_link(row: Row, names: Collection[str]) -> bool:
    ends = row.fields[:2]
    return any(end in names for end in ends) or all(map(is_number, ends))


def _names_columns(row: Row) -> tuple[int, int] | None:
    return None if row.fields[0].isdecimal() else _headed(row, _ROLE_HEADERS + _NAMELIKE_HEADERS)


def _headed(row: Row, pairs: tuple[tuple[str, str], ...]) -> tuple[int, int] | None:
    """The columns that one of these pairs heads."""
    headings = ["".join(heading_words(field)) for field in row.fields]
    for one, other in pairs:
        if one in headings and other in headings:
            return headings.index(one), headings.index(other)
    return None


def _is_link_despite_headings(table: Table, row: Row, above: list[Row], below: list[Row]) -> bool:
    """Whether nodes happen to be named as columns are: `u v`, or `node1 node2`."""
    if _has_words_over_numbers(row, below) or "weight" in map(str.lower, row.fields[2:]):
        return False
    has_weight = any(is_number(field) or field[:1] == "{" for field in row.fields[2:3])
    if heads_ends(row):
        return bool(has_weight or above) and _names_a_node(table, row)
    if has_weight or any(other.width == row.width for other in above):
        return True
    if not _names_a_node(table, row):
        return False
    ends = row.fields[:2]
    pairs = [other.fields[:2] for other in table.rows() if other.line > row.line]
    if ends in pairs:
        return True  # both readings give the same graph
    # CSV has a header as a rule, unless the numbering of its nodes needs this row.
    nodes = {end for pair in pairs for end in pair}
    if not table.separator or (ends[0][-1].isdecimal() and not nodes.issuperset(ends)):
        note_first_link(table, row)
        return True
    table.source.note(
        row.line, f"skipped {row.shown} as a header; if it is a link, {NAME_THE_COLUMNS}"
    )
    return False


def _is_title(table: Table, row: Row, rows: list[Row], names: Collection[str]) -> bool:
    """Whether a row is a title. Titles name no node, and are not shaped like the links."""
    if _may_be_link(row, names):
        return False
    first = next((other for other in rows if _may_be_link(other, names) and other.width > 1), None)
    if first:
        has_attributes = _length(row) < len(row.filled)
        return row.width != first.width and not (has_attributes or _names_a_node(table, row))
    lengths = [_length(other) for other in rows if other.line > row.line]
    words = sum(not is_number(field) for field in extra_fields(row))
    stands_out = row.width == 1 or words > 1 or (words == 1 and len(lengths) > 2)
    is_usual = 2 * lengths.count(_length(row)) >= len(lengths)
    return stands_out and not is_usual and not _names_a_node(table, row)


def _length(row: Row) -> int:
    return min(row.width, 2) + len(extra_fields(row))


def _is_unknown_header(table: Table, rows: list[Row], names: Collection[str]) -> bool:
    """Whether the first row heads links between words. Above numbered nodes it is refused."""
    row, *below = rows
    first = next((other for other in rows if _may_be_link(other, names)), None)
    if first is None:
        are_words = not any(is_number(field) for other in below for field in other.fields[:2])
        return are_words and _has_words_over_numbers(row, below) and not _names_a_node(table, row)
    is_doubtful = first is not row and first.fields[0].isdecimal()
    if is_doubtful and (
        names or not (any(map(is_number, row.fields[:2])) or _names_a_node(table, row))
    ):
        raise table.source.error(
            row.line,
            f"{row.shown} is not a link between nodes of the map; "
            "head the columns source and target, or start the line with #",
        )
    return False


def _has_words_over_numbers(row: Row, below: list[Row]) -> bool:
    """Whether a column after the first two has a word in this row, and only numbers below."""
    for at, field in enumerate(extra_fields(row)):
        column = [value for other in below for value in extra_fields(other)[at : at + 1]]
        if column and not is_number(field) and all(map(is_number, column)):
            return True
    return False


def _names_a_node(table: Table, row: Row) -> bool:
    """Whether another row starts with one of the words among this row's first two fields."""
    text = table.source.text
    ends = {end for end in row.fields[:2] if end and not is_number(end) and text.count(end) > 1}
    return bool(ends) and any(
        other.fields != row.fields and not ends.isdisjoint(other.fields[:2])
        for other in table.rows()
    )
