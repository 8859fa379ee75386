"""The store, assembled, and the caller's side of put, get and delete.

The writer picks the version. It guesses from its own clock, and if the key already has a greater
one it is told so and tops it. The clock therefore only saves a round trip, and a delayed copy of a
request keeps its old version and cannot undo a later write.
"""

from collections.abc import Awaitable, Callable, Sequence

from overlay.core.entries import COUNTER, ENTRY_OR_NONE, Entry, EntryQuery, Put, Stamp
from overlay.core.limits import Limits
from overlay.core.messages import LEASES, SPREAD_SERVICE, encode
from overlay.core.ring import position_of_key
from overlay.core.versions import split_version
from overlay.node.membership.resilient.missing_peers import MissingPeers
from overlay.node.neighbors.failure_detector import FailureDetector
from overlay.node.neighbors.link_manager import LinkManager
from overlay.node.neighbors.table import Table
from overlay.node.ports import Disk
from overlay.node.routing.retry import call_owner
from overlay.node.routing.router import MessageRouter
from overlay.node.runtime import Runtime
from overlay.node.service import Service
from overlay.node.stats import Stats
from overlay.node.store.anti_entropy import AntiEntropy
from overlay.node.store.catch_up import CatchUp
from overlay.node.store.coordinator import Coordinator
from overlay.node.store.expiry_clock import ExpiryClock
from overlay.node.store.hand_off import HandOff
from overlay.node.store.local_storage import TOMBSTONE_S, LocalStorage
from overlay.node.store.ownership import Ownership
from overlay.node.store.read_leases import Lease, Promises
from overlay.node.store.repair import Repair
from overlay.node.store.replica import LocalReplica
from overlay.node.wall_clock import WallClock


class Store(Service):
    """It is also the `Keyspace` of other services."""

    features = (LEASES, SPREAD_SERVICE)
    leave_timeout_s = 8.0
    needs_ring = True

    def __init__(
        self,
        runtime: Runtime,
        limits: Limits,
        stats: Stats,
        wall_clock: WallClock,
        table: Table,
        links: LinkManager,
        detector: FailureDetector,
        router: MessageRouter,
        disk: Disk | None,
        missing: MissingPeers,
        ring_is_ready: Callable[[], bool],
    ) -> None:
        self._runtime = runtime
        self._wall_clock = wall_clock
        self._table = table
        self._router = router
        self._now = runtime.now
        self._clock = ExpiryClock(runtime, wall_clock, table, links, detector, disk)
        self.storage = storage = LocalStorage(runtime, limits, stats, disk, self._clock)
        ownership = Ownership(runtime, wall_clock, table, links, detector, missing)
        lease = Lease(runtime, links, detector, ownership)
        anti_entropy = AntiEntropy(runtime, limits, table, router, storage, ownership)
        self._hand_off = HandOff(
            runtime, table, router, storage, ownership, anti_entropy, ring_is_ready
        )
        self._repair = Repair(
            runtime,
            table,
            detector,
            router,
            storage,
            ownership,
            anti_entropy,
            lease,
            self._hand_off,
            ring_is_ready,
        )
        self._catch_up = CatchUp(runtime, table, storage, ownership, anti_entropy)
        local = LocalReplica(router, storage, ownership, Promises(runtime, links))
        self._coordinator = coordinator = Coordinator(
            runtime,
            limits,
            table,
            router,
            storage,
            ownership,
            local,
            lease,
            self._repair.hurry,
            ring_is_ready,
        )
        self.acknowledged, self.stored = coordinator.acknowledged, storage.stored
        self._counter = 0

    async def load(self) -> None:
        await self.storage.load()

    async def start(self) -> None:
        """The peer has its links. Return once it holds its keys."""
        await self._clock.settle()
        await self._catch_up.fetch()
        self._repair.start()
        await self._catch_up.await_history()

    async def leave(self) -> None:
        await self._clock.save()
        await self._hand_off.hand_over()

    def guard(self, prefix: bytes, admits: Callable[[Entry], bool]) -> None:
        self.storage.guards[prefix] = admits

    async def get(self, key: bytes, patient: bool, timeout_s: float) -> bytes | None:
        """A `patient` caller would rather wait than hear of an overload."""
        reply = await self._call(key, "get", key, self._now() + timeout_s, patient)
        return reply[1:] if reply else None

    async def read(self, query: EntryQuery, deadline: float, patient: bool = True) -> Entry | None:
        reply = await self._call(query.key, "get-entry", encode(query), deadline, patient)
        return ENTRY_OR_NONE.decode(reply)

    async def peek(self, keys: Sequence[bytes], deadline: float) -> dict[bytes, Stamp | None]:
        return await self._coordinator.peek(keys, deadline)

    async def write(
        self,
        key: bytes,
        value: bytes | None,
        ttl_s: float | None,
        patient: bool,
        timeout_s: float,
        above: int = 0,
    ) -> Stamp:
        """A value of None deletes."""
        deadline, dead, own_id = self._now() + timeout_s, value is None, self._table.id
        clock_us = int(self._wall_clock.now() * 1e6)
        self._counter = counter = max(self._counter + 1, above + 1, clock_us)
        for final in (False, True):
            # The replicas know whether a value with a lifetime shadows anything.
            stamp = Stamp(counter, own_id, dead, TOMBSTONE_S if dead else ttl_s, ttl_s is None)
            put = encode(Put(Entry(key, stamp, value or b""), final))
            conflict = COUNTER.decode(await self._call(key, "put", put, deadline, patient))
            if not conflict:
                break
            # A version must name one value, so not one that this run or an earlier one has used.
            step = self._runtime.rng.randint(1, 1000)
            self._counter = counter = max(self._counter, conflict) + step
        return stamp

    async def write_as(
        self,
        version: bytes,
        key: bytes,
        value: bytes | None,
        ttl_s: float | None,
        deadline: float,
        *,
        lasting: bool,
    ) -> None:
        dead = value is None
        stamp = Stamp(*split_version(version), dead, TOMBSTONE_S if dead else ttl_s, lasting)
        put = encode(Put(Entry(key, stamp, value or b""), True))
        await self._call(key, "put", put, deadline, True)

    def _call(
        self, key: bytes, service: str, payload: bytes, deadline: float, patient: bool
    ) -> Awaitable[bytes]:
        position = position_of_key(key)
        return call_owner(
            self._runtime, self._router, position, service, payload, deadline, patient
        )
