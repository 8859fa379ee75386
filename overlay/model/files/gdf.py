"""GDF, of GUESS and Gephi: a table under `nodedef>`, and one under `edgedef>`."""

import re

from overlay.model.files.listing import Listing, Node, labelled, link_in
from overlay.model.files.source import HEAD, Source
from overlay.model.files.table import Row, number_in

_START = re.compile(r"(?:\s|[#%`].*+)*+(?:node|edge)def>", re.IGNORECASE)
_CELL = re.compile(
    r"""(?:^|,)\s*+(?:'((?:[^']|'(?![\s,]|$))*+)'\s*+(?=,|$)|("(?:[^"]|"")*+")\s*+(?=,|$)|([^,]*+))"""
)


def is_gdf(source: Source) -> bool:
    return _START.match(source.text, 0, HEAD) is not None


def gdf_listing(source: Source) -> Listing:
    listing = Listing()
    labels: dict[str, str] = {}
    section, headings = "", []
    for number, line in enumerate(source.text.split("\n"), 1):
        keyword, _, rest = line.strip().lower().partition(">")
        if keyword in ("nodedef", "edgedef"):
            section = keyword
            headings = [cell.partition(" ")[0] for cell in _cells(rest)]
            if section == "nodedef":
                listing.headings = dict.fromkeys(headings, number)
        elif section and line.strip() and not line.startswith(("# ", "```")):
            row = Row(number, _cells(line))
            values = dict(zip(headings, row.fields, strict=False))
            if section == "edgedef":
                listing.links.append(link_in(source, row))
                listing.directed |= values.get("directed", "").lower() == "true"
                listing.weighted |= number_in(values.get("weight", "1")) not in (1, None)
            elif name := row.fields[0]:
                listing.nodes.append(Node(number, name, values))
                labels[name] = values.get("label", "")
            else:
                raise source.error(number, "the node has no name")
    return labelled(listing, labels)


def _cells(line: str) -> list[str]:
    """The cells of a line. Either kind of quote may enclose a cell."""
    return [
        single or double[1:-1].replace('""', '"') or bare.strip()
        for single, double, bare in _CELL.findall(line)
    ]
