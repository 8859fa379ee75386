"""One scenario over several seeds and settings, with a confidence interval for each figure."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import inf, prod, sqrt
from pathlib import Path
from statistics import fmean, stdev
from typing import Any, NamedTuple

from overlay.experiment.metrics import figures_of, parts_of
from overlay.experiment.scenario import Scenario
from overlay.experiment.scenario_file import varied, with_seed
from overlay.experiment.summary import FIGURES, Summary, is_share
from overlay.experiment.toml_table import ScenarioError

_MOST_RUNS = 10_000
_T_95 = (12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262)
"""Student's t for a two-sided 95% interval, from one degree of freedom up."""


@dataclass(frozen=True, slots=True)
class Trial:
    settings: Mapping[str, Any]
    """The swept values, apart from the seed."""
    scenario: Scenario
    folder: Path
    """Within the sweep's own."""


class Estimate(NamedTuple):
    mean: float
    low: float | None
    high: float | None
    """The 95% confidence interval of the mean. One seed gives none."""


@dataclass(frozen=True, slots=True)
class SweepRow:
    settings: Mapping[str, Any]
    runs: int
    runs_ok: int
    figures: dict[str, Estimate]
    lookups_of: str = "keys"

    @property
    def label(self) -> str:
        return _label(self.settings)


class ArmRun(NamedTuple):
    folder: Path
    """Within the sweep's own."""
    summary: Summary


class Arm(NamedTuple):
    """One combination of settings, and its runs that are done."""

    settings: Mapping[str, Any]
    runs: dict[int, ArmRun]
    """By their seeds."""

    @property
    def label(self) -> str:
        return _label(self.settings)

    @property
    def figures(self) -> list[str]:
        metrics = {name for run in self.runs.values() for name in run.summary.metrics}
        return [*FIGURES, *figures_of(sorted(metrics))]


def _label(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in settings.items()) or "all runs"


def plan_sweep(base: Scenario, sweep: Mapping[str, Sequence[Any]]) -> list[Trial]:
    """Every combination, each of them checked. Raises `ScenarioError`."""
    names, seeds = [name for name in sweep if name != "seed"], sweep.get("seed", [base.seed])
    if prod(len(sweep[name]) for name in names) * len(seeds) > _MOST_RUNS:
        raise ScenarioError(f"{base.path}: sweep: it would take over {_MOST_RUNS:,} runs")
    if any(name.partition(".")[0] == "sweep" for name in names):
        raise ScenarioError(f"{base.path}: sweep: it cannot vary itself")
    if len(set(map(repr, seeds))) < len(seeds):
        raise ScenarioError(f"{base.path}: sweep.seed: a seed is listed twice")
    trials = []
    for number, values in enumerate(product(*(sweep[name] for name in names)), 1):
        settings = dict(zip(names, values, strict=True))
        words = re.sub(r"[^\w.]+", "-", "-".join(map(str, values)), flags=re.ASCII)[:60].strip("-")
        arm = varied(base, settings | {"seed": seeds[0]})
        for seed in seeds:
            scenario = with_seed(arm, seed)
            folder = Path(f"{number}-{words}" if names else "", f"seed-{seed}")
            trials.append(Trial(settings, scenario, folder))
    return trials


def tabulate(arms: Sequence[Arm]) -> list[SweepRow]:
    """A row for each arm, over its seeds."""
    names, rows = _figures_of(arms), []
    for arm in arms:
        summaries = [run.summary for run in arm.runs.values()]
        samples = {n: [v for s in summaries if (v := s.tabulated(n)) is not None] for n in names}
        figures = {n: _within_range(n, estimate(values)) for n, values in samples.items() if values}
        rows.append(_row(arm, summaries, figures))
    return rows


def differences(arms: Sequence[Arm]) -> list[SweepRow]:
    """Each later arm minus the first, over the seeds that both have.

    Arms share their ids, churn and calls. So most of what varies from seed to seed cancels.
    """
    names, first, rows = _figures_of(arms), arms[0].runs, []
    for arm in arms[1:]:
        pairs = [(run.summary, first[s].summary) for s, run in arm.runs.items() if s in first]
        figures = {}
        for name in names:
            values = ((ours.tabulated(name), theirs.tabulated(name)) for ours, theirs in pairs)
            if gaps := [a - b for a, b in values if a is not None and b is not None]:
                figures[name] = estimate(gaps)
        if pairs:
            rows.append(_row(arm, [ours for ours, _ in pairs], figures))
    return rows


def _figures_of(arms: Sequence[Arm]) -> list[str]:
    return list(dict.fromkeys(name for arm in arms for name in arm.figures))


def _row(arm: Arm, summaries: list[Summary], figures: dict[str, Estimate]) -> SweepRow:
    passed = sum(summary.ok for summary in summaries)
    return SweepRow(arm.settings, len(summaries), passed, figures, summaries[0].lookups_of)


def _within_range(figure: str, estimate: Estimate) -> Estimate:
    """The estimate with its interval clipped: no figure of ours is negative, no ratio above 1."""
    mean, low, high = estimate
    if low is None or high is None or parts_of(figure):
        return estimate
    return Estimate(mean, max(0.0, low), min(1.0 if is_share(figure) else inf, high))


def estimate(values: Sequence[float]) -> Estimate:
    mean, freedom = fmean(values), len(values) - 1
    if not freedom:
        return Estimate(mean, None, None)
    # Beyond the table, the first terms of the quantile's series are right to three digits.
    t = _T_95[freedom - 1] if freedom <= len(_T_95) else 1.96 + 2.372 / freedom + 3.1 / freedom**2
    margin = t * stdev(values) / sqrt(len(values))
    return Estimate(mean, mean - margin, mean + margin)
