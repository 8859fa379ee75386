"""What experiments measure, and how it is set against what the paper states."""

import operator
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean, stdev
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from overlay.lab.plan import Plan
from overlay.model.arrays import Floats

if TYPE_CHECKING:
    from overlay.lab.drawing import Sheet

Relation = Literal["=", "≈", ">", "<", "≤", "close to"]
_TESTS = {"=": operator.eq, ">": operator.gt, "<": operator.lt, "≤": operator.le}


class Value(NamedTuple):
    """One number: a `quantity` (a panel's y axis), for one `series` (a curve), at `x`."""

    quantity: str
    series: str
    x: float
    y: float


class Curve(NamedTuple):
    x: Floats
    mean: Floats
    low: Floats
    high: Floats


class Measurements:
    """One experiment's values, each with its seed."""

    def __init__(self, rows: Iterable[tuple[int, Value]]) -> None:
        self.rows = list(rows)
        self._curves: dict[tuple[str, str], dict[float, list[float]]] = {}
        for _, (quantity, series, x, y) in self.rows:
            self._curves.setdefault((quantity, series), defaultdict(list))[x].append(y)

    def series(self, quantity: str) -> list[str]:
        return [series for named, series in self._curves if named == quantity]

    def at(self, quantity: str, series: str, x: float = 0) -> list[float]:
        """Each seed's value at one point."""
        return self._curves.get((quantity, series), {}).get(x, [])

    def per_seed(self, quantity: str, summary: Callable[[list[float]], float]) -> list[float]:
        """For each seed, a summary of a quantity over all its series and points."""
        by_seed = defaultdict(list)
        for seed, value in self.rows:
            if value.quantity == quantity:
                by_seed[seed].append(value.y)
        return [summary(values) for values in by_seed.values()]

    def curve(self, quantity: str, series: str) -> Curve:
        """The mean and the range over seeds."""
        points = sorted(self._curves.get((quantity, series), {}).items())
        rows = [(x, fmean(ys), min(ys), max(ys)) for x, ys in points]
        return Curve(*np.array(rows, dtype=np.float64).reshape(-1, 4).T)


@dataclass(frozen=True, slots=True)
class Claim:
    """A statement of the paper, and our value for each seed.

    No tolerance enters a verdict. A bound is tested on every seed; a figure ("≈") is compared
    with the range of our seeds. Where the paper says "close to", only the gap is given.
    """

    what: str
    relation: Relation
    paper: float
    ours: list[float]
    is_judged: bool = True
    """False for a run that is smaller than the paper's, whose values cannot be compared."""

    @property
    def stated(self) -> str:
        return f"{'' if self.relation in '=≈' else self.relation + ' '}{self.paper:.5g}"

    @property
    def measured(self) -> str:
        if not self.ours:
            return "none"
        digits = 5 if 0.99 < fmean(self.ours) < 1.01 else 4
        spread = f" ± {stdev(self.ours):.2g}" if len(set(self.ours)) > 1 else ""
        return f"{fmean(self.ours):.{digits}g}{spread}"

    @property
    def agrees(self) -> bool | None:
        """Whether our values bear the claim out. None when there is nothing to judge by."""
        if self.relation == "close to" or not self.is_judged:
            return None
        if self.relation == "≈":
            return min(self.ours) <= self.paper <= max(self.ours) if len(self.ours) > 1 else None
        return self._holding == len(self.ours) if self.ours else None

    @property
    def verdict(self) -> str:
        if not self.ours:
            return "not measured"
        if not self.is_judged:
            return "not judged at this size"
        if self.relation in _TESTS:
            return f"holds for {self._holding} of {len(self.ours)} seeds"
        gap = f"{fmean(self.ours) / self.paper - 1:+.2%}"
        if self.agrees is None:
            return f"ours {gap}"
        return f"{'within' if self.agrees else 'outside'} our range, mean {gap}"

    @property
    def _holding(self) -> int:
        return sum(_TESTS[self.relation](value, self.paper) for value in self.ours)


@dataclass(frozen=True, slots=True, kw_only=True)
class Experiment:
    name: str
    title: str
    method: str
    """How it is run, and where that fills a gap in the paper."""
    runs: Callable[[Plan], int]
    measure: Callable[[Plan, int], Iterator[Value]]
    """One run, from a seed. It happens in a worker process."""
    draw: Callable[[Plan, "Sheet"], None]
    claims: Callable[[Plan, Measurements], Iterable[Claim]] = lambda *_: ()
    size: Callable[[Plan], str] = lambda plan: f"{plan.nodes:,} nodes"
    """For the figure's caption."""
    is_random: bool = True

    def caption(self, plan: Plan) -> str:
        runs, first = self.runs(plan), plan.first_seed
        seeds = f"Means over {runs} seeds, {first} to {first + runs - 1}"
        if runs == 1:
            seeds = f"Seed {first}" if self.is_random else "Computed, so there are no seeds"
        return f"{self.size(plan)}. {seeds}."


@dataclass(frozen=True, slots=True)
class Section:
    """One experiment's outcome."""

    experiment: Experiment
    measurements: Measurements
    claims: list[Claim]


@dataclass(frozen=True, slots=True)
class Reproduction:
    plan: Plan
    sections: list[Section]
    report: Path
    seconds: float

    def summary(self) -> dict[str, object]:
        """The plan and every claim, ready for JSON."""
        sizes = ("nodes", "pairs", "failed_links", "seeds", "graphs", "first_seed")
        return {
            "report": str(self.report),
            "seconds": round(self.seconds, 1),
            "plan": {size: getattr(self.plan, size) for size in sizes},
            "claims": [
                {
                    "experiment": section.experiment.name,
                    "claim": claim.what,
                    "relation": claim.relation,
                    "paper": claim.paper,
                    "mean": fmean(claim.ours) if claim.ours else None,
                    "agrees": claim.agrees,
                    "verdict": claim.verdict,
                    "by_seed": claim.ours,
                }
                for section in self.sections
                for claim in section.claims
            ],
        }


def values(quantity: str, series: str, xs: Iterable[float], ys: Iterable[float]) -> Iterator[Value]:
    """A whole curve. NaNs, such as the mean of an empty bin, are left out."""
    for x, y in zip(xs, ys, strict=True):
        if np.isfinite(y):
            yield Value(quantity, series, float(x), float(y))
