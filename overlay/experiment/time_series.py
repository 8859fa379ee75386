"""A run, step by step. A call counts in the step in which it was sent."""

from bisect import bisect_right
from math import ceil
from statistics import fmean
from typing import NamedTuple

from overlay.experiment.metrics import PREFIX
from overlay.experiment.recording import ABANDONED, Call
from overlay.experiment.run import Run
from overlay.experiment.summary import mean_hops, percentiles, success_ratio


class Step(NamedTuple):
    time_s: float
    """When it begins."""
    peers: int
    mean_links: float | None
    most_links: int | None
    lookups: int
    success_ratio: float | None
    mean_hops: float | None
    latency_p50_s: float | None
    latency_p99_s: float | None
    puts: int
    put_success_ratio: float | None
    gets: int
    get_success_ratio: float | None


def metric_series(run: Run) -> dict[str, list[float | None]]:
    """The columns of the apps' metrics. A record from outside the run is in the nearest step."""
    width_s = run.scenario.step_s
    count = ceil(run.scenario.duration_s / width_s)
    values = {name: [list[float]() for _ in range(count)] for name in run.summary.metrics}
    for time_s, _, name, value in run.recording.samples:
        values[name][min(count - 1, max(0, int((time_s + 1e-6) / width_s)))].append(value)
    columns: dict[str, list[float | None]] = {}
    for name, steps in values.items():
        columns[f"{PREFIX}{name}.count"] = [len(each) for each in steps]
        columns[f"{PREFIX}{name}.mean"] = [fmean(each) if each else None for each in steps]
    return columns


def time_series(run: Run) -> list[Step]:
    width_s, censuses = run.scenario.step_s, run.recording.censuses
    count = ceil(run.scenario.duration_s / width_s)
    calls: list[dict[str, list[Call]]] = [
        {"lookup": [], "put": [], "get": []} for _ in range(count)
    ]
    for call in run.recording.calls:
        if call.outcome != ABANDONED and call.kind in calls[0]:
            calls[min(count - 1, int((call.time_s + 1e-6) / width_s))][call.kind].append(call)
    steps = []
    for number, by_kind in enumerate(calls):
        time_s, (lookups, puts, gets) = number * width_s, by_kind.values()
        census = censuses[bisect_right(censuses, time_s, key=lambda each: each.time_s) - 1]
        latency = percentiles(lookups)
        steps.append(
            Step(
                time_s,
                census.peers,
                census.mean_links,
                census.most_links,
                lookups=len(lookups),
                success_ratio=success_ratio(lookups),
                mean_hops=mean_hops(lookups),
                latency_p50_s=latency.p50,
                latency_p99_s=latency.p99,
                puts=len(puts),
                put_success_ratio=success_ratio(puts),
                gets=len(gets),
                get_success_ratio=success_ratio(gets),
            )
        )
    return steps
