"""The checks for lines that are unlike the rest: sections, headings, totals, other separators."""

import re
from collections import Counter
from itertools import chain, islice

from overlay.model.files.link_list import NAME_THE_COLUMNS
from overlay.model.files.link_list.opening import heads_ends
from overlay.model.files.placed import Link
from overlay.model.files.source import Source
from overlay.model.files.table import FRACTION, Row, Table, number_in

_NUMBER_AND_MORE = re.compile(r"\d++(?:[,;|]|[\s,;|]++(?:[\d.\s,;|]++|#.*))")
_HEADING = re.compile(r"(?i)\W*+(?:nodes|vertices|edges|arcs|links|total|sum|source|src|from)\W*+")
_HEADS_A_COLUMN = re.compile(r"(?i)source|src|from")
_HEADS_LINKS = re.compile(r"(?i)\s*+[#%/]++\W*+(?:edges|arcs|links)\b")
_HEADS_NODES = re.compile(r"(?i)\s*+[#%/]++\W*+(?:nodes|vertices)\b")
_KEEP_THE_LINKS = "keep only the links"


def check_no_node_section(table: Table, links: list[Link]) -> None:
    """Find a line for each node, with a label or a position, above the links between them."""
    for start in (0, 1):
        ids: set[str] = set()
        for link in islice(links, start, None):
            if link.one in ids:
                break
            ids.add(link.one)
        end = start + len(ids)
        values = [link.other for link in links[start:end] if link.other not in ids]
        if len(ids) < 3 or end == len(links) or 2 * len(values) <= len(ids):
            continue
        if not all(link.one in ids and link.other in ids for link in islice(links, end, None)):
            continue
        rest = len(links) - end
        if start and (rest < 3 or links[0].ends != (str(len(ids)), str(rest))):
            continue
        doubt = f"the lines above this one look like a section of {len(ids):,} nodes"
        above = table.lines[: links[0].line]
        between = table.lines[links[end - 1].line : links[end].line]
        is_headed = any(map(_HEADS_NODES.match, above)) and any(map(_HEADS_LINKS.match, between))
        are_positions = all(map(FRACTION.fullmatch, values)) and all(map(str.isdecimal, ids))
        if start or is_headed or are_positions:
            raise table.source.error(links[end].line, f"{doubt}; {_KEEP_THE_LINKS}")
        table.source.note(links[end].line, f"{doubt}, but were read as links")


def check_separators(source: Source, links: list[Link], nodes: set[str]) -> None:
    """Find names that are several fields, parted in another way than on other lines."""
    words = {node for node in nodes if not node.isdecimal()}
    joined = {word for word in words if _NUMBER_AND_MORE.fullmatch(word)}
    if 2 * len(words) > len(nodes):
        parts = {word: re.split(r"\s*[,;|]\s*", word) for word in words if re.search("[,;|]", word)}
        joined = {word for word in parts if nodes.issuperset(parts[word])}
        if len(joined) < max(2, len(parts) / 2):
            return
    for link in links if joined else ():
        if link.one in joined or link.other in joined:
            raise source.error(
                link.line,
                f"{_shown(link)} has a second kind of separator; part all fields alike, or, if it "
                f"belongs to a name, {NAME_THE_COLUMNS}",
            )


def check_no_headings(source: Source, links: list[Link], nodes: set[str]) -> None:
    """Find headings and totals, which start with a word that no other line has."""
    suspects = {node for node in nodes if not node.isdecimal() and _HEADING.fullmatch(node)}
    if not suspects or len(links) < 3:
        return
    numbers = set(filter(str.isdecimal, nodes))
    uses = Counter(chain((link.one for link in links), (link.other for link in links)))
    for link in links:
        if link.one not in suspects or uses[link.one] > 1:
            continue
        is_alone = uses[link.other] == 1
        if _HEADS_A_COLUMN.fullmatch(link.one):
            is_heading = is_alone and heads_ends(Row(link.line, [link.one, link.other]))
        else:
            is_heading = 2 * len(numbers) > len(nodes) or (is_alone and numbers == {link.other})
        if is_heading:
            raise source.error(
                link.line, f"{_shown(link)} looks like a heading or a total; {_KEEP_THE_LINKS}"
            )


def note_odd_names(source: Source, links: list[Link], nodes: set[str]) -> None:
    """Note a name that stands out.

    Among numbered nodes, a rare word may be a gap, and 1.0 another spelling of 1.
    """
    words = {node for node in nodes if not (node.isascii() and node.isdecimal())}
    if not words or len(words) == len(nodes):
        return
    odd = words
    if len(words) > 2 or len(nodes) < 6:
        numbers = set(map(number_in, nodes - words))
        odd = {word for word in words if number_in(word) in numbers}
    for line, one, other in links if odd else ():
        if one in odd or other in odd:
            name = one if one in odd else other
            source.note(line, f"read {name[:60]!r} as a node of its own, among numbered ones")
            return


def _shown(link: Link) -> str:
    return Row(link.line, [link.one, link.other]).shown
