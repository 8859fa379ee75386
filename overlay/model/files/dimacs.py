"""DIMACS: `p problem n m`, then `e u v` or `a u v weight`. PACE's form leaves out the letter."""

import re

from overlay.model.files.listing import Listing, Node, link_in, node_count, node_index
from overlay.model.files.placed import Link
from overlay.model.files.source import HEAD, Source
from overlay.model.files.table import count_in, word_rows

_START = re.compile(
    r"(?:\s|[c#%`].*+)*+p[ \t]+(?:edges?|col|clq|sp|max|min|asn|mat|tw|td|tdp|ds|cep)"
    r"[ \t]+\d+[ \t]+\d+[ \t]*$",
    re.MULTILINE,
)


def is_dimacs(source: Source) -> bool:
    return _START.match(source.text, 0, HEAD) is not None


def dimacs_listing(source: Source) -> Listing:
    rows = (row for row in word_rows(source) if not row.fields[0].startswith("c"))
    problem = next(rows)
    count = node_count(source, problem.line, problem.fields[2])
    names = [str(number) for number in range(1, count + 1)]
    listing = Listing([Node(0, name) for name in names])
    for row in rows:
        letter = row.fields[0]
        if letter in ("n", "v", "d", "x"):  # values of nodes, and parameters
            continue
        first = int(letter in ("e", "a"))
        ends = link_in(source, row, first, first + 1)[1:]
        one, other = (names[node_index(source, row.line, end, count)] for end in ends)
        listing.links.append(Link(row.line, one, other))
        listing.directed |= letter == "a"
        listing.weighted |= len(row.fields) > first + 2
    # Files differ in whether they count, and whether they list, both directions of a link.
    announced, found = problem.fields[3], len(listing.links)
    if count_in(announced) not in (found, 2 * found, found / 2):
        raise source.error(
            problem.line, f"as DIMACS, it announces {announced[:40]} links, but {found} follow"
        )
    return listing
