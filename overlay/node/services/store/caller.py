"""The caller's side of the store. It is the `Keyspace` of other services."""

from collections.abc import Awaitable, Callable, Sequence
from itertools import count

from msgspec.structs import replace

from overlay.core.entries import COUNTER, ENTRY_OR_NONE, Entry, EntryQuery, Put, Stamp
from overlay.core.errors import Overloaded, TooLarge, Unavailable, Unsupported
from overlay.core.messages import encode
from overlay.core.ring import position_of_key
from overlay.core.versions import split_version
from overlay.core.writes import TooOld, Write
from overlay.node.routing.interface import Routing
from overlay.node.runtime import Runtime
from overlay.node.services.store.coordinator import Coordinator
from overlay.node.services.store.local_storage import LocalStorage

Fallback = Callable[[Write, bool, float], Awaitable[bytes]]


class Caller:
    """A `patient` caller would rather wait than hear of an overload."""

    def __init__(
        self,
        runtime: Runtime,
        routing: Routing,
        storage: LocalStorage,
        coordinator: Coordinator,
        first_id: int,
    ) -> None:
        self._runtime = runtime
        self._now = runtime.now
        self._wall_clock = runtime.wall_clock
        self._routing = routing
        self._storage = storage
        self._coordinator = coordinator
        self._own_id = bytes.fromhex(routing.id)
        self._ids = count(first_id)
        self.acknowledged, self.stored = coordinator.acknowledged, storage.stored
        self.fallback: Fallback
        """Makes a write through an owner that keeps no views. Set before the first."""

    def guard(self, prefix: bytes, admits: Callable[[Entry], bool]) -> None:
        self._storage.guards[prefix] = admits

    async def get(self, key: bytes, patient: bool, timeout_s: float) -> bytes | None:
        reply = await self.call(key, "get", key, self._now() + timeout_s, patient)
        return reply[1:] if reply else None

    async def read(self, query: EntryQuery, deadline: float, patient: bool = True) -> Entry | None:
        reply = await self.call(query.key, "get-entry", encode(query), deadline, patient)
        return ENTRY_OR_NONE.decode(reply)

    async def peek(self, keys: Sequence[bytes]) -> dict[bytes, Stamp | None]:
        return await self._coordinator.peek(keys)

    async def write(
        self,
        key: bytes,
        value: bytes | None,
        ttl_s: float | None,
        expected: bytes | None,
        patient: bool,
        timeout_s: float,
    ) -> bytes:
        began_at, position = self._now(), position_of_key(key)
        deadline, clock_us = began_at + timeout_s, max(0, int(self._wall_clock.now() * 1e6))
        write = Write(key, value, ttl_s, expected, next(self._ids).to_bytes(8), clock_us)
        while True:
            try:
                if write.is_repeat:
                    reply = await self.call(key, "write", encode(write), deadline, patient)
                else:
                    reply = await self._routing.call(position, "write", encode(write), timeout_s)
                return COUNTER.decode(reply).to_bytes(8) + self._own_id
            except Unsupported:
                return await self.fallback(write, patient, deadline)
            except TooLarge as error:
                if not write.is_repeat:
                    raise
                raise Unavailable(f"this write may have taken effect, but now {error}") from None
            except TooOld as error:
                if write.is_repeat or not str(error).isdecimal():
                    raise Unavailable("it is too late to tell if this write took effect") from None
                # Ahead by the time that it takes to get there, or a busy key would outrun it.
                ahead_us = int(2e6 * (self._now() - began_at))
                write = replace(write, since=int(str(error)[:18]) + ahead_us)
            except (Unavailable, Overloaded) as error:
                is_late = deadline - self._now() < (deadline - began_at) / 10
                if write.is_repeat or is_late or (isinstance(error, Overloaded) and not patient):
                    raise
                write = replace(write, is_repeat=True)
            timeout_s = max(0.001, deadline - self._now())

    async def write_as(self, version: bytes, key: bytes, value: bytes, deadline: float) -> None:
        entry = Entry(key, Stamp(*split_version(version), False, None), value)
        await self.call(key, "put", encode(Put(entry, True)), deadline, True)

    def call(
        self, key: bytes, service: str, payload: bytes, deadline: float, patient: bool
    ) -> Awaitable[bytes]:
        position = position_of_key(key)
        return self._routing.call_owner(position, service, payload, deadline, patient)
