"""A latency table in long form: two sites and their round trip on each line."""

from overlay.model.files.latency.cells import Square, is_name
from overlay.model.files.link_list.opening import heads_ends
from overlay.model.files.source import Source
from overlay.model.files.table import Row


def lists_pairs(header: Row | None, rows: list[Row]) -> bool:
    """Whether each row is two sites and their round trip."""
    if any(row.width not in (2, 3) or not all(row.fields[:2]) for row in rows):
        return False
    ones, others = ({row.fields[at] for row in rows} for at in (0, 1))
    are_named = any(map(is_name, others)) and all(is_name(site) or site == "NA" for site in others)
    if are_named or (header and header.width == 3 and heads_ends(header)):
        return True
    is_square = len(rows) == 3 or (header is not None and len(ones) == len(rows))
    return len(rows) > 2 and not is_square and all(map(str.isdecimal, ones | others))


def square_of_pairs(source: Source, header: Row | None, rows: list[Row]) -> Square:
    """The square matrix of a list of pairs.

    Sites are in the order in which they first occur, or in that of their numbers.
    """
    if (
        header
        and header.width > 1
        and {*header.fields[:2]} <= {site for row in rows for site in row.fields[:2]}
    ):
        rows = [header, *rows]  # a pair whose round trip is missing, or is no number
    lines: dict[str, int] = {}
    cells: dict[tuple[str, str], str] = {}
    for line, (one, other, *rest) in rows:
        if cells.setdefault((one, other), "".join(rest)) != "".join(rest):
            raise source.error(
                line, f"gives a second round trip from {one[:40]!r} to {other[:40]!r}; keep one"
            )
        lines.setdefault(one, line)
        lines.setdefault(other, line)
    names = list(lines)
    if all(map(str.isdecimal, names)):
        names.sort(key=lambda name: (len(name), name))
    if 3 * len(cells) < len(names) * (len(names) - 1):
        raise source.error(
            None,
            f"as a list of pairs, it has {len(cells):,} round trips among {len(names):,} sites; "
            "give one for each pair, or a square table",
        )
    square = [Row(lines[one], [cells.get((one, other), "") for other in names]) for one in names]
    return Square(square, names, rows[0].line)
