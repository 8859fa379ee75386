"""What the topology generators BRITE, GT-ITM and Inet write: a section of nodes, then the links."""

import re
from itertools import islice

from overlay.model.files.listing import Listing, Node, check_ends, link_in
from overlay.model.files.source import HEAD, Source
from overlay.model.files.table import Row, Table, count_in, word_rows

_BRITE = re.compile(r"^[ \t]*Topology:[ \t]*\([ \t]*\d+[ \t]+Nodes", re.MULTILINE)
_GT_ITM = re.compile(r"^[ \t]*VERTICES[ \t]+\(index name", re.MULTILINE)


def is_brite(source: Source) -> bool:
    return _BRITE.search(source.text, 0, HEAD) is not None


def is_gt_itm(source: Source) -> bool:
    return _GT_ITM.search(source.text, 0, HEAD) is not None


def brite_listing(source: Source) -> Listing:
    """The listing of a BRITE file.

    Under `Nodes: ( n )` a line starts with an id, and under `Edges: ( m )` with `id u v`.
    """
    sections = _sections(source, "BRITE", "Nodes:", "Edges:")
    for heading, *rows in sections:
        announced = "".join(heading.fields).partition(":")[2].strip("():")
        if count_in(announced) != len(rows):
            raise source.error(
                heading.line, f"as BRITE, it announces {announced[:40]!r}, but {len(rows)} follow"
            )
    return _listing(source, "BRITE", sections[0][1:], sections[1][1:], first_end=1)


def gt_itm_listing(source: Source) -> Listing:
    """The form that GT-ITM's sgb2alt writes."""
    nodes, links = _sections(source, "GT-ITM", "VERTICES", "EDGES")
    return _listing(source, "GT-ITM", nodes[1:], links[1:])


def inet_listing(table: Table) -> Listing | None:
    """The listing of an Inet file.

    None unless the file has `n m`, then n lines `id x y` in the order of ids, then m links.
    """
    rows = table.rows()
    counts = [count_in(field) for field in next(rows, Row(0, [])).filled]
    if len(counts) != 2 or not counts[0] or not counts[1]:
        return None
    nodes: list[Row] = []
    for place, row in enumerate(islice(rows, counts[0])):
        first = nodes[0] if nodes else row
        if row.width != 3 or row.fields[0] != str(place + (first.fields[0] == "1")):
            return None
        nodes.append(row)
    links = list(rows)
    ids = {row.fields[0] for row in nodes}
    if len(nodes) < 3 or not links or not all(ids.issuperset(row.fields[:2]) for row in links):
        return None
    if len(links) == counts[1]:
        return _listing(table.source, "Inet", nodes, links)
    if sum(row.fields[1] in ids for row in nodes) < len(nodes) / 2:
        raise table.source.error(
            None, f"as Inet, it announces {counts[1]} links, but {len(links)} follow its nodes"
        )
    return None


def _sections(source: Source, kind: str, *headings: str) -> list[list[Row]]:
    """For each heading, its row and the rows below it."""
    sections: list[list[Row]] = []
    for row in word_rows(source):
        if len(sections) < len(headings) and row.fields[0].startswith(headings[len(sections)]):
            sections.append([])
        if sections:
            sections[-1].append(row)
    if len(sections) < len(headings):
        raise source.error(None, f"as {kind}, it lacks the section {headings[len(sections)]!r}")
    return sections


def _listing(
    source: Source, kind: str, nodes: list[Row], links: list[Row], first_end: int = 0
) -> Listing:
    listing = Listing(
        [Node(row.line, row.fields[0]) for row in nodes],
        [link_in(source, row, first_end, first_end + 1) for row in links],
        weighted=any(row.width > first_end + 2 for row in links),
    )
    check_ends(source, listing, kind)
    return listing
