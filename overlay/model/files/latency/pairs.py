"""A latency table in long form: two sites and their round trip on each line."""

from itertools import combinations

from overlay.model.files.latency.cells import Square, is_name
from overlay.model.files.link_list.data_frames import counts_rows
from overlay.model.files.link_list.opening import heads_ends
from overlay.model.files.source import Source
from overlay.model.files.table import Row, number_in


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


def check_not_pairs(source: Source, square: Square) -> None:
    """Refuse a few pairs of numbered sites that form a square by chance.

    They name each pair of their sites, and as a square have one that is no nearer to itself than
    to another.
    """
    rows = square.rows
    if len(rows) not in (3, 4) or any(map(is_name, square.names or ())):
        return
    times = [[number_in(cell) or 0 for cell in row.fields] for row in rows]
    if all(row[at] < min(row[:at] + row[at + 1 :]) for at, row in enumerate(times)):
        return
    if len(rows) == 4 and not counts_rows(rows):
        return
    ends = [tuple(row.fields[-3:-1]) for row in rows]
    for pairs in (ends, ends[1:]) if rows[0].fields == ["0", "1", "2"] else (ends,):
        sites = {site for pair in pairs for site in pair}
        is_whole = all(pair in pairs or pair[::-1] in pairs for pair in combinations(sites, 2))
        if is_whole and len(set(pairs)) == len(pairs) and all(map(str.isdecimal, sites)):
            raise source.error(
                square.first_line,
                "each line may be a pair of sites and their round trip, or a row of a square; "
                "head pairs from, to and ms, or name the sites of a square by words",
            )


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
