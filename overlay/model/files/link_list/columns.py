"""The checks that each line is one link, with its two ends in the first two columns."""

import re
from collections.abc import Iterable

from overlay.model.files.link_list import NAME_THE_COLUMNS
from overlay.model.files.link_list.data_frames import has_row_numbers
from overlay.model.files.link_list.opening import extra_fields
from overlay.model.files.placed import Link
from overlay.model.files.source import Source
from overlay.model.files.table import FRACTION, Row, Table, is_number, number_in, shared_share

_ANY_SEPARATOR = re.compile(r"[\s,;|]+")
_ARROW = re.compile(r"\s*+\S++\s++(?:<?[-=]{1,2}>|--|[→↔])\s")
_RECORD_TYPES = {"t", "v", "n", "e", "a", "node", "vertex", "edge", "link", "arc"}
_WIDEST_USUAL = 4
"""Two ends, a weight and a time."""


def check_no_arrows(table: Table, sample: list[Row]) -> None:
    lines = (table.lines[row.line - 1] for row in sample)
    has_dashes = all(row.width > 2 and row.fields[1] in ("-", "–", "=") for row in sample)
    if sample and (has_dashes or all(map(_ARROW.match, lines))):
        raise table.source.error(
            sample[0].line,
            f"{sample[0].shown} has an arrow between its nodes; remove the arrows, or put a colon "
            "in their place",
        )


def check_not_a_matrix(source: Source, sample: list[Row]) -> None:
    """Refuse an adjacency matrix that is cut or oblong. A square one has been recognised by now."""
    rows = [row.fields for row in sample[1:]]
    if len(rows) < 2 or (width := min(map(len, rows))) < 3:
        return
    ones, others = ([number_in(fields[at]) for fields in rows] for at in (0, 1))
    entries = [number_in(field) for fields in rows[:50] for field in fields[1:200]]
    is_binary = set(entries + others) <= {0, 1}
    has_loops = any(fields[0] == fields[1] for fields in rows)
    if width > _WIDEST_USUAL:
        is_sparse = 2 * entries.count(0) > len(entries) and 2 * others.count(0) > len(others)
        is_matrix = None not in entries and (is_sparse or (is_binary and len(set(others)) > 1))
    else:
        is_matrix = is_binary and set(ones) <= {0, 1} and (has_loops or width > 3)
    if is_matrix or (width >= _WIDEST_USUAL and has_loops and {*ones, *others} <= {0, 1}):
        raise source.error(
            sample[0].line,
            "this looks like a matrix, but an adjacency matrix must be square, with the same names "
            f"on both sides; if it is a list of links, {NAME_THE_COLUMNS}",
        )


def check_no_row_numbers(table: Table, sample: list[Row]) -> None:
    is_numbered = has_row_numbers(table, None, sample)
    doubt = f"the first column may only number the rows; to settle that, {NAME_THE_COLUMNS}"
    if is_numbered:
        raise table.source.error(sample[0].line, doubt)
    if is_numbered is None:
        table.source.note(sample[0].line, doubt)


def check_no_degrees(source: Source, sample: list[Row]) -> None:
    """Refuse an adjacency list that gives the number of a node's neighbours before their names."""
    nodes = {row.fields[0] for row in sample}
    if (
        len(nodes) == len(sample) > 2
        and all(row.fields[1] == str(row.width - 2) for row in sample)
        and any(row.width > 3 and nodes.issuperset(row.filled[2:]) for row in sample)
    ):
        raise source.error(
            sample[0].line,
            "this looks like an adjacency list with each node's degree in the second column; "
            "remove that column",
        )


def check_lengths(source: Source, rows: Iterable[Row], links: list[Link]) -> None:
    """Refuse or note rows that differ in length, which a weight may explain, and little else."""
    first_with: dict[int, Row] = {}
    values: set[str] = set()
    for row in rows:
        first_with.setdefault(len(fields := extra_fields(row)), row)
        values.update(fields)
    spread = max(first_with) - min(first_with)
    words = {value for value in values if not is_number(value)}
    if not spread or (spread == 1 and not words):
        return
    ones = {link.one for link in links}
    nodes = ones | {link.other for link in links}
    first, odd, *_ = first_with.values()
    difference = f"{odd.shown} has {odd.width} fields, and line {first.line} has {first.width}"
    if words & nodes:
        raise source.error(
            odd.line,
            f"{difference}; put names with spaces in double quotes, or, for an adjacency list, "
            "give the file the extension .adjlist",
        )
    is_one_line_a_node = len(ones) == len(links) > 2
    are_nodes = spread > 2 and 2 * len(values & nodes) > len(values)
    if all(map(str.isdecimal, values)) and (is_one_line_a_node or are_nodes):
        raise source.error(
            odd.line,
            f"{difference}; for an adjacency list, give the file the extension .adjlist, "
            f"and otherwise {NAME_THE_COLUMNS}",
        )
    source.note(odd.line, f"{difference}; only the first two fields of a line are read")


