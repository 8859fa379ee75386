"""Lists of links: two names a line, after any title, header or line of counts."""

from collections.abc import Collection, Iterator
from copy import copy
from dataclasses import replace
from itertools import chain, islice

from overlay.model.files.placed import Link
from overlay.model.files.source import MapError, Source
from overlay.model.files.table import Row, Table, heading_words, number_in
from overlay.model.network import Graph

_HEADERS = (
    ("source", "target"),
    ("source", "destination"),
    ("sourceid", "targetid"),
    ("src", "dst"),
    ("from", "to"),
    ("u", "v"),
    ("node1", "node2"),
    ("nodea", "nodeb"),
    ("id1", "id2"),
    ("as1", "as2"),
)
_OPENING_ROWS = 20
"""How far down a header can be."""


def read_links(source: Source, names: Collection[str] = ()) -> Iterator[Link]:
    """The links of a file. `names` are the known nodes, which tell a title from a link."""
    table = Table(source)
    rows = table.rows()
    opening = list(islice(rows, _OPENING_ROWS))
    header, (one, other) = _header(opening, names)
    if header:
        opening = opening[opening.index(header) + 1 :]
    else:
        opening = _without_titles(source, opening, names)
        if opening and _is_count_line(table, opening[0], names):
            opening = opening[1:]
    for row in chain(opening, rows):
        if header and row.fields == header.fields:
            continue
        if len(row.fields) <= max(one, other) or not (row.fields[one] and row.fields[other]):
            raise source.error(row.line, f"a link needs two nodes, but the line is {row.shown}")
        yield Link(row.line, row.fields[one], row.fields[other])


def preview_degrees(source: Source, names: Collection[str]) -> dict[str, int]:
    """The degree of each named node. Notes and errors are left to the reading that follows."""
    quiet = copy(source)
    quiet.options = replace(source.options, notify=lambda _: None)
    numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}
    try:
        pairs = [
            (numbers[one], numbers[other])
            for _, one, other in read_links(quiet, numbers)
            if one in numbers and other in numbers
        ]
    except MapError:
        pairs = []
    return dict(zip(numbers, Graph(numbers, pairs).degrees.tolist(), strict=True))


def _header(rows: list[Row], names: Collection[str]) -> tuple[Row | None, tuple[int, int]]:
    """The header row, if there is one, and the columns of a link's two ends."""
    for row in rows:
        if _may_be_link(row, names):
            break
        headings = ["".join(heading_words(field)) for field in row.fields]
        for one, other in _HEADERS:
            if one in headings and other in headings:
                return row, (headings.index(one), headings.index(other))
    return None, (0, 1)


def _may_be_link(row: Row, names: Collection[str]) -> bool:
    ends = row.fields[:2]
    return any(end in names for end in ends) or all(number_in(end) is not None for end in ends)


def _without_titles(source: Source, rows: list[Row], names: Collection[str]) -> list[Row]:
    """Titles name no node, and are not shaped like the first link."""
    first = next((row for row in rows if _may_be_link(row, names)), None)
    while first and rows[0] is not first and rows[0].width != first.width:
        source.note(rows[0].line, f"skipped {rows[0].shown} as a title")
        rows = rows[1:]
    if first and rows[0] is not first and first.fields[0].isdecimal():
        raise source.error(
            rows[0].line,
            f"{rows[0].shown} is not a link between nodes of the map; "
            "head the columns source and target, or start the line with #",
        )
    return rows


def _is_count_line(table: Table, row: Row, names: Collection[str]) -> bool:
    """Whether this is the `n m` with which girgs opens its files."""
    if row.width != 2 or not all(field.isdecimal() for field in row.fields[:2]):
        return False
    nodes, links = row.fields[:2]
    set_apart = row.line < len(table.lines) and not table.lines[row.line].strip()
    if not (nodes == str(len(names)) if names else set_apart):
        return False
    following = sum(later.line > row.line for later in table.rows())
    if nodes in names or not names:
        return set_apart and links == str(following)
    if links != str(following):
        raise table.source.error(row.line, f"announces {links} links, but {following} follow")
    return True
