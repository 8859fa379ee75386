"""Rocketfuel's .cch maps: `id @place … -> <neighbour> … {-external} … =name rN` for each router.

A line that starts with a negative id is a router of another provider, and is left out.
"""

import re

from overlay.model.files.listing import Listing, Node
from overlay.model.files.placed import Link
from overlay.model.files.source import HEAD, Source
from overlay.model.files.table import word_rows

_ROUTER = re.compile(r"^[ \t]*\d+[ \t]+@\S*+[ \t+b]*+\(\d+\)[ \t&\d]*+->", re.MULTILINE)


def is_cch(source: Source) -> bool:
    return _ROUTER.search(source.text, 0, HEAD) is not None


def cch_listing(source: Source) -> Listing:
    listing = Listing()
    external = []
    for row in word_rows(source):
        router, text = row.fields[0], " ".join(row.fields)
        if re.match(r"-\d", router):
            external.append(row.line)
        elif _ROUTER.match(text):
            listing.nodes.append(Node(row.line, router))
            listing.links += (Link(row.line, router, n) for n in re.findall(r"<(\d+)>", text))
        else:
            raise source.error(row.line, f"expected a router of a Rocketfuel map, not {row.shown}")
    if external:
        source.note(external[0], f"left out external routers: {len(external):,} in all")
    return listing
