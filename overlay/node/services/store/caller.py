"""The caller's side of the store. It is the `Keyspace` of other services."""

from collections.abc import Awaitable, Callable, Sequence
from itertools import count

from msgspec.structs import replace

from overlay.core.entries import COUNTER, ENTRY_OR_NONE, Entry, EntryQuery, Put, Stamp
from overlay.core.errors import Overloaded, Refused, TooLarge, Unavailable, Unsupported
from overlay.core.locks import LOCK_PREFIX
from overlay.core.messages import encode
from overlay.core.ring import position_of_key
from overlay.core.versions import split_version
from overlay.core.writes import RequestId, TooOld, Write
from overlay.node.routing.interface import Routing
from overlay.node.runtime import Runtime
from overlay.node.services.store.coordinator import Coordinator
from overlay.node.services.store.local_storage import LocalStorage
from overlay.node.services.store.owner import Owner

Fallback = Callable[[Write, bool, float], Awaitable[bytes]]


class Caller:
    """A `patient` caller would rather wait than hear of an overload."""

    def __init__(
        self,
        runtime: Runtime,
        routing: Routing,
        storage: LocalStorage,
        coordinator: Coordinator,
        owner: Owner,
        first_id: int,
    ) -> None:
        self._runtime = runtime
        self._now = runtime.now
        self._wall_clock = runtime.wall_clock
        self._routing = routing
        self._storage = storage
        self._coordinator = coordinator
        self.transform = owner.transform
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
        named: RequestId | None = None,
    ) -> bytes:
        if key.startswith(LOCK_PREFIX):
            raise Refused("the key is that of a lock, which only claims and releases can change")
        began_at, position = self._now(), position_of_key(key)
        deadline = began_at + timeout_s
        if named is None:
            write_id, clock_us = next(self._ids).to_bytes(8), self._wall_clock.microseconds()
            write = Write(key, value, ttl_s, expected, write_id, clock_us)
        else:
            writer, write_id, since, is_repeat = named
            write = Write(key, value, ttl_s, expected, write_id, since, is_repeat, writer)
        while True:
            try:
                if write.is_repeat:
                    reply = await self.call(key, "write", encode(write), deadline, patient)
                else:
                    reply = await self._routing.call(position, "write", encode(write), timeout_s)
                writer_id = bytes.fromhex(write.writer or self._routing.id)
                return COUNTER.decode(reply).to_bytes(8) + writer_id
            except Unsupported:
                if named is not None:
                    raise _without_id(
                        write, "the key has a replica of an earlier release"
                    ) from None
                return await self.fallback(write, patient, deadline)
            except TooLarge as error:
                if not write.is_repeat:
                    raise
                raise Unavailable(f"this write may have taken effect, but now {error}") from None
            except TooOld as error:
                if write.is_repeat or not str(error).isdecimal():
                    raise Unavailable("it is too late to tell if this write took effect") from None
                if named is not None:  # Only its client knows that there is no other copy.
                    raise _without_id(write, "the time in it is too far behind") from None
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


def _without_id(write: Write, why: str) -> Unsupported | Unavailable:
    """The error for a write that cannot be made under the id which its client has given it."""
    if write.is_repeat:
        return Unavailable(f"it cannot be told whether this write took effect: {why}")
    return Unsupported(f"the write has not been made under its request id: {why}")
