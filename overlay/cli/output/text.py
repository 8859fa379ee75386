"""Printing. Results go to stdout, and remarks and progress to stderr.

Everything passes through `escape`, so no key, file name or remote error can steer the terminal.
"""

import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import click

json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")


class Absent(click.ClickException):
    """Nothing was found. Its exit status lets a script tell that from a failure."""

    exit_code = 3


def escape(text: str | bytes) -> str:
    """One line of printable text: control characters and undecodable bytes become escapes."""
    if isinstance(text, bytes):
        text = text.decode(errors="backslashreplace")
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "es" if noun.endswith("s") else "s")


def say(line: str = "") -> None:
    """Print one line of the result."""
    print(escape(line), flush=True)


def note(line: str) -> None:
    """Print one line that is not part of the result."""
    print(escape(line), file=sys.stderr, flush=True)


def print_json(value: object, indent: int | None = 2) -> None:
    """Print builtins, dataclasses and msgspec structs as JSON."""
    import msgspec

    # Through msgspec first: it writes NaN as null, where `json` would write invalid JSON.
    print(json.dumps(json.loads(msgspec.json.encode(value)), indent=indent), flush=True)


def print_result(as_json: bool, value: object, line: str, indent: int | None = 2) -> None:
    """Print a result that is one line in words, or else `value` as JSON."""
    if as_json:
        print_json(value, indent)
    else:
        say(line)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print aligned columns. A column of numbers, formatted or not, is aligned to the right."""
    import tabulate

    tabulate.MIN_PADDING = 0  # or a column is two wider than its header
    cells = [[escape(str(cell)) for cell in row] for row in rows]
    columns = zip(header, *cells, strict=True)
    sides = ["right" if all(map(_is_number, column[1:])) else "left" for column in columns]
    options: dict[str, Any] = {"colalign": sides, "disable_numparse": True} if cells else {}
    for line in tabulate.tabulate(cells, header, "plain", **options).split("\n"):
        say(line)


def print_facts(facts: Iterable[tuple[str, object]]) -> None:
    """Print labels and values in two columns."""
    pairs = list(facts)
    width = max((len(label) for label, _ in pairs), default=0)
    for label, value in pairs:
        say(f"{label:<{width}}  {value}")


def as_facts(fields: Mapping[str, object], digits: int) -> list[tuple[str, object]]:
    """Turn the fields of a JSON object into labels, and values of so many digits."""
    return [
        (key.replace("_", " "), f"{value:.{digits}g}" if isinstance(value, float) else value)
        for key, value in fields.items()
    ]


def write_bytes(data: bytes) -> None:
    """Print a payload: exactly as it is to a pipe or a file, escaped to a terminal."""
    if sys.stdout.isatty():
        for line in data.removesuffix(b"\n").split(b"\n"):
            say(escape(line))
    else:
        sys.stdout.flush()
        sys.stdout.buffer.write(data)
        sys.stdout.buffer.flush()


def _is_number(cell: str) -> bool:
    return not cell.strip("0123456789.,%+-")
