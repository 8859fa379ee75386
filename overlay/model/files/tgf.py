"""The Trivial Graph Format: `id label` for each node, a line `#`, and `u v label` for each link."""

import re

from overlay.model.files.listing import Listing, Node, check_ends, labelled, link_in
from overlay.model.files.source import Source, plain_suffix
from overlay.model.files.table import Row, word_rows

_DIVIDER = re.compile(r"\n[ \t]*#[ \t]*(?=\n)")


def tgf_listing(source: Source) -> Listing | None:
    """The listing of a TGF file, or None for another.

    In a list of links, the `#` would be an empty comment.
    """
    by_name = plain_suffix(source.path) == ".tgf"
    if not (divider := _DIVIDER.search(source.text)):
        return None
    below = source.text.count("\n", 0, divider.end()) + 1
    nodes: dict[str, Row] = {}
    links = []
    for row in word_rows(source):
        if row.line > below:
            if not (by_name or (row.width > 1 and nodes.keys() >= set(row.fields[:2]))):
                return None
            links.append(link_in(source, row))
        elif nodes.setdefault(row.fields[0], row) is not row:
            return None
    labels = {name: " ".join(row.fields[1:]) for name, row in nodes.items()}
    seconds = {row.fields[1] for name, row in nodes.items() if row.fields[1:2] not in ([], [name])}
    are_links = bool(seconds) and (all(map(str.isdecimal, seconds)) or seconds & nodes.keys())
    is_numbered = not seconds or all(map(str.isdecimal, nodes))
    if not by_name and (are_links or not links or not is_numbered):
        if links and len(nodes) > 2 and list(nodes) == [str(n + 1) for n in range(len(nodes))]:
            source.note(below, "read as a comment; if the file is TGF, give it the extension .tgf")
        return None
    listing = Listing([Node(row.line, name) for name, row in nodes.items()], links)
    check_ends(source, listing, "TGF")
    if not by_name:
        source.note(below, "read as TGF, with the nodes above this line and the links below it")
    return labelled(listing, labels)
