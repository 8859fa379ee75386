"""Adjacency lists: a line for each node, with its name and then those of its neighbours."""

import re
from collections.abc import Iterator
from itertools import takewhile

from overlay.model.files.link_list import NAME_THE_COLUMNS
from overlay.model.files.link_list.data_frames import are_scattered
from overlay.model.files.link_list.opening import heads_ends
from overlay.model.files.listing import Listing, Node, listing_of_neighbors
from overlay.model.files.placed import Link
from overlay.model.files.source import Source, plain_suffix
from overlay.model.files.table import MARKS, Row, Table

_NETWORKX = re.compile(r"#.*\n# GMT .*\n#.*\n")
_WITH_COLON = re.compile(r"\s*+([\w.-]++)\s*+:(?:\s|$|(?=\d++(?:[,\s]++\d++)++\s*+$))([^{:]*+)$")
_DOUBT = (
    "read as a list of links with weights; if each line is a node and its neighbours, "
    "give the file the extension .adjlist"
)
_REFUSAL = (
    "each line may be a node and its neighbours, or a link with an optional weight; give "
    f"an adjacency list the extension .adjlist, and otherwise {NAME_THE_COLUMNS}"
)


def adjacency_list_listing(table: Table) -> Listing | None:
    """The listing of an adjacency list, or None for another file.

    A line with two neighbours looks like a link with a weight.
    """
    source = table.source
    if all(_WITH_COLON.match(table.lines[row.line - 1]) for row in table.rows()):
        rows = list(_rows(table))
        return _listing(rows) if rows else None
    has_extension = plain_suffix(source.path) == ".adjlist"
    if (has_extension or _NETWORKX.match(source.text)) and (rows := _parted_by_a_mark(table)):
        return _listing(rows)
    if has_extension:
        return _listing(list(_rows(table)))
    rows = _one_for_each_node(table)
    titles = _titles(rows)
    if any(map(heads_ends, titles)):
        return None
    rows = rows[len(titles) :]
    neighbors = {name for row in rows for name in row.fields[1:]}
    if not neighbors <= {row.fields[0] for row in rows}:
        _doubt_weights(source, rows)
        return None
    if not neighbors:
        return None
    listing = _listing(rows)
    if _NETWORKX.match(source.text):
        return listing
    lengths = {len(row.fields) for row in rows}
    has_lone_node = any(len(row.fields) == 1 for row in rows[1:])
    has_loops = any(link.one == link.other for link in listing.links)
    if max(lengths) < 3 or (has_loops and not has_lone_node):
        return None
    is_mutual = 2 * len(listing.links) == sum(len(row.fields) - 1 for row in rows)
    if not (has_lone_node or is_mutual or len(lengths - {1}) > 2):
        source.note(rows[0].line, _DOUBT)
        return None
    for title in titles:
        source.note(title.line, f"skipped {title.shown} as a title")
    source.note(None, "read as an adjacency list: a node on each line, and then its neighbours")
    return listing


def _rows(table: Table) -> Iterator[Row]:
    """Rows of a node and its neighbours.

    A colon may follow the node, and then brackets may enclose its neighbours.
    """
    for row in table.rows():
        if colon := _WITH_COLON.match(table.lines[row.line - 1]):
            yield Row(row.line, [colon[1], *re.findall(r"[^\s,;\[\]]+", colon[2])])
        else:
            yield Row(row.line, row.filled)


def _parted_by_a_mark(table: Table) -> list[Row]:
    """The rows, if a mark parts them so that each neighbour has a line, and otherwise none.

    The line of a leaf has no separator, so most lines may lack it.
    """
    lines = {row.line: table.lines[row.line - 1].strip() for row in table.rows()}
    for mark in MARKS if '"' not in table.source.text else ():
        rows = [Row(number, line.split(mark)) for number, line in lines.items()]
        neighbors = {name for row in rows for name in row.fields[1:]}
        if neighbors and neighbors <= {row.fields[0] for row in rows}:
            return rows
    return []


def _one_for_each_node(table: Table) -> list[Row]:
    """The rows, or none if two start with the same node, or one lists a neighbour twice."""
    rows: dict[str, Row] = {}
    for row in _rows(table):
        node, *neighbors = row.fields
        if rows.setdefault(node, row) is not row or len(set(neighbors)) < len(neighbors):
            return []
    return list(rows.values())


def _titles(rows: list[Row]) -> list[Row]:
    """The titles above numbered nodes: rows of words, or the counts of nodes and links."""
    numbers = [row.fields[0] for row in rows[1:]]
    is_count = len(rows) > 3 and rows[0].width <= 2 and rows[0].fields[0] == str(len(numbers))
    if is_count and numbers == list(map(str, range(len(numbers)))):
        return rows[:1]
    titles = list(takewhile(lambda row: not row.fields[0].isdecimal(), rows))
    below = {field for row in rows[len(titles) :] for field in row.fields}
    return titles if below and all(map(str.isdecimal, below)) else []


def _doubt_weights(source: Source, rows: list[Row]) -> None:
    """Refuse or note weights that may be the neighbours in a list without lines for its leaves.

    They may be if some lines lack them, if the nodes' numbering has a gap without them, or if they
    name the nodes of other lines.
    """
    ends = {field for row in rows for field in row.fields[:2]}
    fields = {field for row in rows for field in row.fields}
    lengths = {len(row.fields) for row in rows}
    if not all(map(str.isdecimal, fields)):
        are_names = all(field[0].isalpha() for field in fields) and not heads_ends(rows[0])
        if are_names and len(lengths) == 1 and _further_fields_join(rows):
            raise source.error(rows[0].line, _REFUSAL)
        if are_names and len(lengths) == 1 and len(fields - ends) >= len(rows):
            source.note(rows[0].line, _DOUBT)
        return
    is_ragged = lengths == {2, 3}
    is_numbering = _is_numbering(fields)
    fills_gap = is_numbering and not _is_numbering(ends)
    if (is_ragged and fills_gap) or (are_scattered(ends) and _further_fields_join(rows)):
        raise source.error(rows[0].line, _REFUSAL)
    is_one_line = len(rows) == 1 and fields != ends
    if is_ragged or fills_gap or is_one_line or (is_numbering and len(fields) > len(ends) + 1):
        source.note(rows[0].line, _DOUBT)


def _further_fields_join(rows: list[Row]) -> bool:
    """Whether each later row's node is named in another row, and some only as a further field."""
    later = {row.fields[0] for row in rows[1:]}
    named = {field for row in rows for field in row.fields[1:] if field != row.fields[0]}
    return later <= named and not later <= {field for row in rows for field in row.fields[1:2]}


def _is_numbering(names: set[str]) -> bool:
    return any(names == set(map(str, range(start, start + len(names)))) for start in (0, 1))


def _listing(rows: list[Row]) -> Listing:
    links = [Link(line, fields[0], other) for line, fields in rows for other in fields[1:]]
    return listing_of_neighbors([Node(row.line, row.fields[0]) for row in rows], links)
