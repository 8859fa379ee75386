"""Matrix Market: an adjacency matrix, in which each entry that is not 0 is a link.

The rows and columns of a matrix that is not square are different nodes, named r1… and c1….
"""

import re
from collections.abc import Iterator

from overlay.model.files.listing import Listing, Node, node_count, node_index
from overlay.model.files.placed import Link
from overlay.model.files.source import Source
from overlay.model.files.table import Row, Table, number_in

_BANNER = re.compile(r"\s*%+[ \t]*MatrixMarket\b(.*)", re.IGNORECASE)


def is_matrix_market(source: Source) -> bool:
    return _BANNER.match(source.text) is not None


def matrix_market_listing(source: Source) -> Listing:
    banner = _BANNER.match(source.text)
    assert banner
    kind = banner[1].lower().split()
    size, *rows = list(Table(source).rows()) or [Row(0, [])]
    if size.width != (2 if "array" in kind else 3):
        raise source.error(size.line, f"expected the size of the matrix, not {size.shown}")
    height, width = (node_count(source, size.line, text) for text in size.fields[:2])
    prefixes = ("", "") if height == width else ("r", "c")
    ones, others = (
        [f"{prefix}{number}" for number in range(1, count + 1)]
        for prefix, count in zip(prefixes, (height, width), strict=True)
    )
    listing = Listing([Node(0, name) for name in (ones if height == width else ones + others)])
    listing.directed = height == width and "general" in kind
    if "array" in kind:
        rows = list(_with_places(source, rows, height, width, kind))
    elif number_in(size.fields[2]) != len(rows):
        raise source.error(
            size.line, f"announces {size.fields[2][:40]} entries, but {len(rows)} follow"
        )
    for row in rows:
        values = [number_in(text) for text in row.fields[2 : row.width]] or [1]
        if row.width < 2 or None in values:
            raise source.error(row.line, f"expected a row, a column and a value, not {row.shown}")
        one = ones[node_index(source, row.line, row.fields[0], height)]
        other = others[node_index(source, row.line, row.fields[1], width)]
        if any(values):
            listing.links.append(Link(row.line, one, other))
            listing.weighted |= values != [1]
    return listing


def _with_places(
    source: Source, rows: list[Row], height: int, width: int, kind: list[str]
) -> Iterator[Row]:
    """A dense matrix's entries, each with its row and column.

    A dense matrix goes by columns. Of a symmetric one, only the lower triangle is given.
    """
    below = "skew-symmetric" in kind
    places = (
        [str(row + 1), str(column + 1)]
        for column in range(width)
        for row in range(0 if "general" in kind else column + below, height)
    )
    try:
        for row, place in zip(rows, places, strict=True):
            yield Row(row.line, place + row.fields)
    except ValueError:
        raise source.error(
            None, f"{len(rows):,} entries do not fill a matrix of {height} × {width}"
        ) from None
