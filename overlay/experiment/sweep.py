"""One scenario over several seeds and settings, with a confidence interval for each figure."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import inf, prod, sqrt
from pathlib import Path
from statistics import fmean, stdev
from typing import Any, NamedTuple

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
        return ", ".join(f"{name} = {value}" for name, value in self.settings.items()) or "all runs"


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


def tabulate_sweep(results: Sequence[tuple[Trial, Summary]]) -> list[SweepRow]:
    """A row for each combination of settings, over its seeds."""
    groups: dict[Path, list[tuple[Trial, Summary]]] = {}
    for trial, summary in results:
        groups.setdefault(trial.folder.parent, []).append((trial, summary))
    rows = []
    for group in groups.values():
        summaries = [summary for _, summary in group]
        samples = {n: [v for s in summaries if (v := s.figure(n)) is not None] for n in FIGURES}
        figures = {n: _within_range(n, estimate(values)) for n, values in samples.items() if values}
        passed, sought = sum(s.ok for s in summaries), summaries[0].lookups_of
        rows.append(SweepRow(group[0][0].settings, len(group), passed, figures, sought))
    return rows


def _within_range(figure: str, estimate: Estimate) -> Estimate:
    """The estimate with its interval clipped: no figure is negative, and no ratio above 1."""
    mean, low, high = estimate
    if low is None or high is None:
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
