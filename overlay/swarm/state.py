"""What the harness remembers of a swarm: what it started, what it did to it, and what can fail.

Coordinates and links are not here. They are the peers' own, and are asked of them.
"""

import random
import time
from hashlib import sha256
from typing import TYPE_CHECKING, Any, Literal, Self

from msgspec import Struct, field
from msgspec.structs import replace

from overlay.core.conditions import NetworkConditions
from overlay.core.errors import InvalidInput, OverlayError
from overlay.core.partition_policy import OnPartition, checked_on_partition
from overlay.node.routing.topologies.abilities import Abilities, check_suits
from overlay.node.routing.topologies.declarations import (
    DEFAULT_TOPOLOGY,
    checked_topology,
    declared,
    tried_topology,
)
from overlay.security.secret import DEFAULT_NETWORK, api_token, check_network
from overlay.swarm.roles import Cast, Casting, Group, Role

if TYPE_CHECKING:
    from overlay.security.identity import Identity

VERSION = 1
DEFAULT_NAME = "default"
DEFAULT_IMAGE = "hyperbolic-overlay"
JOIN_TIMEOUT_S = 60.0
_MOST_EVENTS = 50

Condition = Literal["starting", "running", "frozen", "killed"]
STOPPED_BY_APP = "its app stopped it"


class SwarmError(OverlayError):
    """A swarm cannot be started or changed as asked."""

    code = "swarm_error"


class NoSuchSwarm(SwarmError):
    """No swarm of this name is up."""

    code = "no_such_swarm"


def derive(entropy: str, purpose: str, number: int) -> bytes:
    """A member's or a command's share of a swarm's seed."""
    return sha256(f"{entropy}/{purpose}/{number}".encode()).digest()


def identity_of(entropy: str, index: int) -> "Identity":
    """The identity of a swarm's member. It is the same on every backend, and in the simulator."""
    from overlay.security.identity import Identity  # slow to import, and few commands need it

    return Identity.from_seed(derive(entropy, "identity", index))


def identity_order(entropy: str, count: int) -> list[int]:
    """For each node of a map, the index whose identity it takes, so that their ids ascend.

    Of two equally near neighbours, a peer takes the lower id and the offline router the earlier
    node. With ids in this order the two agree.
    """
    return sorted(range(count), key=lambda index: identity_of(entropy, index).id)


class MapNode(Struct, frozen=True, array_like=True):
    name: str
    r: float
    theta: float
    neighbors: tuple[int, ...]
    """Indices into the same map."""


class Settings(Struct, frozen=True, kw_only=True):
    """How a swarm's peers are run. Peers that are added later are run in the same way."""

    backend: Literal["process", "docker", "kubernetes"] = "process"
    processes: int | None = None
    """Pack the peers into this many processes. None: one each, unless the swarm is large."""
    seed: int | None = None
    """Fixes identities and every random choice, though not the timing of real sockets."""
    topology: str = DEFAULT_TOPOLOGY
    """A name, or the file of a class."""
    forwarding: str = "gpgf"
    """An algorithm, or the file of a strategy."""
    nodes: tuple[MapNode, ...] = ()
    """The map, for a topology whose links are given."""
    network: str = DEFAULT_NETWORK
    data_dir: str | None = None
    """Each peer keeps its identity and values in a folder below this one, which outlives `down`."""
    image: str = DEFAULT_IMAGE
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    app: str | None = None
    """The file or module of an app to run on every peer."""
    conditions: NetworkConditions = NetworkConditions()
    """Those of the links between the peers. `Swarm.shape` changes them."""
    on_partition: OnPartition = "continue"
    params: dict[str, Any] = {}
    """For the app, the strategy and the topology."""
    groups: tuple[Group, ...] = ()
    first_peers: int | None = None
    """Set by `overlay run`, which then cues the apps: how many start before time 0."""
    pods: int | None = None
    """On Kubernetes, spread the processes over this many pods. None: one each if `processes` is
    given, and otherwise by the number of peers."""

    def __post_init__(self) -> None:
        check_network(self.network)
        checked_on_partition(self.on_partition)
        # A file is read only as the swarm starts, so that one can be ended when it has gone.
        if not self.topology.endswith(".py"):
            self._check_against(declared(self.topology))
        if self.processes is not None and self.processes < 1:
            raise InvalidInput(f"--processes must be at least 1, not {self.processes}")
        if self.pods is not None and not (self.backend == "kubernetes" and self.pods >= 1):
            raise InvalidInput("pods must be at least 1, and needs the backend kubernetes")
        if self.backend != "process" and self.data_dir:
            raise InvalidInput("--data-dir needs --backend process")
        if self.backend == "docker" and (self.processes or self.nodes):
            raise InvalidInput("--processes and --map need --backend process or kubernetes")

    @property
    def choices(self) -> list[str | None]:
        """Every app, strategy and topology of the swarm, each a name or a path."""
        of_groups = (each for g in self.groups for each in (g.role.app, g.role.forwarding))
        return [self.topology, self.forwarding, self.app, *of_groups]

    def resolved(self) -> Self:
        """A copy with absolute paths. Raises `InvalidInput` unless its files can be used."""
        coordinates = (0.0, 0.0) if declared(self.topology).needs_coordinates else None
        topology = tried_topology(self.topology, self.forwarding, self.params, coordinates)
        self._check_against(topology)
        forwarding, params = str(topology.forwarding), dict(topology.params)
        choice = checked_topology(self.topology)
        return replace(self, topology=choice, forwarding=forwarding, params=params)

    def _check_against(self, topology: Abilities) -> None:
        if topology.needs_map and not self.nodes:
            raise InvalidInput(f"the {topology.name} topology needs a map")
        if self.nodes and not topology.needs_map:
            raise InvalidInput(
                f"the {topology.name} topology makes its own links, and takes no map"
            )
        check_suits(topology, self.forwarding)
        if self.data_dir and not topology.has_store:
            raise InvalidInput(f"--data-dir: the {topology.name} topology stores no values")