def check_ends_meet(source: Source, sample: list[Row], ones: set[str], others: set[str]) -> None:
    """Where no node is in both of the first two columns, look for a reading in which some are."""
    if not ones.isdisjoint(others):
        return
    first = sample[0]
    if _is_bracketed(first) or _has_two_separators(sample):
        raise source.error(
            first.line,
            f"{first.shown} has brackets or several kinds of separator; part all fields alike, "
            "and put names that hold a separator in double quotes",
        )
    thirds = {row.fields[2] if row.width > 2 else "" for row in sample}
    if len(others) == 1 and all(name[:1].isalpha() for name in others | thirds):
        doubt = f"column 2 may hold the type of each link, as in SIF; {NAME_THE_COLUMNS}"
        if len(thirds) > len(ones) or ones & thirds:
            raise source.error(first.line, doubt)
        source.note(first.line, doubt)
    if len(sample) < 3:
        return
    pairs = {tuple(row.fields[:2]) for row in sample}
    repeats = len(pairs) < len(sample) and first.width > 2
    if ones <= _RECORD_TYPES and (len(ones) > 1 or repeats) and all(map(is_number, others)):
        raise source.error(
            first.line, "each line starts with the type of a record; keep only the ends of links"
        )
    has_values = all(map(FRACTION.fullmatch, others)) and not any(map(FRACTION.fullmatch, ones))
    if has_values and len({row.fields[0] for row in sample}) == len(sample):
        raise source.error(
            first.line,
            f"{first.shown} looks like a node and its values, not like a link; "
            f"if it is one, {NAME_THE_COLUMNS}",
        )
    _check_third_column(source, sample)
    if len(ones) == len(others) == len(pairs) > 2:
        source.note(first.line, "no two links share a node, so this may be a table of nodes")


def _is_bracketed(row: Row) -> bool:
    """Whether brackets enclose the ends, as in `(1, 2)`, which Python prints."""
    one, rest = row.fields[0], "".join(row.fields[1:])
    return any(one[0] == start and end not in one and end in rest for start, end in ("()", "[]"))


def _has_two_separators(sample: list[Row]) -> bool:
    """Whether one field holds an end and a weight, or both ends, as in `a,b 0.5`."""
    rows = []
    for row in sample:
        one, other = (_ANY_SEPARATOR.split(end) for end in row.fields[:2])
        rows.append(one + other)
        if (len(one) > 1) == (len(other) > 1) or not all(map(is_number, rows[-1][2:])):
            return False
    return len(rows) > 1 and shared_share(rows) >= 0.5


def _check_third_column(source: Source, sample: list[Row]) -> None:
    """Check whether the third column holds an end.

    The ends may follow an id or a time, or stand on both sides of the type of link.
    """
    rows = [row.fields[:2] + extra_fields(row) for row in sample]
    columns = [{fields[at] for fields in rows if len(fields) > at} for at in range(3)]
    for at in (0, 1):
        common = columns[at] & columns[2]
        if not common or shared_share(rows, at, 2) < 0.5:
            continue
        doubt = f"columns {at + 1} and 3 have names in common, and columns 1 and 2 have none"
        if not all(map(is_number, common)):
            raise source.error(sample[0].line, f"{doubt}; {NAME_THE_COLUMNS}")
        longest = max(map(len, columns[at] | columns[2]))
        is_other_kind = all(len(name) > longest or not is_number(name) for name in columns[1 - at])
        is_close = len(common) > 2 and 2 * len(common) > max(len(columns[at]), len(columns[2]))
        if len(common) > 1 and (is_other_kind or is_close):
            source.note(
                sample[0].line, f"{doubt}; if the first two are not the ends, {NAME_THE_COLUMNS}"
            )
            return
