"""Pajek: `*Vertices n`, their labels, and then links as pairs, as lists or as a matrix.

networkx is not used, since it takes neither vertices without labels nor the lists.
"""

import re
from collections.abc import Iterator

from overlay.model.files.listing import Listing, Node, names_for, node_count, node_index
from overlay.model.files.placed import Link
from overlay.model.files.source import HEAD, Source
from overlay.model.files.table import Row, number_in

_START = re.compile(r"(?:\s|[%#].*+|\*network.*+)*+\*vertices\b", re.IGNORECASE)
_BELOW_TITLE = re.compile(r"^[ \t]*\*vertices[ \t]+\d", re.IGNORECASE | re.MULTILINE)
_FIELD = re.compile(r'"([^"]*)"|(\S+)')
_LINK_SECTIONS = ("*edges", "*arcs", "*edgeslist", "*arcslist", "*matrix")
_OTHER_DATA = ("*partition", "*vector", "*permutation", "*cluster", "*hierarchy")


def is_pajek(source: Source) -> bool:
    return bool(_START.match(source.text) or _BELOW_TITLE.search(source.text, 0, HEAD))


def pajek_listing(source: Source) -> Listing:
    (heading, vertices), *sections = _sections(source)
    count = node_count(source, heading.line, "".join(heading.fields[1:2]))
    labels = [""] * count
    for line, fields in vertices:
        labels[node_index(source, line, fields[0], count)] = "".join(fields[1:2])
    names = names_for([str(number) for number in range(1, count + 1)], labels)
    listing = Listing([Node(0, name) for name in names])
    # In a network of two modes, a matrix has a row for each vertex of the first.
    first_mode = node_count(source, heading.line, (*heading.fields, "0")[2])
    for heading, rows in sections:
        kind = heading.fields[0].lower()
        if kind not in _LINK_SECTIONS:
            raise source.error(heading.line, f"{heading.shown} is not a section of one network")
        if kind == "*matrix":
            rows = list(_matrix_entries(source, heading, rows, count, first_mode))
        listing.directed |= bool(rows) and kind.startswith("*arcs")
        for row in rows:
            if kind.endswith("list"):
                ends = [end.removeprefix("-") for end in row.fields]
            elif len(ends := row.fields[:2]) < 2:
                raise source.error(row.line, f"a link needs two nodes, but the line is {row.shown}")
            else:
                listing.weighted |= number_in((*row.fields, "1")[2]) not in (1, None)
            one, *others = (names[node_index(source, row.line, end, count)] for end in ends)
            listing.links += (Link(row.line, one, other) for other in others)
    return listing


def _sections(source: Source) -> list[tuple[Row, list[Row]]]:
    """Each heading with its rows, up to the other data that a project file holds."""
    sections: list[tuple[Row, list[Row]]] = []
    for number, line in enumerate(source.text.split("\n"), 1):
        fields = [quoted or bare for quoted, bare in _FIELD.findall(line)]
        if not fields or fields[0].startswith(("%", "#")):
            continue
        keyword = fields[0].lower()
        if sections and keyword in _OTHER_DATA:
            break
        if keyword.startswith("*vertices") or (sections and keyword.startswith("*")):
            sections.append((Row(number, fields), []))
        elif sections:
            sections[-1][1].append(Row(number, fields))
        elif not keyword.startswith("*network"):
            source.note(number, f"skipped {Row(number, fields).shown} as a title")
    if not sections:
        raise source.error(None, "*Vertices must stand at the start of a line")
    return sections


def _matrix_entries(
    source: Source, heading: Row, rows: list[Row], count: int, first_mode: int
) -> Iterator[Row]:
    """Those that are not 0, as the rows of *Arcs would give them."""
    height, width = first_mode or count, count - first_mode
    entries = [(row.line, entry) for row in rows for entry in row.fields]
    if len(entries) != height * width:
        raise source.error(
            heading.line, f"the matrix has {len(entries):,} entries, not {height} × {width}"
        )
    for place, (line, entry) in enumerate(entries):
        if (value := number_in(entry)) is None:
            raise source.error(line, f"the entry {entry[:40]!r} is not a number")
        if value:
            row, column = divmod(place, width)
            yield Row(line, [str(row + 1), str(first_mode + column + 1), entry])