class ProcessId(Struct, frozen=True):
    """A pid, and the start time that tells its process from a later one with the same number."""

    pid: int
    started_s: float


class Worker(Struct, frozen=True):
    """A process that runs peers."""

    process: ProcessId
    control_port: int
    pod: str | None = None
    """Its pod, within which alone its pid and port mean anything."""

    @property
    def pid(self) -> int | None:
        """Its pid on this machine."""
        return None if self.pod else self.process.pid

    @property
    def log_name(self) -> str:
        return log_name(self.process.pid, self.pod)


def log_name(pid: int, pod: str | None = None) -> str:
    """That of a worker's log, in the swarm's folder."""
    return f"{pod}-{pid}.log" if pod else f"{pid}.log"


class Member(Struct, kw_only=True):
    """One peer that the harness started."""

    index: int
    condition: Condition = "starting"
    id: str = ""
    address: str = ""
    api: str = ""
    """Where this machine reaches the peer. For a container or a pod that is not `address`."""
    worker: Worker | None = None
    container: str | None = None
    side: int = 0
    """Which side of a partition it is on."""
    ending: str | None = None
    """How it ended, if the harness did not end it."""


class Event(Struct, frozen=True):
    """Something that was done to a swarm."""

    time: float
    """In seconds since the epoch."""
    text: str


class State(Struct, kw_only=True):
    version: int = VERSION
    name: str
    tag: str
    """Random. Marks this swarm's processes and containers."""
    entropy: str
    """The seed, or a random number in its place."""
    control_token: str
    secret: str | None = None
    tied_to: ProcessId | None = None
    """The workers end when this process does."""
    settings: Settings
    members: list[Member] = field(default_factory=list)
    adopted: list[ProcessId] = field(default_factory=list)
    """Other processes that end with the swarm, such as its dashboard."""
    events: list[Event] = field(default_factory=list)
    """The latest ones."""
    draws: int = 0
    """How many random sources were handed out, so that each command gets a new one."""

    def __repr__(self) -> str:
        return f"<state of swarm {self.name}>"

    @property
    def api_token(self) -> str | None:
        return api_token(self.secret, self.settings.network) if self.secret else None

    def derive(self, purpose: str, number: int) -> bytes:
        return derive(self.entropy, purpose, number)

    def casting(self) -> Casting:
        settings = self.settings
        usual = Role(app=settings.app, forwarding=settings.forwarding, params=settings.params)
        return Casting(usual, settings.groups, self.entropy, settings.first_peers or 0)

    def cast_for(self, member: Member, casting: Casting) -> Cast:
        return replace(casting.cast(member.index), is_cued=self.settings.first_peers is not None)

    def conditions_for(self, member: Member) -> NetworkConditions:
        """What that peer is to emulate. Containers are partitioned by their network instead."""
        conditions = self.settings.conditions.for_site(member.index)
        if self.settings.backend == "docker":
            return conditions
        return replace(conditions, cut_off=frozenset(m.index for m in self.members if m.side))

    def having(self, *conditions: Condition) -> list[Member]:
        return [member for member in self.members if member.condition in conditions]


def next_random(state: State) -> random.Random:
    state.draws += 1
    return random.Random(state.derive("harness", state.draws))


def record(state: State, verb: str, members: list[Member]) -> list[Member]:
    """Note as an event what was done to these members, and return them."""
    if members:
        note_event(state, f"{verb} {len(members):,} peer{'s' * (len(members) > 1)}")
    return list(members)


def note_event(state: State, text: str) -> None:
    state.events = [*state.events, Event(time.time(), text)][-_MOST_EVENTS:]


def refuse_if_partitioned(state: State) -> None:
    if any(member.side for member in state.members):
        raise SwarmError(f"swarm {state.name} is partitioned: heal it first")
