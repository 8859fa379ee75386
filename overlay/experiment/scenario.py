"""An experiment, as a checked scenario file describes it."""

import operator
import tomllib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import ceil
from pathlib import Path
from typing import Any, Literal, Self

from msgspec import structs

from overlay.core.conditions import NetworkConditions
from overlay.core.errors import InvalidInput
from overlay.core.partition_policy import OnPartition
from overlay.experiment.inputs import Copies, InputFiles
from overlay.experiment.sessions import SessionLaw
from overlay.model.files.churn_trace import Session
from overlay.node.routing.topologies.abilities import Abilities
from overlay.node.routing.topologies.declarations import declared
from overlay.swarm.harness import MOST_PEERS
from overlay.swarm.roles import Casting, Group, Role
from overlay.swarm.state import MapNode

BACKENDS = ("sim", "local", "docker", "kubernetes")
MOST_SIMULATED_PEERS = 200_000
_MOST_STEPS = 600
Condition = Literal["running", "frozen", "killed"]
TRANSITIONS: Mapping[str, tuple[Condition, Condition]] = {
    "kill": ("running", "killed"),
    "leave": ("running", "killed"),
    "restart": ("killed", "running"),
    "freeze": ("running", "frozen"),
    "thaw": ("frozen", "running"),
}
"""The peers that an action chooses from, and what it makes of them."""
COMPARISONS: Mapping[str, Callable[[float, float], bool]] = {
    ">=": operator.ge,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
    ">": operator.gt,
    "<": operator.lt,
}


@dataclass(frozen=True, slots=True)
class Amount:
    """A number of peers or links, or a share of those that there are to choose from."""

    value: float
    is_share: bool

    def of(self, available: int) -> int:
        return max(1, round(self.value * available)) if self.is_share else int(self.value)


@dataclass(frozen=True, slots=True, kw_only=True)
class Event:
    at_s: float
    action: str
    amount: Amount | None = None
    """None is all the peers that the action can apply to."""
    hubs: bool = False
    """Whether to take the best-linked peers, and not random ones."""
    changes: Mapping[str, float] = field(default_factory=dict)
    round_trips_ms: dict[int, tuple[float, ...]] | None = None
    """For `shape`: fields of `Conditions`, and a new matrix."""
    lifetime_s: float = 0.0
    duration_s: float = 0.0
    """For `churn`: a peer's mean lifetime, and how long it goes on."""
    number: int = 0
    """Its place in the file, counted from 1."""
    law: SessionLaw | None = None
    trace: Sequence[Session] = field(default=(), repr=False)
    """For `churn`, in place of exponential sessions."""

    def count_among(self, available: int) -> int:
        """How many of the peers that it can apply to it takes. Raises `InvalidInput`."""
        count = available if self.amount is None else self.amount.of(available)
        if count > available - (self.action in ("kill", "leave", "freeze", "partition")):
            raise InvalidInput(f"this takes {count} of the {available} peers, which is too many")
        return count


@dataclass(frozen=True, slots=True, kw_only=True)
class Workload:
    lookups_per_s: float = 0.0
    puts_per_s: float = 0.0
    gets_per_s: float = 0.0
    races_per_s: float = 0.0
    discovers_per_s: float = 0.0
    publishes_per_s: float = 0.0
    watchers: int = 0
    announcers: int = 0
    subscribers: int = 0
    keys: int = 100
    value_bytes: int = 100
    timeout_s: float = 10.0
    zipf: float | None = None


@dataclass(frozen=True, slots=True)
class Expectation:
    figure: str
    comparison: str
    bound: float
    text: str

    def is_met_by(self, value: float | None) -> bool:
        return value is not None and COMPARISONS[self.comparison](value, self.bound)


@dataclass(frozen=True, slots=True, kw_only=True)
class Scenario:
    peers: int
    seed: int
    duration_s: float
    backend: str
    topology: str
    forwarding: str
    """Each is a name, or the absolute path of a file."""
    processes: int | None
    image: str
    app: Path | None
    conditions: NetworkConditions
    workload: Workload
    events: tuple[Event, ...]
    expectations: tuple[Expectation, ...]
    sweep: Mapping[str, list[Any]]
    """The values to try, by the dotted name of a key."""
    path: Path
    text: str
    overrides: Mapping[str, Any]
    """What was set on top of the file, by dotted name."""
    notes: tuple[str, ...] = ()
    """What it cannot do although it says so, and what was inferred in reading its files."""
    values: Mapping[str, Any] = field(default_factory=dict, repr=False)
    """The file's keys with the overrides set, but for its sweep."""
    files: InputFiles | None = field(default=None, repr=False, compare=False)
    on_partition: OnPartition = "continue"
    params: Mapping[str, Any] = field(default_factory=dict)
    nodes: tuple[MapNode, ...] = field(default=(), repr=False)
    """The map, if it has one."""
    groups: tuple[Group, ...] = ()
    start: Literal["join", "settled"] = "join"

    @property
    def usual_role(self) -> Role:
        """That of a peer in no group."""
        app = None if self.app is None else str(self.app)
        return Role(app=app, forwarding=self.forwarding, params=dict(self.params))

    @property
    def roles(self) -> list[Role]:
        return [self.usual_role, *(group.role for group in self.groups)]

    @property
    def has_apps(self) -> bool:
        return any(role.app for role in self.roles)

    @property
    def choices(self) -> list[str | None]:
        """Its topology, and every app and strategy, each a name or a path."""
        return [
            self.topology,
            *(each for role in self.roles for each in (role.app, role.forwarding)),
        ]

    def moved(self, move: Callable[[str], str]) -> Self:
        """A copy with other paths for the user's programs."""
        return replace(
            self,
            topology=move(self.topology),
            forwarding=move(self.forwarding),
            app=self.app and Path(move(str(self.app))),
            groups=tuple(structs.replace(g, role=g.role.moved(move)) for g in self.groups),
        )

    def first_conditions(self) -> NetworkConditions:
        """Its conditions, with the bandwidth of each of the first peers that has its group's."""
        conditions, casting = self.conditions, self.casting()
        for role in self.roles:
            if role.peer_bandwidth_bps is not None:
                members = [n for n in range(self.peers) if casting.role_of(n) == role]
                conditions = conditions.changed(
                    {"peer_bandwidth_bps": role.peer_bandwidth_bps}, members
                )
        return conditions

    def casting(self) -> Casting:
        return Casting(self.usual_role, self.groups, str(self.seed), self.peers)

    @property
    def abilities(self) -> Abilities:
        """Those of its topology. It reads a user's file each time."""
        return declared(self.topology)

    @property
    def step_s(self) -> float:
        """The time between two rows of the time series."""
        return max(1.0, float(round(self.duration_s / _MOST_STEPS)))

    @property
    def most_peers(self) -> int:
        return MOST_SIMULATED_PEERS if self.backend == "sim" else MOST_PEERS

    def calls_at(self, rate: float) -> int:
        """How many calls are made at so many a second."""
        return ceil(round(rate * self.duration_s, 6))

    def copies(self, sweep: Mapping[str, Sequence[Any]] | None = None) -> Copies:
        """All that it takes to run this again, or this sweep of it once that is planned."""
        swept = {"sweep": {name: list(values) for name, values in sweep.items()}} if sweep else {}
        values = {**(self.values or tomllib.loads(self.text)), **swept}
        return Copies(values, {}) if self.files is None else self.files.copies(values)
