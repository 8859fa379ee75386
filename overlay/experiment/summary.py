"""The figures of a run, and whether they meet the scenario's expectations."""

from collections import Counter
from collections.abc import Iterable, Sequence
from math import inf
from statistics import fmean
from typing import Any, Literal, get_args

from msgspec import Struct
from msgspec.structs import replace

from overlay.core.records import Mode
from overlay.experiment.metrics import Metric, at_share, parts_of, summarise_metrics
from overlay.experiment.recording import ABANDONED, OK, Call, Recording
from overlay.experiment.scenario import Scenario


class Percentiles(Struct, frozen=True):
    """Seconds, of the calls that succeeded. None if none did."""

    p50: float | None = None
    p90: float | None = None
    p99: float | None = None
    max: float | None = None


class Verdict(Struct, frozen=True):
    figure: str
    expected: str
    value: float | None
    met: bool


class Summary(Struct, frozen=True, kw_only=True):
    ok: bool
    """Whether every expectation is met, no user's code has failed, and no peer died unasked."""
    backend: str
    seed: int
    peers: int
    lookups: int
    delivered: int
    success_ratio: float | None
    mean_hops: float | None
    latency_s: Percentiles
    puts: int
    puts_ok: int
    put_latency_s: Percentiles
    gets: int
    gets_ok: int
    get_latency_s: Percentiles
    races: int
    races_ok: int
    race_latency_s: Percentiles
    discovers: int
    discovers_ok: int
    discover_latency_s: Percentiles
    publishes: int
    publishes_ok: int
    publish_latency_s: Percentiles
    deliveries: int
    delivery_ratio: float | None
    delivery_latency_s: Percentiles
    double_winners: int
    watch_faults: int
    lost_writes: int
    stale_reads: int
    stale_reads_in_partitions: int
    unreadable_keys: int
    mean_links: float | None
    abandoned: int
    most_lateness_s: float
    failures: dict[str, int]
    apps: dict[str, Any]
    app_errors: dict[str, str]
    expectations: list[Verdict]
    deaths: dict[str, str] = {}
    notes: list[str] = []
    undecided: int = 0
    lookups_of: Literal["keys", "peers"] = "keys"
    """What the lookups sought. Where keys have no owners, they are routes to peers."""
    busiest_share: float | None = None
    mean_stretch: float | None = None
    hops_by_mode: dict[str, float] = {}
    mean_rounds: float | None = None
    mean_messages: float | None = None
    upkeep_bytes_per_peer_s: float | None = None
    workload_bytes_per_peer_s: float | None = None
    routing_errors: dict[str, str] = {}
    metrics: dict[str, Metric] = {}

    def calls(self) -> list[tuple[str, int, int, Percentiles]]:
        """For each kind that was sent: its name, how many, how many succeeded, and their times."""
        kinds = (
            ("lookups", self.lookups, self.delivered, self.latency_s),
            ("puts", self.puts, self.puts_ok, self.put_latency_s),
            ("gets", self.gets, self.gets_ok, self.get_latency_s),
            ("races", self.races, self.races_ok, self.race_latency_s),
            ("discovers", self.discovers, self.discovers_ok, self.discover_latency_s),
            ("publishes", self.publishes, self.publishes_ok, self.publish_latency_s),
        )
        return [(name, sent, good, times) for name, sent, good, times in kinds if sent]

    def tabulated(self, name: str) -> float | None:
        """As `figure`, for a sweep: there a run that never recorded a metric has 0 of it."""
        value, parts = self.figure(name), parts_of(name)
        return 0.0 if value is None and parts and parts[1] in ("count", "sum") else value

    def figure(self, name: str) -> float | None:
        """The figure with one of the names in `FIGURES`, or that of a metric."""
        if parts := parts_of(name):
            metric = self.metrics.get(parts[0])
            return None if metric is None else float(getattr(metric, parts[1]))
        value: Any = self
        for part in name.split("."):
            if isinstance(value, dict):
                return float(value.get(part, 0)) if self.delivered else None
            value = getattr(value, part)
        return None if value is None else float(value)


FIGURES = (
    *("peers", "lookups", "delivered", "success_ratio", "mean_hops", "mean_links"),
    *("puts", "puts_ok", "gets", "gets_ok", "abandoned", "most_lateness_s"),
    *("lost_writes", "stale_reads", "stale_reads_in_partitions", "unreadable_keys"),
    *(
        f"{kind}latency_s.{rank}"
        for kind in ("", "put_", "get_", "race_", "discover_", "publish_", "delivery_")
        for rank in Percentiles.__struct_fields__
    ),
    *("races", "races_ok", "discovers", "discovers_ok", "publishes", "publishes_ok"),
    *("deliveries", "delivery_ratio", "double_winners", "watch_faults", "undecided"),
    *("busiest_share", "mean_stretch", "mean_rounds", "mean_messages"),
    *("upkeep_bytes_per_peer_s", "workload_bytes_per_peer_s"),
    *(f"hops_by_mode.{mode}" for mode in get_args(Mode) if mode != "origin"),
)
_FROM_THE_CHECKER = ("lost_writes", "stale_reads", "stale_reads_in_partitions", "double_winners")
_DOUBLE_WINNERS = ("double winner", "effective loser")


def is_duration(figure: str) -> bool:
    name, statistic = parts_of(figure) or (figure.split(".")[0], "")
    if statistic == "count":
        return False
    return name.endswith("_s") and not name.endswith("_per_peer_s")


def is_share(figure: str) -> bool:
    return figure.endswith(("ratio", "share"))


