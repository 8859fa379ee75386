"""The figures of what the apps have recorded."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from math import fsum

from msgspec import Struct

from overlay.experiment.recording import Sample

PREFIX = "metrics."


class Metric(Struct, frozen=True):
    count: int
    sum: float
    mean: float
    p50: float
    p99: float


def summarise_metrics(samples: Iterable[Sample]) -> dict[str, Metric]:
    values: defaultdict[str, list[float]] = defaultdict(list)
    for sample in samples:
        values[sample.name].append(sample.value)
    return {name: _metric(sorted(values[name])) for name in sorted(values)}


def at_share(ordered: Sequence[float], share: float) -> float:
    return ordered[min(len(ordered) - 1, int(share * len(ordered)))]


def figures_of(names: Iterable[str]) -> list[str]:
    return [f"{PREFIX}{name}.{part}" for name in names for part in Metric.__struct_fields__]


def parts_of(figure: str) -> tuple[str, str] | None:
    """The metric and the statistic that a figure names, if it is a metric's."""
    name, _, statistic = figure.removeprefix(PREFIX).rpartition(".")
    is_one = figure.startswith(PREFIX) and name and statistic in Metric.__struct_fields__
    return (name, statistic) if is_one else None


def _metric(ordered: list[float]) -> Metric:
    total = fsum(ordered)
    middle, high = at_share(ordered, 0.5), at_share(ordered, 0.99)
    return Metric(len(ordered), total, total / len(ordered), middle, high)
