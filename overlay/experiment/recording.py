"""What is noted during a run. Times are in seconds from when the swarm was ready."""

from dataclasses import dataclass, field, fields
from math import inf
from typing import Any, NamedTuple

from overlay.core.coordination_history import CoordinationHistory
from overlay.core.history import History, Interval
from overlay.core.records import AppStatus
from overlay.core.register import Operation

OK = "ok"
ABANDONED = "abandoned"
"""The caller was stopped, or the peer that it sought. Such a call counts in no figure."""
WRONG_PEER = "wrong_peer"
INCOMPLETE = "incomplete"
"""A discovery left out an announcer that is running."""


@dataclass(slots=True)
class Call:
    time_s: float
    kind: str
    origin: str
    target: str
    """A key, or a peer's id where keys have no owners."""
    outcome: str = ABANDONED
    """One of those above, or an error's code."""
    latency_s: float | None = None
    hops: int | None = None
    answered_by: str | None = None
    path: tuple[str, ...] = ()
    modes: tuple[str, ...] = ()
    """How a lookup made each of its hops."""
    messages: int | None = None
    stretch: float | None = None


@dataclass(slots=True)
class PeerLoad:
    """What one peer has done since time 0."""

    links: int = 0
    """When it was last seen."""
    relayed: int = 0
    workload_bytes: int = 0
    upkeep_bytes: int = 0


class Delivery(NamedTuple):
    number: int
    arrived_at: float
    """By the same clock as the times in `Recording.published`."""


class Sample(NamedTuple):
    """What an app has recorded."""

    time_s: float
    peer: str
    name: str
    value: float


class Census(NamedTuple):
    time_s: float
    peers: int
    mean_links: float | None
    most_links: int | None


class Happening(NamedTuple):
    """An event as it was carried out, which on real peers can be later than it was planned."""

    time_s: float
    action: str
    text: str
    peers: list[str]


@dataclass(slots=True)
class Recording:
    calls: list[Call] = field(default_factory=list)
    censuses: list[Census] = field(default_factory=list)
    happenings: list[Happening] = field(default_factory=list)
    history: History = field(default_factory=History)
    coordination: CoordinationHistory = field(default_factory=CoordinationHistory)
    published: dict[int, float] = field(default_factory=dict)
    """The numbers of the messages whose publication succeeded, and when each was sent."""
    deliveries: dict[str, list[Delivery]] = field(default_factory=dict)
    """To each subscriber that is still running."""
    partitions: list[Interval] = field(default_factory=list)
    """From each cut until the sides were one network again."""
    most_lateness_s: float = 0.0
    """How far behind its schedule a call was sent."""
    peers_alive: int = 0
    unreadable_keys: int = 0
    apps: dict[str, AppStatus] = field(default_factory=dict)
    log_lines: list[str] = field(default_factory=list)
    app_errors: dict[str, str] = field(default_factory=dict)
    """The first failure of each peer's app, also of the peers that are gone."""
    deaths: dict[str, str] = field(default_factory=dict)
    """How each peer ended that neither an event nor its app had stopped."""
    gave_up_s: float = inf
    """From when some peer may have gone on without a majority, which it warns of and counts."""
    routing_errors: dict[str, str] = field(default_factory=dict)
    """The first failure of the strategy or the topology on each peer."""
    loads: dict[str, PeerLoad] = field(default_factory=dict)
    indices: dict[str, int] = field(default_factory=dict)
    groups: dict[str, str] = field(default_factory=dict)
    """By id, of the peers that are in one."""
    samples: list[Sample] = field(default_factory=list)
    began_at: float = 0.0
    """Time 0, by the testbed's clock."""
    peer_seconds: float = 0.0
    """The time for which each peer ran, summed."""

    def note(self, time_s: float, action: str, text: str, peers: list[str]) -> None:
        self.happenings.append(Happening(time_s, action, text, peers))

    def __getstate__(self) -> dict[str, Any]:
        """The state to pickle, with calls as columns.

        One by one, they would take twice their own memory.
        """
        state = {each.name: getattr(self, each.name) for each in fields(self)}
        history = [_columns(each, Operation) for each in (self.history.writes, self.history.reads)]
        return state | {"calls": _columns(self.calls, Call), "history": history}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state["calls"] = list(map(Call, *state["calls"]))
        state["history"] = History(*(list(map(Operation, *each)) for each in state["history"]))
        for name, value in state.items():
            setattr(self, name, value)


def _columns(rows: list[Any], shape: type[Call | Operation]) -> list[list[Any]]:
    return [[getattr(row, each.name) for row in rows] for each in fields(shape)]
