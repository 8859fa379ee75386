"""LGL: a line `# node`, and below it a line for each neighbour, with an optional weight."""

import re

from overlay.model.files.listing import Listing, Node
from overlay.model.files.placed import Link
from overlay.model.files.source import Source, plain_suffix
from overlay.model.files.table import number_in

_START = re.compile(r"\s*+(?:#[ \t]++\S++\s*\n)++[^\s#]")


def lgl_listing(source: Source) -> Listing | None:
    """The listing of an LGL file, or None for another.

    With weights, it looks like a list of links with comments.
    """
    if not _START.match(source.text):
        return None
    listing = Listing()
    neighbors: set[str] = set()
    for number, line in enumerate(source.text.split("\n"), 1):
        match line.split():
            case []:
                pass
            case ["#", name]:
                listing.nodes.append(Node(number, name))
                neighbors = {name}
            case [name, *weight] if name not in neighbors and _is_weight(weight):
                listing.links.append(Link(number, listing.nodes[-1].name, name))
                listing.weighted |= bool(weight)
                neighbors.add(name)
            case _:
                return None
    if plain_suffix(source.path) == ".lgl":
        return listing
    headings = {node.name for node in listing.nodes}
    if not any(link.other in headings for link in listing.links):
        if listing.weighted and min(headings).isdecimal() == listing.links[0].other.isdecimal():
            source.note(listing.nodes[0].line, "read as a comment; give LGL the extension .lgl")
        return None
    source.note(listing.nodes[0].line, "read as LGL, in which a line with # names a node")
    return listing


def _is_weight(fields: list[str]) -> bool:
    return len(fields) <= 1 and all(number_in(field) is not None for field in fields)
