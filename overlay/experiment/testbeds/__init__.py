"""What an experiment needs from the peers that it runs on. They are named by their ids."""

from collections.abc import AsyncIterator, Callable, Collection, Coroutine, Mapping, Sequence
from contextlib import AbstractAsyncContextManager as Context
from typing import Any, NamedTuple, Protocol

from overlay.api.schemas import Counters
from overlay.core.cues import Arrivals, Cue
from overlay.core.records import (
    Announcement,
    AppStatus,
    PeerRecord,
    Route,
    TopicMessage,
    VersionedValue,
)
from overlay.node.stats import Stats


class Counts(NamedTuple):
    """Since the peer started."""

    relayed: int
    workload_bytes: int
    upkeep_bytes: int


def counts_of(stats: Stats | Counters) -> Counts:
    traffic = stats.traffic
    return Counts(stats.forwarded_for_callers, traffic.workload_bytes, traffic.upkeep_bytes)


class Observation(NamedTuple):
    record: PeerRecord
    links: int
    partitions: int
    """How often it has gone on without a majority."""
    counts: Counts
    linked: Collection[str]
    """The ids of its neighbours and its shortcuts."""


class CalledPeer(Protocol):
    """These calls of `Peer`."""

    async def lookup(self, key: bytes, *, timeout: float) -> Route: ...

    async def find_peer(self, peer: PeerRecord, *, timeout: float) -> Route: ...

    async def put(self, key: bytes, value: bytes, *, timeout: float) -> None: ...

    async def get(self, key: bytes, *, timeout: float) -> bytes | None: ...

    async def get_entry(self, key: bytes, *, timeout: float) -> VersionedValue | None: ...

    async def compare_and_set(
        self, key: bytes, value: bytes, version: str | None, *, timeout: float
    ) -> VersionedValue: ...

    async def discover(self, name: str, *, timeout: float) -> list[Announcement]: ...

    async def publish(self, topic: str, payload: bytes, *, timeout: float) -> None: ...

    def watch(
        self, key: bytes, *, timeout: float
    ) -> Context[AsyncIterator[VersionedValue | None]]: ...

    def announce(self, name: str, payload: bytes, *, timeout: float) -> Context[None]: ...

    def subscribe(self, topic: str, *, timeout: float) -> Context[AsyncIterator[TopicMessage]]: ...


class Testbed(Protocol):
    """A swarm that is ready. Any method may raise `OverlayError`.

    A change passes over the peers that have ended by themselves, and none waits for a join.
    """

    transit_s: float
    """The longest that a call and its answer can be on their way between us and its sender."""

    def time(self) -> float: ...

    def peer(self, peer_id: str) -> CalledPeer: ...

    async def observe(self, ids: Sequence[str]) -> dict[str, Observation]:
        """The state of those peers that answer and have joined."""

    async def app_statuses(self, ids: Sequence[str]) -> dict[str, AppStatus]: ...

    async def cue(self, cues: Mapping[str, Cue]) -> dict[str, Arrivals]:
        """The answers of those peers that give one."""

    async def await_arrival(self) -> None:
        """Wait until an app may have come to a barrier, or a peer have gone."""

    async def endings(self) -> list[tuple[str, str]]:
        """The peers that have ended by themselves since the last call, each with the cause."""

    async def start(self, contacts: Mapping[int, Sequence[str]]) -> None:
        """Start new or ended peers by their indices, each through the peers given for it."""

    async def kill(self, ids: Sequence[str]) -> None: ...

    async def leave(self, ids: Sequence[str]) -> Coroutine[Any, Any, None]:
        """Begin the peers' graceful exit, and return what sees it through."""

    async def freeze(self, ids: Sequence[str]) -> None: ...

    async def thaw(self, ids: Sequence[str]) -> None: ...

    async def partition(self, ids: Sequence[str]) -> None: ...

    async def cut(self, links: Sequence[tuple[int, int]]) -> None:
        """Hold back what the peers with each pair of indices send each other."""

    async def heal(self) -> None: ...

    async def shape(
        self,
        indices: Sequence[int] | None,
        changes: Mapping[str, float],
        round_trips_ms: dict[int, tuple[float, ...]] | None,
    ) -> None: ...

    async def settle(self, timeout_s: float) -> None:
        """Wait until every neighbour table is right, or for so long."""


Experiment = Callable[[Testbed], Coroutine[Any, Any, None]]
