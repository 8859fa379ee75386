"""The cells of a latency table: a number with an optional unit, a gap, or a name."""

import re
from copy import copy
from typing import NamedTuple

from overlay.model.files.source import Source
from overlay.model.files.table import Row, Table, usual_separator

MS_IN = {"ms": 1.0, "msec": 1.0, "s": 1e3, "sec": 1e3, "us": 1e-3, "µs": 1e-3, "μs": 1e-3}
VALUE = re.compile(
    r"(?P<number>[-+−]?(?:\d{1,3}(?:,\d{3})+\.\d++|\d++[.,]?\d*+|[.,]\d++)(?:e[-+]?\d++)?)"
    rf"\s*+(?P<unit>{'|'.join(MS_IN)})?",
    re.IGNORECASE,
)
_GAPS = {"", "-", "--", "–", "—", "x", "?", "na", "n/a", "nan", "null", "none"}
_COMMENT = re.compile(r"(?:^|(?<=\s))(?:#(?!N/A)|%|```).*", re.MULTILINE)
_SAMPLED_NUMBER = re.compile(r"(?<![\w-])(?:\d++|x\b)")
"""In the sample of a `Table`, x stands for a quoted cell."""
_DECORATION = "\"'*` \xa0"


class Square(NamedTuple):
    rows: list[Row]
    """One cell for each site, in the order of the rows."""
    names: list[str] | None
    first_line: int
    """That of the file's first round trip."""


def is_value(cell: str) -> bool:
    return VALUE.fullmatch(cell) is not None


def is_gap(cell: str) -> bool:
    return cell.lower().removeprefix("#") in _GAPS


def is_name(cell: str) -> bool:
    return not (is_gap(cell) or is_value(cell))


def cell_rows(source: Source) -> tuple[list[Row], bool]:
    """The rows, without Markdown's emphasis, and whether white space is what parts their cells."""
    bare = copy(source)
    if re.search("[#%`]", source.text):
        bare.text = _COMMENT.sub("", source.text)
    table = Table(bare, _separator)
    rows = [
        Row(line, [cell.strip(_DECORATION) for cell in cells])
        for line, cells in table.rows(keep_empty=True)
    ]
    if table.separator is None and re.search(r"\d\s+[mµμu]?s", bare.text, re.IGNORECASE):
        rows = [Row(line, _with_units_joined(cells)) for line, cells in rows]
    return [row for row in rows if row.width], table.separator is None


def _separator(sample: list[str]) -> str | None:
    """The separator of the cells.

    Titles and captions may outnumber the rows, so only lines with numbers count.
    """
    lines = [line.replace("'", "") for line in sample if _SAMPLED_NUMBER.search(line)]
    lines.sort(key=lambda line: len(_SAMPLED_NUMBER.findall(line, 0, 1000)))
    return usual_separator(lines) or usual_separator(lines[len(lines) // 2 :])


def _with_units_joined(cells: list[str]) -> list[str]:
    joined: list[str] = []
    for cell in cells:
        if joined and cell.lower() in MS_IN and is_value(joined[-1] + cell):
            joined[-1] += cell
        else:
            joined.append(cell)
    return joined
