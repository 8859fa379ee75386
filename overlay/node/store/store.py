"""The store, assembled, and the caller's side of put, get and delete.

The writer picks the version. It guesses from its own clock, and if the key already has a greater
one it is told so and tops it. The clock therefore only saves a round trip, and a delayed copy of a
request keeps its old version and cannot undo a later write.
"""

from collections.abc import Callable

from overlay.core.entries import COUNTER, Entry, Put, Stamp
from overlay.core.errors import Overloaded, Unavailable
from overlay.core.messages import encode
from overlay.core.ring import position_of_key
from overlay.node.parts import Parts
from overlay.node.ports import Disk
from overlay.node.resilient.missing import MissingPeers
from overlay.node.store.calendar import Calendar
from overlay.node.store.catchup import CatchUp
from overlay.node.store.coordinator import Coordinator
from overlay.node.store.handoff import HandOff
from overlay.node.store.leases import Lease, Promises
from overlay.node.store.reconciler import Reconciler
from overlay.node.store.repair import Repair
from overlay.node.store.replica import LocalReplica
from overlay.node.store.shelf import TOMBSTONE_S, Shelf
from overlay.node.store.standing import Standing

_RETRY_S = 0.05
_MAX_RETRY_S = 1.0


class Store:
    def __init__(
        self,
        parts: Parts,
        disk: Disk | None,
        missing: MissingPeers,
        ring_is_ready: Callable[[], bool],
    ) -> None:
        runtime, table, board = parts.runtime, parts.table, parts.board
        self._parts = parts
        self._now = runtime.now
        self._calendar = Calendar(runtime, parts.wall_clock, table, board, parts.liveness, disk)
        self.shelf = shelf = Shelf(runtime, parts.limits, parts.stats, disk, self._calendar)
        standing = Standing(parts, missing)
        lease = Lease(runtime, board, parts.liveness, standing)
        reconciler = Reconciler(parts, shelf, standing)
        self._hand_off = HandOff(parts, shelf, standing, reconciler, ring_is_ready)
        self._repair = Repair(
            parts, shelf, standing, reconciler, lease, self._hand_off, ring_is_ready
        )
        self._catch_up = CatchUp(runtime, table, shelf, standing, reconciler)
        local = LocalReplica(parts.router, shelf, standing, Promises(runtime, board))
        Coordinator(parts, shelf, local, lease, self._repair, ring_is_ready)
        self._counter = 0

    async def start(self) -> None:
        """The peer has its links. Return once it holds its keys."""
        await self._calendar.settle()
        await self._catch_up.fetch()
        self._repair.start()
        await self._catch_up.await_history()

    async def leave(self) -> None:
        await self._calendar.save()
        await self._hand_off.hand_over()

    async def get(self, key: bytes, patient: bool, timeout_s: float) -> bytes | None:
        """A `patient` caller would rather wait than hear of an overload."""
        reply = await self._call(key, "get", key, self._now() + timeout_s, patient)
        return reply[1:] if reply else None

    async def write(
        self, key: bytes, value: bytes | None, ttl_s: float | None, patient: bool, timeout_s: float
    ) -> None:
        """A value of None deletes."""
        deadline, dead, own_id = self._now() + timeout_s, value is None, self._parts.table.id
        self._counter = counter = max(self._counter + 1, int(self._parts.wall_clock.now() * 1e6))
        for final in (False, True):
            # The replicas know whether a value with a lifetime shadows anything.
            stamp = Stamp(counter, own_id, dead, TOMBSTONE_S if dead else ttl_s, ttl_s is None)
            put = encode(Put(Entry(key, stamp, value or b""), final))
            conflict = COUNTER.decode(await self._call(key, "put", put, deadline, patient))
            if not conflict:
                return
            # A version must name one value, so not one that this run or an earlier one has used.
            step = self._parts.runtime.rng.randint(1, 1000)
            self._counter = counter = max(self._counter, conflict) + step

    async def _call(
        self, key: bytes, service: str, payload: bytes, deadline: float, patient: bool
    ) -> bytes:
        position, first_timeout_s, pause_s = position_of_key(key), deadline - self._now(), _RETRY_S
        while True:
            try:
                timeout_s = max(0.001, deadline - self._now())
                return await self._parts.router.call(position, service, payload, timeout_s)
            except (Unavailable, Overloaded) as error:
                if isinstance(error, Overloaded):
                    if not patient:
                        raise
                    pause_s = self._parts.runtime.jitter(min(_MAX_RETRY_S, 2 * pause_s))
                if deadline - self._now() < first_timeout_s / 10 + pause_s:
                    raise
            await self._parts.runtime.sleep(pause_s)