def summarise(scenario: Scenario, recording: Recording) -> Summary:
    counted = [call for call in recording.calls if call.outcome != ABANDONED]
    lookups, puts, gets, races, discovers, publishes = (
        [call for call in counted if call.kind == kind]
        for kind in ("lookup", "put", "get", "race", "discover", "publish")
    )
    deliveries = [
        d for each in recording.deliveries.values() for d in each if d.number in recording.published
    ]
    due = len(recording.published) * len(recording.deliveries)
    anomalies, topology = _anomalies(scenario, recording), scenario.abilities
    delivered, loads = succeeded(lookups), recording.loads.values()
    modes = Counter(mode for call in delivered for mode in call.modes)
    forwarded = [] if topology.is_iterative else delivered
    relayed = Counter(i for c in forwarded for i in set(c.path) - {c.origin, c.answered_by})

    def rate(total: int) -> float | None:
        return total / recording.peer_seconds if recording.peer_seconds else None

    summary = Summary(
        ok=True,
        backend=scenario.backend,
        seed=scenario.seed,
        peers=recording.peers_alive,
        lookups=len(lookups),
        delivered=len(delivered),
        success_ratio=success_ratio(lookups),
        mean_hops=mean_hops(lookups),
        latency_s=percentiles(lookups),
        puts=len(puts),
        puts_ok=len(succeeded(puts)),
        put_latency_s=percentiles(puts),
        gets=len(gets),
        gets_ok=len(succeeded(gets)),
        get_latency_s=percentiles(gets),
        races=len(races),
        races_ok=len(succeeded(races)),
        race_latency_s=percentiles(races),
        discovers=len(discovers),
        discovers_ok=len(succeeded(discovers)),
        discover_latency_s=percentiles(discovers),
        publishes=len(publishes),
        publishes_ok=len(succeeded(publishes)),
        publish_latency_s=percentiles(publishes),
        deliveries=len(deliveries),
        delivery_ratio=len(deliveries) / due if due else None,
        delivery_latency_s=_percentiles(
            d.arrived_at - recording.published[d.number] for d in deliveries
        ),
        double_winners=anomalies["double winner"],
        watch_faults=len(recording.coordination.watch_findings()),
        lost_writes=anomalies["lost write"],
        stale_reads=anomalies["stale read"],
        stale_reads_in_partitions=anomalies["excused"],
        unreadable_keys=recording.unreadable_keys,
        mean_links=recording.censuses[-1].mean_links,
        abandoned=len(recording.calls) - len(counted),
        most_lateness_s=round(recording.most_lateness_s, 6),
        failures=dict(Counter(call.outcome for call in counted if call.outcome != OK)),
        apps={peer_id: status.result for peer_id, status in recording.apps.items()},
        app_errors={i: s.error for i, s in recording.apps.items() if s.error}
        | recording.app_errors,
        expectations=[],
        deaths=recording.deaths,
        notes=list(scenario.notes),
        undecided=anomalies["undecided"],
        lookups_of="keys" if topology.has_keys else "peers",
        busiest_share=max(relayed.values(), default=0) / len(forwarded) if forwarded else None,
        mean_stretch=_mean(call.stretch for call in delivered),
        hops_by_mode={mode: count / len(delivered) for mode, count in sorted(modes.items())},
        mean_rounds=mean_hops(lookups) if topology.is_iterative else None,
        mean_messages=_mean(call.messages for call in delivered),
        upkeep_bytes_per_peer_s=rate(sum(load.upkeep_bytes for load in loads)),
        workload_bytes_per_peer_s=rate(sum(load.workload_bytes for load in loads)),
        routing_errors=recording.routing_errors,
        metrics=summarise_metrics(recording.samples),
    )
    verdicts = []
    for each in scenario.expectations:
        is_unknown = summary.undecided and each.figure in _FROM_THE_CHECKER
        value = None if is_unknown else summary.figure(each.figure)
        verdicts.append(Verdict(each.figure, each.text, value, each.is_met_by(value)))
    has_failed = summary.app_errors or summary.routing_errors or summary.deaths
    ok = all(verdict.met for verdict in verdicts) and not has_failed
    return replace(summary, ok=ok, expectations=verdicts)


def succeeded(calls: Sequence[Call]) -> list[Call]:
    return [call for call in calls if call.outcome == OK]


def success_ratio(calls: Sequence[Call]) -> float | None:
    return len(succeeded(calls)) / len(calls) if calls else None


def mean_hops(lookups: Sequence[Call]) -> float | None:
    return _mean(call.hops or 0 for call in succeeded(lookups))


def _mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return fmean(known) if known else None


def percentiles(calls: Sequence[Call]) -> Percentiles:
    return _percentiles(call.latency_s or 0.0 for call in succeeded(calls))


def _percentiles(times_s: Iterable[float]) -> Percentiles:
    times = sorted(round(time_s, 6) for time_s in times_s)
    return Percentiles(*(at_share(times, share) for share in (0.5, 0.9, 0.99, 1.0) if times))


def _anomalies(scenario: Scenario, recording: Recording) -> Counter[str]:
    """How many of the checker's violations fall under each figure.

    A read is excused once the network has been cut and a peer has gone on without a majority.
    """
    cut_s = min((began_s for began_s, _ in recording.partitions), default=inf)
    excused_from_s = inf if scenario.on_partition == "wait" else max(cut_s, recording.gave_up_s)
    found = Counter[str]()
    for each in (*recording.history.violations(), *recording.coordination.history().violations()):
        if each.anomaly in _DOUBLE_WINNERS:
            found["double winner"] += 1
        elif each.time_s >= excused_from_s:
            found["excused"] += 1
        elif each.anomaly in ("lost write", "undecided"):
            found[each.anomaly] += 1
        else:
            found["stale read"] += 1
    return found
