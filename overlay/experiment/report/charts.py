"""What a chart shows. `svg` draws it."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from hashlib import sha256
from typing import Literal, NamedTuple

import numpy as np

from overlay.experiment.saved import SavedRun
from overlay.model.arrays import Floats

_MOST_POINTS = 400
DISTRIBUTIONS = {
    "hops": ("Hops", "hops of a lookup", "delivered lookups"),
    "latency": ("Latency", "time of a lookup (ms)", "delivered lookups"),
    "load": ("Load by peer", "requests relayed for callers (per s)", "peers"),
    "workload": ("Workload by peer", "sent for callers (B/s)", "peers"),
    "upkeep": ("Upkeep by peer", "sent for upkeep (B/s)", "peers"),
}
"""The title of each, what is distributed, and over what."""


class Point(NamedTuple):
    x: float
    y: float | None
    low: float | None = None
    high: float | None = None


@dataclass(frozen=True, slots=True)
class Chart:
    name: str
    """That of its files."""
    kind: Literal["lines", "steps", "intervals"]
    """For intervals, each series is one point, whose `y` is drawn along the horizontal axis."""
    title: str
    x_label: str
    y_label: str
    caption: str
    series: dict[str, list[Point]]
    marks: Sequence[float] = ()
    """Times of events."""
    most: float | None = None
    """Where the axis of its values ends, if they have a bound."""

    def numbers(self) -> tuple[list[str], Iterable[Sequence[object]]]:
        """The header and the rows of its CSV file."""
        rows = [(name, *point) for name, points in self.series.items() for point in points]
        if self.kind == "intervals":
            return ["arm", "seeds", self.x_label, "low", "high"], rows
        has_band = any(row[3] is not None for row in rows)
        header = ["series", self.x_label, self.y_label, *["low", "high"] * has_band]
        return header, (row[: len(header)] for row in rows)


def file_name(figure: str) -> str:
    """A name that any file system takes, also for a metric that differs only in its case."""
    plain = re.sub(r"[^a-z0-9_.]+", "-", figure.lower())
    return plain if plain == figure else f"{plain}-{sha256(figure.encode()).hexdigest()[:6]}"


class Distribution(NamedTuple):
    values: Floats
    shares: Floats
    """In percent: of the samples that are at most each value."""

    def share_at(self, values: Floats) -> Floats:
        return np.concatenate([[0.0], self.shares])[self.values.searchsorted(values, "right")]


def thinned(count: int) -> list[int]:
    """The places to keep of so many, with the first and the last."""
    return sorted({*np.linspace(0, count - 1, min(count, _MOST_POINTS)).round().astype(int)})


def distributions(run: SavedRun) -> dict[str, Distribution]:
    """Those of `DISTRIBUTIONS` that the run has anything to show of."""
    samples: dict[str, list[float]] = {name: [] for name in DISTRIBUTIONS}
    for call in run.rows("calls.csv"):
        if call["kind"] == "lookup" and call["outcome"] == "ok":
            samples["hops"].append(float(call["hops"]))
            samples["latency"].append(round(1000 * float(call["latency_s"]), 3))
    columns = {"load": "relayed", "workload": "workload_bytes", "upkeep": "upkeep_bytes"}
    for peer in run.rows("peers.csv"):
        for name, column in columns.items():
            samples[name].append(float(peer[column]) / (run.provenance.duration_s or 1.0))
    found = {}
    for name, each in samples.items():
        if any(each):
            values, counts = np.unique(each, return_counts=True)
            kept = thinned(len(values))
            found[name] = Distribution(values[kept], 100 * counts.cumsum()[kept] / len(each))
    return found


def distribution_chart(name: str, caption: str, series: dict[str, list[Point]]) -> Chart:
    title, quantity, population = DISTRIBUTIONS[name]
    y_label = f"{population} with at most this (%)"
    return Chart(f"{name}_cdf", "steps", title, quantity, y_label, caption, series, most=100)
