"""A latency table made square: without its names, and with its rows in the columns' order."""

from itertools import takewhile

from overlay.model.files.latency.cells import Square, cell_rows, is_name, is_value
from overlay.model.files.latency.header import header_and_body
from overlay.model.files.latency.names import columns_among, matching_rows
from overlay.model.files.latency.pairs import lists_pairs, square_of_pairs
from overlay.model.files.link_list.data_frames import counts_rows
from overlay.model.files.link_list.opening import heads_ends
from overlay.model.files.source import Source
from overlay.model.files.table import Row

LEAST_SHARE_KEPT = 0.9
"""A table may lose a tenth of its sites for lack of measurements, and is otherwise refused."""


def square_of(source: Source) -> Square:
    rows, by_spaces = cell_rows(source)
    header, body = header_and_body(source, rows, by_spaces)
    if header and heads_ends(header) and not header.fields[0] and counts_rows(body):
        header, *body = (Row(line, cells[1:]) for line, cells in (header, *body))
    if lists_pairs(header, body):
        return square_of_pairs(source, header, body)
    if not _names_rows(header, body):
        if header:
            _note_if_title(source, header, len(body))
        return Square(_of_width(source, body, len(body)), None, body[0].line)
    names, cells = _without_names(body, with_numbers=by_spaces)
    columns = _columns(source, header, names, by_spaces) if header else None
    if header and columns:
        return _in_order(source, header, columns, names, _of_width(source, cells, len(columns)))
    # Only a header can show that a number belongs to a name.
    names, cells = _without_names(body, with_numbers=False)
    return Square(_of_width(source, cells, len(cells)), names, body[0].line)


def _names_rows(header: Row | None, body: list[Row]) -> bool:
    """Whether each row starts with a name.

    A number is one if the header has it too, or if an empty diagonal starts beside it.
    """
    firsts = [row.filled[0] for row in body]
    columns = header.filled[-len(body) :] if header else []
    has_room = any(len(row.filled) > len(body) or "" in row.fields[1 : row.width] for row in body)
    is_headed = header is not None and len(header.filled) > len(body)
    if columns == firsts or (sorted(columns) == sorted(firsts) and (has_room or is_headed)):
        return True
    diagonal = [row.fields[at + 1 : at + 2] for at, row in enumerate(body) if row.fields[0]]
    if len(body) > 1 and diagonal == [[""]] * len(body):
        return True
    if all(len(row.filled) > len(body) for row in body):
        is_numbered = columns[:1] == ["V1"] and counts_rows(body)  # as R writes it
        if is_numbered or set(firsts) == {"NA"}:
            return True
    return sum(map(is_name, firsts)) > sum(map(is_value, firsts))


def _note_if_title(source: Source, header: Row, sites: int) -> None:
    if len(header.filled) - sites not in (0, 1):
        source.note(header.line, f"skipped {header.shown} as a title")


def _without_names(rows: list[Row], *, with_numbers: bool) -> tuple[list[str], list[Row]]:
    """The rows' names, and the rows without them.

    A name takes one cell, and more if the row has more than one for each site.
    """
    names, rest = [], []
    for line, cells in rows:
        start = next(at for at, cell in enumerate(cells) if cell)
        spare = cells[start + 1 : max(0, len(cells) - len(rows))]
        end = start + 1 + len(spare if with_numbers else list(takewhile(is_name, spare)))
        names.append(" ".join(cells[start:end]))
        rest.append(Row(line, cells[end:]))
    return names, rest


def _columns(source: Source, header: Row, names: list[str], by_spaces: bool) -> list[str] | None:
    """The names of the columns, or None if the header has none in common with the rows."""
    cells = header.filled
    last = cells[-len(names) :]
    if last == names or (len(last) == len(names) and None not in matching_rows(last, names)):
        return last
    if by_spaces and (any(" " in name for name in names) or len(set(names)) < len(names)):
        if sorted(columns := columns_among(cells, names)) == sorted(names):
            return columns
        if any(name in " ".join(cells) for name in names):
            raise source.error(
                header.line,
                "cannot tell where these names end and the round trips begin; "
                "part the cells by tabs or commas, or write 0 in the empty ones",
            )
    found = matching_rows(cells, names)
    if 2 * sum(place is not None for place in found) > len(names):
        has_corner = found[0] is None and header.fields[0] and len(cells) > 1
        return cells[1:] if has_corner and (len(cells) > len(names) or not by_spaces) else cells
    _note_if_title(source, header, len(names))
    return None


def _of_width(source: Source, rows: list[Row], width: int) -> list[Row]:
    """The rows with exactly so many cells. Empty ones count only where there are too few others."""
    fitted = []
    for row in rows:
        cells = row.filled
        if len(cells) != width:
            cells = row.fields[: max(width, row.width)]
        # An editor trims the tab before an empty last cell of the diagonal.
        if row is rows[-1] and len(cells) == width - 1 and rows[0].fields[:1] == [""]:
            cells = [*cells, ""]
        if len(cells) != width:
            raise source.error(
                row.line,
                f"a matrix of {len(rows)} rows needs {width} round trips in each, "
                f"and this row has {len(cells)}",
            )
        fitted.append(Row(row.line, cells))
    return fitted


def _in_order(
    source: Source, header: Row, columns: list[str], names: list[str], rows: list[Row]
) -> Square:
    """The rows in the order of the columns, for the sites that have both."""
    found = list(range(len(names))) if columns == names else matching_rows(columns, names)
    kept = {column: row for column, row in enumerate(found) if row is not None}
    strays = [name for column, name in enumerate(columns) if column not in kept]
    strays += (names[row] for row in sorted(set(range(len(names))).difference(found)))
    listed = ", ".join(repr(name[:40]) for name in strays[:6]) + ", …" * (len(strays) > 6)
    if len(columns) == len(names) and all(column == row for column, row in kept.items()):
        if strays:
            source.note(header.line, f"matched by their places, since their names differ: {listed}")
        return Square(rows, names, rows[0].line)
    if len(kept) < LEAST_SHARE_KEPT * max(len(columns), len(names)):
        raise source.error(
            header.line, f"each site needs a row and a column, but these have only one: {listed}"
        )
    if strays:
        source.note(header.line, f"left out sites that have only a row or only a column: {listed}")
    if list(kept.values()) != sorted(kept.values()):
        source.note(header.line, "put the rows in the order of these columns")
    return Square(
        [Row(rows[row].line, [rows[row].fields[at] for at in kept]) for row in kept.values()],
        [names[row] for row in kept.values()],
        rows[0].line,
    )
