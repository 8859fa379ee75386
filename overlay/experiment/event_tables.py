"""Reads the `[[events]]` of a scenario file, and the keys that `[links]` and `shape` share."""

from functools import partial
from typing import Any, Literal

from overlay.core.conditions import Conditions
from overlay.core.errors import InvalidInput
from overlay.core.units import parse_bandwidth, parse_delay, parse_duration, parse_share
from overlay.experiment.inputs import InputFiles
from overlay.experiment.scenario import MOST_SIMULATED_PEERS, Amount, Event
from overlay.experiment.sessions import SessionLaw
from overlay.experiment.toml_table import ScenarioError, Table, number_up_to, text
from overlay.model.files.churn_trace import Session

ACTIONS = (
    *("add", "kill", "leave", "restart", "freeze", "thaw"),
    *("partition", "heal", "shape", "churn", "cut"),
)
_CONDITIONS = {
    "delay": ("delay_s", parse_delay),
    "jitter": ("jitter_s", parse_delay),
    "loss": ("loss", parse_share),
    "bandwidth": ("bandwidth_bps", parse_bandwidth),
    "peer_bandwidth": ("peer_bandwidth_bps", parse_bandwidth),
}
LINK_KEYS = (*_CONDITIONS, "latency_matrix")
_LAWS: dict[Literal["weibull", "pareto"], float] = {"weibull": 0.05, "pareto": 1.0}
"""With the shape that each must be above."""
_CHOICES = ("random", "hubs")
_HALF = Amount(0.5, True)


def positive_duration(value: object) -> float:
    if not (seconds := parse_duration(value)):
        raise InvalidInput("it must be above 0")
    return seconds


def read_links(
    table: Table, files: InputFiles
) -> tuple[dict[str, float], dict[int, tuple[float, ...]] | None]:
    """The fields of `Conditions` that the table sets, and its matrix."""

    def checked(key: str, value: object) -> float:
        field, parse = _CONDITIONS[key]
        Conditions(**{field: (number := parse(value))})
        return number

    given = [key for key in _CONDITIONS if key in table.values]
    changes = {_CONDITIONS[key][0]: table.require(key, partial(checked, key)) for key in given}
    return changes, table.get("latency_matrix", lambda name: files.matrix(text(name)), None)


def read_events(values: object, duration_s: float, files: InputFiles) -> tuple[Event, ...]:
    """The file's events, in order of time."""
    if not isinstance(values, list):
        raise ScenarioError("events: begin each event with a line [[events]]")
    tables = [Table(f"events.{n}", each, ("at", *ACTIONS)) for n, each in enumerate(values, 1)]
    events = [(_event(each, n, duration_s, files), each) for n, each in enumerate(tables, 1)]
    events.sort(key=lambda pair: pair[0].at_s)
    is_partitioned, churn_ends_s = False, 0.0
    for event, table in events:
        if is_partitioned and event.action in ("add", "restart", "churn", "partition"):
            raise table.error(event.action, "this cannot happen during a partition; heal it first")
        if event.action == "partition" and event.at_s < churn_ends_s:
            raise table.error("partition", "this cannot happen during churn")
        is_partitioned = event.action == "partition" or (is_partitioned and event.action != "heal")
        churn_ends_s = max(churn_ends_s, event.at_s + event.duration_s)
    return tuple(event for event, _ in events)


def _event(table: Table, number: int, duration_s: float, files: InputFiles) -> Event:
    at_s = table.require("at", parse_duration)
    if at_s > duration_s:
        raise table.error("at", f"this is after the end of the run, at {duration_s:g} s")
    actions = [key for key in table.values if key != "at"]
    if len(actions) != 1:
        raise table.error("at", f"an event needs exactly one of {', '.join(ACTIONS)} beside it")
    (action,) = actions
    event = partial(Event, at_s=at_s, action=action, number=number)
    if action == "churn":
        churn = table.table(action, ("lifetime", "duration", *_LAWS, "trace"))
        lasts_s = min(duration_s - at_s, churn.get("duration", positive_duration, duration_s))
        if "trace" in churn.values:
            return event(trace=_trace(churn, lasts_s, files), duration_s=lasts_s)
        lifetime_s = churn.require("lifetime", positive_duration)
        return event(lifetime_s=lifetime_s, law=_law(churn, lifetime_s), duration_s=lasts_s)
    if action == "shape":
        shape = table.table(action, (*LINK_KEYS, *_CHOICES))
        (changes, round_trips_ms), (amount, hubs) = read_links(shape, files), _choice(shape)
        if round_trips_ms and amount:
            raise shape.error("latency_matrix", "a matrix is for all peers, so choose none")
        if not (changes or round_trips_ms):
            raise table.error(action, f"it needs at least one of {', '.join(LINK_KEYS)}")
        return event(amount=amount, hubs=hubs, changes=changes, round_trips_ms=round_trips_ms)
    if action == "cut":
        return event(amount=table.require(action, amount_of))
    amount, hubs = _peers(table, action)
    if amount is None and action in ("add", "kill", "leave", "freeze"):
        raise table.error(action, 'say how many peers, as in 3 or "20%"')
    if amount is not None and action == "heal":
        raise table.error(action, "expected true")
    return event(amount=amount or (_HALF if action == "partition" else None), hubs=hubs)


def _trace(churn: Table, lasts_s: float, files: InputFiles) -> list[Session]:
    for key in churn.values.keys() & {"lifetime", *_LAWS}:
        raise churn.error(key, "a trace has its own sessions, so leave this out")
    sessions = churn.require("trace", lambda name: files.trace(text(name)))
    if (first := sessions[0]).joins_s >= lasts_s > 0:
        raise churn.error(
            "trace",
            f"its first session, on line {first.line}, begins at {first.joins_s:g} s, and the "
            f"churn lasts {lasts_s:g} s; its times must count from the event",
        )
    return sessions


def _law(churn: Table, lifetime_s: float) -> SessionLaw | None:
    if all(name in churn.values for name in _LAWS):
        raise churn.error("pareto", "give either weibull or pareto, not both")
    for name, least in _LAWS.items():
        if (shape := churn.get(name, number_up_to(100), None)) is not None:
            if shape <= least:
                why = ", or the sessions have no mean" * (name == "pareto")
                raise churn.error(name, f"the shape must be above {least:g}{why}")
            return SessionLaw(name, shape, lifetime_s)
    return None


def _peers(table: Table, action: str) -> tuple[Amount | None, bool]:
    """The peers to take: by a table, by an amount alone for random ones, or `true` for all."""
    value = table.values[action]
    if value is True or value == "all":
        return None, False
    if not isinstance(value, dict):
        return table.require(action, amount_of), False
    if action == "add":
        return table.table(action, ["count"]).require("count", amount_of), False
    return _choice(table.table(action, _CHOICES[:1] if action in ("restart", "thaw") else _CHOICES))


def _choice(table: Table) -> tuple[Amount | None, bool]:
    if all(key in table.values for key in _CHOICES):
        raise table.error("hubs", "give either hubs or random, not both")
    hubs = "hubs" in table.values
    return table.get("hubs" if hubs else "random", amount_of, None), hubs


def amount_of(value: Any) -> Amount:
    if isinstance(value, str) and value.strip().endswith("%") and 0 < parse_share(value) <= 1:
        return Amount(parse_share(value), True)
    if str(value).isdecimal() and len(str(value)) < 10 and 1 <= int(value) <= MOST_SIMULATED_PEERS:
        return Amount(int(value), False)
    raise InvalidInput(
        f'expected a number of peers such as 3, or a share such as "20%", not {value!r}'
    )
