"""Writes the kinds of file that results consist of."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

import msgspec

from overlay.experiment.folder import CHARTS
from overlay.experiment.report.charts import Chart
from overlay.experiment.report.svg import svg_of


def write_json(path: Path, value: object) -> None:
    path.write_bytes(msgspec.json.format(msgspec.json.encode(value)) + b"\n")


def write_text(path: Path, text: str | Iterable[str]) -> None:
    with path.open("w", encoding="utf-8", errors="backslashreplace") as file:
        file.writelines([text] if isinstance(text, str) else text)


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file:
        writer = csv.writer(file)
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)


def write_charts(folder: Path, charts: Iterable[Chart]) -> None:
    """Each as a picture that stands alone, with its numbers beside it."""
    for chart in charts:
        (folder / CHARTS).mkdir(exist_ok=True)
        write_text(folder / CHARTS / f"{chart.name}.svg", svg_of(chart) + "\n")
        write_csv(folder / CHARTS / f"{chart.name}.csv", *chart.numbers())


def _cell(value: object) -> object:
    """A value as it goes into a CSV file.

    An apostrophe keeps a spreadsheet from taking text for a formula.
    """
    if isinstance(value, tuple):
        return " ".join(value)
    if isinstance(value, str):
        is_formula = value[:1] in ("\t", "\r") or value.lstrip()[:1] in ("=", "+", "-", "@")
        return f"'{value}" if is_formula else value
    if isinstance(value, float) and 0 < abs(value) < 1e-3:  # such as a user's metric
        return float(f"{value:.6g}")
    return round(value, 6) if isinstance(value, float) else value
