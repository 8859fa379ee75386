"""A square table of round trips in milliseconds, one row and one column for each site."""

import re
from collections.abc import Callable
from pathlib import Path

from overlay.core.conditions import MAX_DELAY_S
from overlay.model.files.source import ReadOptions, Source

_MAX_MS = 2000 * MAX_DELAY_S


def read_latency_matrix(
    path: Path, notify: Callable[[str], None] = lambda _: None
) -> dict[int, tuple[float, ...]]:
    """The rows, by number. Titles, and the names of columns and rows, are left out.

    Raises `MapError`.
    """
    source = Source(path, ReadOptions(notify, encoding_remedy="save it as UTF-8"))
    rows: list[tuple[int, list[str]]] = []
    for number, text in enumerate(source.text.split("\n"), 1):
        fields = _fields(re.sub(r"(^|\s)([#%]|```).*", "", text))
        if any(map(_is_number, fields[1:] or fields)) or (rows and fields):
            rows.append((number, fields))
        elif fields:
            source.note(number, "skipped as a title")
    if not rows:
        raise source.error(None, "holds no numbers")
    named = not any(_is_number(fields[0]) for _, fields in rows)
    if len(rows) > 1 and rows[0][1] == [fields[0] for _, fields in rows[1:]]:
        named, rows = True, rows[1:]  # the sites are numbered, as pandas writes them
    for number, fields in rows:
        if len(fields) - named != len(rows):
            raise source.error(
                number,
                f"a matrix of {len(rows)} rows needs {len(rows)} round trips in each, "
                f"and this row has {len(fields) - named}",
            )
    return {
        place: tuple(_round_trip_ms(source, number, field) for field in fields[named:])
        for place, (number, fields) in enumerate(rows)
    }


def _fields(line: str) -> list[str]:
    """Where something else parts the fields, a comma between digits is a decimal one."""
    line = line.strip(" \t,;|\xa0")
    if re.search(r"[;|\t]", line) or not re.search(r",\s|^[^ ]*$|[^\d],|,[^\d]", line):
        fields = re.split(r"\s*[;|\t]\s*" if re.search(r"[;|\t]", line) else r"\s+", line)
        fields = [field.replace(",", ".") for field in fields]
    else:
        fields = re.split(r"\s*,\s*" if "," in line else r"\s+", line)
    return [field.strip("\"' ") for field in fields] if line else []


def _is_number(field: str) -> bool:
    return re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", field) is not None


def _round_trip_ms(source: Source, line: int, field: str) -> float:
    if not (_is_number(field) and 0 <= float(field) <= _MAX_MS):
        raise source.error(line, f"{field[:40]!r} is not a round trip from 0 to {_MAX_MS:g} ms")
    return float(field)
