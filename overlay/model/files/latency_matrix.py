"""A table of round trips among sites, as a square matrix in milliseconds."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from overlay.core.conditions import MAX_DELAY_S
from overlay.model.arrays import Floats
from overlay.model.files.latency.cells import MS_IN, VALUE, Square, is_gap
from overlay.model.files.latency.layout import LEAST_SHARE_KEPT, square_of
from overlay.model.files.latency.pairs import check_not_pairs
from overlay.model.files.node_link import is_json
from overlay.model.files.source import MapError, ReadOptions, Source
from overlay.model.files.xml_document import is_xml

_MAX_MS = 2000 * MAX_DELAY_S
_LIKELY_MEDIAN_MS = (1, 5000)
_STATED_UNITS = {
    "ms": r"(?i)(?<![^\W_])(?:ms|msecs?|milliseconds?)\b",
    "s": r"(?i)(?<!\w)[(\[](?:s|secs?|seconds)[)\]]|\bin seconds\b|(?:rtt|latency)_s\b",
    "us": r"[(\[](?:us|(?i:[µμ]s|usecs?|microseconds))[)\]]|(?i:\bin microseconds\b)|rtt_us\b",
}
_PLAIN_ROW = re.compile(r"(?:\d{1,5}+(?:\.\d++)?+\0)++")
"""Cells that are in range and need no conversion, each ended by a character that no file has."""
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}(?!\d)")


def read_latency_matrix(
    path: Path, notify: Callable[[str], None] = lambda _: None
) -> dict[int, tuple[float, ...]]:
    """The rows, by number, in the order of the columns.

    Whatever is inferred, filled in or left out is told to `notify`. Raises `MapError`.
    """
    source = Source(path, ReadOptions(notify, encoding_remedy="save it as UTF-8"))
    if is_json(source) or is_xml(source):
        kind = "JSON" if is_json(source) else "HTML or XML"
        raise source.error(None, f"is {kind}, which is not supported; save the table as CSV")
    square = square_of(source)
    check_not_pairs(source, square)
    unit = _stated_unit(source, square)
    matrix = _without_gaps(source, square, _round_trips_ms(source, square, unit or "ms"))
    if unit is None and not re.search(r"s\b", "".join(square.rows[0].fields), re.IGNORECASE):
        _note_unlikely_unit(source, matrix)
    _note_unlikely_order(source, matrix)
    return dict(enumerate(map(tuple, matrix.tolist())))


def _stated_unit(source: Source, square: Square) -> str | None:
    """The unit that a title, a comment or the header gives."""
    above = "\n".join(source.text.split("\n", square.first_line - 1)[:-1])
    for unit, pattern in _STATED_UNITS.items():
        if stated := re.search(pattern, above):
            if unit != "ms":
                source.note(None, f"converted the round trips to ms, as it says {stated[0]!r}")
            return unit
    return None


def _round_trips_ms(source: Source, square: Square, unit: str) -> Floats:
    """The matrix in milliseconds, with NaN for each gap."""
    comma = "" if _groups_thousands(source, square) else "."
    matrix = np.empty((len(square.rows),) * 2)
    for at, (line, cells) in enumerate(square.rows):
        if unit == "ms" and _PLAIN_ROW.fullmatch("\0".join(cells) + "\0"):
            matrix[at] = list(map(float, cells))
        else:
            matrix[at] = [_round_trip_ms(source, line, cell, unit, comma) for cell in cells]
    return matrix


def _round_trip_ms(source: Source, line: int, cell: str, unit: str, comma: str) -> float:
    if found := VALUE.fullmatch(cell):
        number, own_unit = found.groups()
        number = number.replace(",", "" if "." in number else comma).replace("−", "-")
        if 0 <= (value := float(number) * MS_IN[(own_unit or unit).casefold()]) <= _MAX_MS:
            return value
    if not is_gap(cell):
        raise _no_round_trip(source, line, cell)
    return np.nan


def _no_round_trip(source: Source, line: int, cell: str) -> MapError:
    return source.error(line, f"{cell[:40]!r} is not a round trip from 0 to {_MAX_MS:g} ms")


def _groups_thousands(source: Source, square: Square) -> bool:
    """Whether a comma in a cell parts thousands. Only decimal points elsewhere show that."""
    rows = [row for row in square.rows if "," in "".join(row.fields)]
    with_comma = [(line, cell) for line, cells in rows for cell in cells if "," in cell]
    if not with_comma or not all(_THOUSANDS.match(cell) for _, cell in with_comma):
        return False
    if any("." in cell for _, cells in square.rows for cell in cells):
        return True
    if any(cell.isdecimal() and cell != "0" for _, cells in square.rows for cell in cells):
        line, cell = with_comma[0]
        source.note(
            line, f"read {cell[:40]!r} with a decimal comma; remove any that part thousands"
        )
    return False


def _without_gaps(source: Source, square: Square, matrix: Floats) -> Floats:
    """The matrix with its gaps filled.

    A gap is 0 on the diagonal, and elsewhere the round trip in the other direction.
    """
    own = np.isnan(matrix.diagonal())
    if own.any() and not (square.names or own.all()):
        at = int(own.argmax())
        raise _no_round_trip(source, square.rows[at].line, square.rows[at].fields[at])
    np.fill_diagonal(matrix, np.nan_to_num(matrix.diagonal()))
    gaps = np.isnan(matrix)
    if not gaps.any():
        return matrix
    names = [repr(name[:40]) for name in square.names or ()]
    names = names or [f"site {number}" for number in range(1, len(matrix) + 1)]
    unknown = gaps & gaps.T
    kept = 2 * unknown.sum(axis=1) <= len(matrix)
    if not square.names or kept.mean() < LEAST_SHARE_KEPT:
        kept[:] = True
    among_kept = np.outer(kept, kept)
    if (unknown & among_kept).any():
        one, other = np.argwhere(unknown & among_kept)[0]
        raise source.error(
            square.rows[one].line,
            f"there is no round trip between {names[one]} and {names[other]}, in either direction; "
            "fill it in, or remove one of the two sites",
        )
    if not kept.all():
        left_out = ", ".join(names[at] for at in np.flatnonzero(~kept))
        source.note(None, f"left out sites that lack most of their round trips: {left_out}")
    if len(filled := np.argwhere(gaps & among_kept)):
        source.note(
            square.rows[filled[0, 0]].line,
            f"took missing round trips from the other direction: {len(filled):,} in all",
        )
    whole: Floats = np.where(gaps, matrix.T, matrix)[np.ix_(kept, kept)]
    return whole


def _note_unlikely_unit(source: Source, matrix: Floats) -> None:
    between = matrix[(matrix > 0) & ~np.eye(len(matrix), dtype=bool)]
    least, most = _LIKELY_MEDIAN_MS
    if len(between) and not least <= (median := float(np.median(between))) <= most:
        unit = "seconds" if median < least else "microseconds"
        source.note(
            None,
            f"read as milliseconds, but a median round trip of {median:g} suggests {unit}; "
            f"state the unit in a first line, '# in {unit}' or '# in ms'",
        )


def _note_unlikely_order(source: Source, matrix: Floats) -> None:
    """Note rows that seem to be in another order than the columns.

    A site is nearest to itself, so zeros that are beside the diagonal show rows out of order.
    """
    if 2 * np.count_nonzero((matrix.min(axis=1) == 0) & (matrix.diagonal() > 0)) >= len(matrix):
        source.note(
            None,
            "the zeros are not on the diagonal, so the rows may be in another order than the "
            "columns; give both the same names",
        )
