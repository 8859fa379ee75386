"""The headline figures, and how each is written for a reader."""

from collections.abc import Callable
from math import isclose

from overlay.experiment.metrics import parts_of
from overlay.experiment.summary import is_duration, is_share
from overlay.experiment.sweep import Estimate

HEADLINES = {
    "success_ratio": "delivered",
    "latency_s.p50": "median lookup",
    "latency_s.p99": "99th percentile",
    "mean_hops": "mean hops",
    "mean_stretch": "stretch",
    "mean_messages": "messages a lookup",
    "busiest_share": "busiest peer",
    "mean_links": "links a peer",
    "upkeep_bytes_per_peer_s": "upkeep a peer",
    "workload_bytes_per_peer_s": "workload a peer",
    "lost_writes": "lost writes",
    "stale_reads": "stale reads",
    "stale_reads_in_partitions": "stale in partitions",
    "double_winners": "double winners",
    "watch_faults": "faults of watches",
    "delivery_ratio": "messages delivered",
    "delivery_latency_s.p50": "median delivery",
}
ROUNDS_NOTE = (
    "a hop of an iterative lookup is one round of queries, which costs a round trip; "
    "any other hop is one relay, which the request and its reply each cross once"
)
_SHOWN_WITH = {
    "mean_messages": "mean_rounds",
    "workload_bytes_per_peer_s": "workload_bytes_per_peer_s",
    "lost_writes": "puts",
    "stale_reads": "puts",
    "double_winners": "races",
    "watch_faults": "races",
    "stale_reads_in_partitions": "stale_reads_in_partitions",
}


def headlines(measure: Callable[[str], float | None]) -> list[str]:
    """Those that have something to say, given each figure's value."""
    measured = [name for name in HEADLINES if measure(name) is not None]
    return [name for name in measured if name not in _SHOWN_WITH or measure(_SHOWN_WITH[name])]


def title_of(figure: str) -> str:
    return " ".join(reversed(parts)) if (parts := parts_of(figure)) else HEADLINES[figure]


def axis_label(figure: str) -> str:
    unit = scale_of(figure)[1].strip()
    return f"{title_of(figure)} ({unit})" if unit else title_of(figure)


def scale_of(figure: str) -> tuple[float, str]:
    """The factor that gives the unit in which it is shown, and that unit."""
    if is_share(figure):
        return 100.0, "%"
    if figure.endswith("bytes_per_peer_s"):
        return 1.0, " B/s"
    return (1000.0, " ms") if is_duration(figure) else (1.0, "")


def shown(figure: str, value: float | None) -> str:
    factor, unit = scale_of(figure)
    return "–" if value is None else f"{_digits(value * factor, unit)}{unit}"


def shown_estimate(figure: str, estimate: Estimate | None) -> str:
    if estimate is None or estimate.high is None:
        return shown(figure, estimate.mean if estimate else None)
    factor, unit = scale_of(figure)
    mean, low, high = (value * factor for value in estimate if value is not None)
    if not isclose(mean - low, high - mean, abs_tol=1e-9):  # cut off at the end of its range
        return f"{_digits(mean, unit)}{unit} ({_digits(low, unit)} to {_digits(high, unit)})"
    return f"{_digits(mean, unit)} ± {_digits(high - mean, '', 2)}{unit}"


def shown_difference(figure: str, estimate: Estimate) -> str:
    factor, unit = scale_of(figure)
    mean = ("+" * (estimate.mean > 0)) + _digits(estimate.mean * factor, "")
    margin = (
        ""
        if estimate.high is None
        else f" ± {_digits((estimate.high - estimate.mean) * factor, '', 2)}"
    )
    return f"{mean}{margin}{' points' if unit == '%' else unit}"


def _digits(number: float, unit: str, significant: int = 3) -> str:
    if unit == "%":
        return f"{min(number, 99.99) if number < 100 else number:.4g}"
    return (
        f"{number:,.0f}"
        if abs(number) >= 10 ** (significant - 1)
        else f"{round(number, 9):.{significant}g}"
    )
