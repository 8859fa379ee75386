"""The caller's side of `get_entry`, `compare_and_set` and a conditional `delete`."""

from collections.abc import Callable

from overlay.core.coordination import HAS_WON, ConditionalWrite, Proposal
from overlay.core.entries import EntryQuery, Stamp, stamp_of
from overlay.core.errors import Conflict, Unavailable
from overlay.core.limits import Limits
from overlay.core.messages import encode
from overlay.core.records import VersionedValue
from overlay.core.ring import position_of_key
from overlay.core.versions import successor, value_of, version_of
from overlay.node.conditional.arbiter import Arbiter
from overlay.node.conditional.paxos import LIFETIME_S
from overlay.node.keyspace import Keyspace
from overlay.node.routing.retry import call_owner
from overlay.node.routing.router import MessageRouter
from overlay.node.runtime import Runtime
from overlay.node.service import Service
from overlay.node.stats import Stats
from overlay.node.wall_clock import WallClock


class ConditionalWrites(Service):
    def __init__(
        self,
        runtime: Runtime,
        limits: Limits,
        stats: Stats,
        wall_clock: WallClock,
        router: MessageRouter,
        keys: Keyspace,
        nonce: Callable[[], int],
    ) -> None:
        self._runtime = runtime
        self._stats = stats
        self._wall_clock = wall_clock
        self._router = router
        self._keys = keys
        self._nonce = nonce
        Arbiter(runtime, limits, router, keys, nonce)

    async def get_entry(self, key: bytes, patient: bool, timeout_s: float) -> VersionedValue | None:
        deadline = self._runtime.now() + timeout_s
        return value_of(await self._keys.read(EntryQuery(key), deadline, patient))

    async def write(
        self,
        key: bytes,
        value: bytes | None,
        expected: bytes | None,
        ttl_s: float | None,
        patient: bool,
        timeout_s: float,
    ) -> bytes:
        """Returns the new version. A value of None deletes, and `expected` None wants no value.

        Even "no value" is sent as the version that was read, so that a copy of the request which
        arrives late cannot win after the key has been taken and freed again.
        """
        deadline = self._runtime.now() + min(timeout_s, LIFETIME_S / 2)
        while True:
            entry = await self._keys.read(EntryQuery(key, with_value=False), deadline, patient)
            stamp = stamp_of(entry)
            if reason := _mismatch(stamp, expected):
                break
            base = version_of(stamp)
            version = successor(base, self._wall_clock.now(), self._nonce())
            write = ConditionalWrite(key, base, Proposal(version, value, ttl_s))
            if await self._propose(write, deadline, patient):
                self._stats.conditional_writes += 1
                return version
            if expected is not None:
                reason = "another write has replaced that version"
                break
        self._stats.conflicts += 1
        raise Conflict(reason)

    async def _propose(self, write: ConditionalWrite, deadline: float, patient: bool) -> bool:
        position, payload = position_of_key(write.key), encode(write)
        reply = await call_owner(
            self._runtime, self._router, position, "compare-and-set", payload, deadline, patient
        )
        if (has_won := HAS_WON.decode(reply)) is None:
            raise Unavailable("the key changes too fast to tell whether this write took effect")
        return has_won


def _mismatch(stamp: Stamp | None, expected: bytes | None) -> str | None:
    if stamp is None or stamp.dead:
        return None if expected is None else "the key has no value"
    if expected is None:
        return "the key already has a value"
    return None if version_of(stamp) == expected else "the key has another version"
