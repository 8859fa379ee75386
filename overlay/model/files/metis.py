"""METIS: `n m [format [weights a node]]`, and then one line of neighbours for each node.

The three digits of the format say whether nodes have sizes, nodes have weights, and links have
weights. A blank line is a node without neighbours.
"""

import re
from collections import Counter

from overlay.model.files.listing import Listing, Node, node_count, node_index
from overlay.model.files.placed import Link
from overlay.model.files.source import MapError, Source, plain_suffix

_HEADER = re.compile(
    r"(?:\s|%.*+)*+(\d{1,18})[ \t]+(\d{1,18})(?:[ \t]+([01]{1,3})(?:[ \t]+(\d{1,9}))?)?[ \t]*\n"
)
_LINE = re.compile(r"^.*$", re.MULTILINE)
"""Lines are taken one by one, since most lists of links prove not to be METIS within a few."""
_SAMPLE = 10_000


def metis_listing(source: Source) -> Listing | None:
    """The listing of a METIS file, or None for another.

    The format has no signature, and its header looks like a link.
    """
    if not (header := _HEADER.match(source.text)):
        return None
    sample = source.text[header.end() : header.end() + _SAMPLE].split("\n")[:-1]
    widths = {len(line.split()) for line in sample if re.fullmatch(r"[\d\s]+", line)} - {0}
    if len(widths) > (1 if plain_suffix(source.path) in (".graph", ".metis") else 3):
        return _parse(source, header)
    if not 0 < int(header[1]) <= source.text.count("\n", header.end()) + 1:
        return None
    try:
        listing = _parse(source, header)
    except MapError:
        return None
    return listing if listing.links else None


def _parse(source: Source, header: re.Match[str]) -> Listing:
    first = header[0].count("\n")
    count = node_count(source, first, header[1])
    has_sizes, has_weights, weighted = (digit == "1" for digit in (header[3] or "").zfill(3))
    skipped = has_sizes + has_weights * int(header[4] or 1)
    listing = Listing(weighted=weighted)
    unanswered: Counter[tuple[int, int]] = Counter()
    lines = (match[0] for match in _LINE.finditer(source.text, header.end()))
    for number, line in enumerate(lines, first + 1):
        node = len(listing.nodes)
        if line.lstrip().startswith("%") or (node == count and not line.strip()):
            continue
        if node == count:
            raise source.error(number, f"as METIS, it has more lines than its {count} nodes")
        listing.nodes.append(Node(number, str(node + 1)))
        for text in line.split()[skipped :: 1 + weighted]:
            other = node_index(source, number, text, count)
            unanswered[min(node, other), max(node, other)] += 1 if node <= other else -1
            if node <= other:
                listing.links.append(Link(number, str(node + 1), str(other + 1)))
    for (one, other), excess in unanswered.items():
        if excess:
            raise source.error(
                listing.nodes[one].line if one < len(listing.nodes) else None,
                f"as METIS, nodes {one + 1} and {other + 1} must each list the other once",
            )
    if len(listing.links) != int(header[2]):
        raise source.error(
            first, f"as METIS, it announces {header[2]} links, but has {len(listing.links)}"
        )
    listing.nodes += (Node(0, str(node + 1)) for node in range(len(listing.nodes), count))
    return listing
