"""A title or a header of two words, which has the shape of a link between named nodes."""

import re
from itertools import chain

from overlay.model.files.link_list import NAME_THE_COLUMNS, note_first_link
from overlay.model.files.table import Row, Table, is_number

_WORD = re.compile(r"[^\W\d_]{4}")
_NAMES_A_GRAPH = re.compile(r"(?i)(?:network|graph|topology|links|edges|(?:edge)?list|data)\W*")
_NODES_PER_SPELLING = 4
"""With fewer, a spelling may be missing among the nodes by chance."""


def is_short_title(table: Table, row: Row) -> bool:
    """Whether no link has the words of the first row, and they are unlike the nodes' names.

    It is refused if only the layout sets it apart, and noted if it may be a title all the same.
    """
    ends = row.fields[:2]
    below = table.rows_below(row)
    nodes = {end for other in below for end in other.fields[:2]}
    spellings = set(map(_spelling, nodes))
    is_telling = len(spellings) == 1 or len(nodes) >= _NODES_PER_SPELLING * len(spellings)
    later = (other for other in chain(table.rows(), table.hashtag_rows()) if other.line > row.line)
    is_alone = all({*ends}.isdisjoint(other.fields[:2]) for other in later)
    has_word = ends[0][:1].isalpha() and any(_WORD.search(end) for end in {*ends} - nodes)
    values = {value for other in below for value in other.fields[2:3]}
    if any(value in values or is_number(value) or "{" in value for value in row.filled[2:3]):
        return False
    is_odd = has_word and (
        (is_telling and not spellings.issuperset(map(_spelling, ends)))
        or _NAMES_A_GRAPH.fullmatch(ends[1])
        or (table.separator and table.separator not in table.lines[row.line - 1])
    )
    if is_alone and is_odd:
        return True
    if is_alone and has_word and ends[0][0].isupper() and _is_set_apart(table, row, below):
        remedy = f"start a title with #, or {NAME_THE_COLUMNS}"
        raise table.source.error(row.line, f"{row.shown} may be a title or a link; {remedy}")
    if is_odd or (is_alone and (has_word or len(below) > 1)):
        note_first_link(table, row)
    return False


def _spelling(name: str) -> tuple[bool, bool, bool]:
    return name[:1].isupper(), any(map(str.isdecimal, name)), "_" in name and name.islower()


def _is_set_apart(table: Table, row: Row, below: list[Row]) -> bool:
    """Whether only this row has a blank line below it, or no weight."""
    has_gap = not table.lines[row.line].strip() and below[-1].line - below[0].line < len(below)
    return len(below) > 1 and (has_gap or all(other.width > row.width for other in below))
