"""The counts that open many lists: `n m`, `m n`, `n n m`, or n and m on lines of their own."""

from collections.abc import Collection
from itertools import pairwise

from overlay.model.files.link_list.data_frames import are_scattered
from overlay.model.files.placed import Link
from overlay.model.files.table import Row, Table, count_in

_TELLING_SIZE = 8
"""So many links are not in order, or all unlike the first, by chance."""


def lone_counts(rows: list[Row]) -> list[Row]:
    """The first row or two, if each is one number and links follow."""
    for size in (1, 2):
        if len(rows) > size and rows[size].width > 1:
            return rows[:size] if all(len(_counts(row)) == 1 for row in rows[:size]) else []
    return []


def check_lone_counts(table: Table, rows: list[Row], links: list[Link]) -> None:
    nodes = _nodes(links)
    counts = [_counts(row)[0] for row in rows]
    fits = [(_counts_nodes(count, nodes), _counts_links(count, links)) for count in counts]
    if not (any(fits[0]) if len(rows) == 1 else _either_way(*fits)):
        raise table.source.error(
            rows[0].line,
            f"a link needs two nodes, but the line is {rows[0].shown}; as a count, it does not "
            f"match the {len(nodes):,} nodes and {len(links):,} links that follow",
        )
    table.source.note(rows[0].line, "skipped " + " and ".join(map(str, counts)) + " as a count")


def is_count_line(
    table: Table, row: Row, links: list[Link], names: Collection[str], *, stands_out: bool
) -> bool:
    """Whether the first row holds counts, and is no link. `links` are those below it.

    `stands_out` says that none of them has as many fields. Where either reading fits, the row is a
    link, with a note.
    """
    counts = _counts(row)
    if len(counts) not in (2, 3) or not links:
        return False
    # girgs leaves a blank line below its counts, and none between its links.
    is_set_apart = not table.lines[row.line].strip() and (
        len(links) == 1 or links[1].line == links[0].line + 1
    )
    as_girgs = counts[1:] == [len(links)] and is_set_apart
    if names:
        return _counts_names(table, row, links, names, as_girgs=as_girgs)
    readings = [(counts[0], counts[-1])] + [(counts[1], counts[0])] * (len(counts) == 2)
    if len(counts) == 3 and counts[0] != counts[1] and not stands_out:
        return False
    nodes = _nodes(links)
    if as_girgs and counts[0] >= len(nodes):
        return _skipped(table, row)
    for n, m in readings:
        if not _counts_nodes(n, nodes):
            continue
        matches = m == len(links) or (n == len(nodes) and _counts_links(m, links))
        if matches and _is_no_link(row, n, nodes, links, stands_out):
            return _skipped(table, row)
        is_beyond = m > n + 1 and str(m) not in nodes  # as in a file that was cut short
        if matches or (is_beyond and (n == len(nodes) or len(links) >= _TELLING_SIZE)):
            _note_doubt(table, row, links)
            break
    return False


def _counts_names(
    table: Table, row: Row, links: list[Link], names: Collection[str], *, as_girgs: bool
) -> bool:
    """Whether a row counts the known nodes and their links.

    Where the nodes are known, counts that name no two of them cannot be a link.
    """
    nodes, *_, announced = _counts(row)
    if nodes != len(names):
        return False
    matches = _counts_links(announced, links)
    if not all(end in names for end in row.fields[:2]):
        if not matches and row.width == 2 and row.fields[0] not in names:
            raise table.source.error(
                row.line, f"announces {announced} links, but {len(links)} follow"
            )
        return matches
    if matches and not as_girgs and row.fields[0] != row.fields[1]:
        _note_doubt(table, row, links)
    return as_girgs and _skipped(table, row)


def _skipped(table: Table, row: Row) -> bool:
    table.source.note(row.line, f"skipped {row.shown} as the counts of nodes and links")
    return True


def _note_doubt(table: Table, row: Row, links: list[Link]) -> None:
    table.source.note(
        row.line,
        f"read {row.shown} as a link, though it may count the nodes and the links, of which "
        f"{len(links):,} follow; if it does, start it with #",
    )


def _is_no_link(row: Row, count: int, nodes: set[str], links: list[Link], stands_out: bool) -> bool:
    """Whether a row that matches the counts would be out of place among the links."""
    one, other = row.fields[:2]
    if one == other:
        return True
    if not all(map(str.isdecimal, nodes)):
        return len(links) > 1 and not any(map(str.isdecimal, nodes))
    if len(row.fields) > 2:
        return False
    is_exact = count == len(nodes) and len(links) > 2
    if stands_out and (is_exact or len(links) >= _TELLING_SIZE):
        return True
    all_ascend = is_exact and all((len(u), u) < (len(v), v) for _, u, v in links)
    if (all_ascend or len(links) >= _TELLING_SIZE) and _breaks_order(row, links):
        return True
    largest = max(count_in(node) or 0 for node in nodes)
    is_apart = count == len(nodes) and one not in nodes and other not in nodes
    in_gaps = max(int(one), int(other)) < largest and not are_scattered(nodes)
    is_apart &= not in_gaps or nodes.isdisjoint(("0", "1"))
    return (is_apart and len(links) > 2) or max(int(one), int(other)) > max(largest, count) + 1


def _breaks_order(row: Row, links: list[Link]) -> bool:
    """Whether the links are sorted by one of their ends, and the row would not be."""
    columns = ([link.one for link in links], [link.other for link in links])
    for own, column in zip(row.fields, columns, strict=False):
        ends = [count_in(end) or 0 for end in column]
        if int(own) > ends[-1] > ends[0] and all(a <= b for a, b in pairwise(ends)):
            return True
    return False


def _either_way(first: tuple[bool, bool], second: tuple[bool, bool]) -> bool:
    return (first[0] and second[1]) or (first[1] and second[0])


def _counts(row: Row) -> list[int]:
    """The row's counts, or none unless every field is one."""
    counts = [count_in(field) for field in row.fields[: row.width]]
    return [] if None in counts else [count for count in counts if count is not None]


def _nodes(links: list[Link]) -> set[str]:
    return {link.one for link in links} | {link.other for link in links}


def _counts_nodes(count: int, nodes: set[str]) -> bool:
    """Whether this may be the number of nodes.

    Numbered nodes that have no link may be counted too.
    """
    if count <= len(nodes):
        return count == len(nodes)
    return all((number := count_in(node)) is not None and number <= count for node in nodes)


def _counts_links(count: int, links: list[Link]) -> bool:
    """Whether this may be the number of links.

    A link that is listed in both directions may be counted once.
    """
    if 2 * count != len(links):
        return count == len(links)
    return len({frozenset(link.ends) for link in links}) == count
