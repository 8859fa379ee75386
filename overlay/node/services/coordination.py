"""The calls by which programs coordinate, and the services behind them, assembled."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Iterator
from contextlib import asynccontextmanager, contextmanager
from functools import cached_property, partial
from hashlib import blake2b
from itertools import count
from weakref import WeakValueDictionary

from overlay.core.coordination import MAX_ANNOUNCEMENT_BYTES, MAX_DISCOVERED
from overlay.core.entries import EntryQuery
from overlay.core.errors import Conflict, InvalidInput, NotRunning, Overloaded, Timeout
from overlay.core.limits import DEFAULT_TIMEOUT_S
from overlay.core.locks import Claim, Standing, lock_key, state_of
from overlay.core.records import Announcement, LockHolder, TopicMessage, TreePlace, VersionedValue
from overlay.core.versions import NO_VERSION, parse_version, value_of
from overlay.core.writes import RequestId
from overlay.node.admission import WRITE_WEIGHT, Admission
from overlay.node.arguments import checked_bytes, checked_key, checked_ttl
from overlay.node.recipes.lock import Lock, checked_claim
from overlay.node.recipes.timing import Timing
from overlay.node.recipes.update import NO_EFFECT, Change, check_change, update
from overlay.node.routing.interface import Routing
from overlay.node.runtime import Runtime
from overlay.node.service import Service
from overlay.node.services.discovery.service import Discovery
from overlay.node.services.inbox import States
from overlay.node.services.keyspace import Keyspace
from overlay.node.services.locks.holders import follow_holder
from overlay.node.services.locks.service import Locks
from overlay.node.services.multicast.forest import Forest
from overlay.node.services.topics.service import Topics
from overlay.node.services.watches.service import Watches

Name = str | bytes


class Coordination:
    """`wait` means what it does for the calls of `Node`."""

    def __init__(
        self, runtime: Runtime, routing: Routing, admission: Admission, keys: Keyspace
    ) -> None:
        self._now = runtime.now
        self._limits = runtime.limits
        self._stats = runtime.stats
        self._keys = keys
        self._admission = admission
        self.open_streams: Counter[str] = Counter()
        """This peer's own `watches`, `subscriptions`, `announcements` and `locks`."""
        self._runtime = runtime
        self._timing = Timing(runtime.now, runtime.wall_clock.now, runtime.sleep, runtime.jitter)
        self._locks = Locks(runtime, routing, keys, self._timing)
        self._nonce = nonce = partial(_next_nonce, routing.id, runtime.incarnation, count(1))
        self._forest = forest = Forest(runtime, routing)
        self._watches = Watches(runtime, forest, keys)
        self._discovery = Discovery(runtime, routing, nonce)
        self._topics = Topics(runtime, routing, forest, nonce)
        self.services: list[Service] = [
            self._locks,
            forest,
            self._watches,
            self._discovery,
            self._topics,
        ]

    @cached_property
    def _updating(self) -> WeakValueDictionary[bytes, asyncio.Lock]:
        return WeakValueDictionary()

    @property
    def trees(self) -> int:
        return len(self._forest.trees)

    @property
    def listings(self) -> int:
        return self._discovery.listings.count

    def describe_streams(self) -> str:
        return ", ".join(f"{kind} ({n})" for kind, n in self.open_streams.items() if n)

    async def get_entry(
        self, key: Name, timeout_s: float, *, wait: bool = True
    ) -> VersionedValue | None:
        call = partial(self._read, self._name(key, "key"), wait)
        return await self._admission.run(call, timeout_s, wait)

    async def compare_and_set(
        self,
        key: Name,
        value: bytes,
        version: str | None,
        ttl_s: float | None,
        timeout_s: float,
        *,
        wait: bool = True,
        named: RequestId | None = None,
    ) -> VersionedValue:
        value = checked_bytes(value, "value", self._limits.max_payload_bytes)
        expected, ttl_s = _expected(version), checked_ttl(ttl_s)
        call = partial(self._write_if, self._name(key, "key"), value, ttl_s, expected, wait, named)
        new = await self._admission.run(call, timeout_s, wait, len(value), WRITE_WEIGHT)
        return VersionedValue(value, new.hex(), ttl_s)

    async def delete(
        self,
        key: Name,
        version: str,
        timeout_s: float,
        *,
        wait: bool = True,
        named: RequestId | None = None,
    ) -> None:
        key, expected = self._name(key, "key"), _expected(version)
        call = partial(self._write_if, key, None, None, expected, wait, named)
        await self._admission.run(call, timeout_s, wait, 0, WRITE_WEIGHT)

    async def update(
        self, key: Name, change: Change, ttl_s: float | None, timeout_s: float
    ) -> VersionedValue:
        """This peer's updates of one key take turns, so that only those of different peers race."""
        key, ttl_s = self._name(key, "key"), checked_ttl(ttl_s)
        check_change(change)
        deadline = self._now() + self._admission.checked(timeout_s)

        def write(value: bytes, version: str | None, left_s: float) -> Awaitable[VersionedValue]:
            return self.compare_and_set(key, value, version, ttl_s, left_s)

        turn = self._updating.setdefault(key, asyncio.Lock())
        try:
            await self._runtime.within(timeout_s, turn.acquire(), "")
        except Timeout:
            raise Timeout(NO_EFFECT) from None
        try:
            return await update(partial(self.get_entry, key), write, change, self._timing, deadline)
        finally:
            turn.release()

    @asynccontextmanager
    async def lock(
        self, name: Name, ttl_s: float, value: bytes, waits: bool, timeout_s: float | None
    ) -> AsyncIterator[Lock]:
        """Its claims wait for no other call, or a burst of those could cost it its lease."""
        name = self._name(name, "lock's name")
        claim = checked_claim(f"{self._nonce() >> 16:016x}", ttl_s, value, waits)
        self._admission.checked(DEFAULT_TIMEOUT_S if timeout_s is None else timeout_s)
        with self._counted("locks"):
            async with self._locks.hold(name, claim, timeout_s) as lock:
                yield lock

    async def ask_lock(self, name: Name, claim: Claim | str, timeout_s: float) -> Standing:
        """Pass on a remote client's claim, or the id of one to release."""
        call = partial(self._locks.ask, self._name(name, "lock's name"), False, claim)
        return await self._admission.run(call, timeout_s, False)

    async def lock_holder(
        self, name: Name, timeout_s: float, *, wait: bool = True
    ) -> LockHolder | None:
        call = partial(self._read, lock_key(self._name(name, "lock's name")), wait)
        return state_of(await self._admission.run(call, timeout_s, wait)).shown_holder

    @asynccontextmanager
    async def watch_lock(
        self, name: Name, timeout_s: float
    ) -> AsyncIterator[AsyncIterator[LockHolder | None]]:
        key, holders = lock_key(self._name(name, "lock's name")), States[LockHolder | None]()
        read = partial(self._read, key, True, DEFAULT_TIMEOUT_S)
        async with self.watch(key, timeout_s) as changes:
            following = self._runtime.spawn(follow_holder(self._runtime, changes, read, holders))
            following.add_done_callback(lambda _: holders.fail(NotRunning("the peer is closed")))
            try:
                yield holders
            finally:
                holders.close()
                following.cancel()

    @asynccontextmanager
    async def watch(
        self, key: Name, timeout_s: float
    ) -> AsyncIterator[AsyncIterator[VersionedValue | None]]:
        watching = self._watches.watch(self._name(key, "key"), self._admission.checked(timeout_s))
        with self._counted("watches"):
            async with watching as changes:
                yield changes

    @asynccontextmanager
    async def announce(self, name: Name, payload: bytes, timeout_s: float) -> AsyncIterator[None]:
        name = self._name(name, "name")
        payload = checked_bytes(payload, "announcement's payload", MAX_ANNOUNCEMENT_BYTES)
        with self._counted("announcements"):
            async with self._discovery.announce(name, payload, self._admission.checked(timeout_s)):
                yield

    async def discover(
        self, name: Name, limit: int, timeout_s: float, *, wait: bool = True
    ) -> list[Announcement]:
        if type(limit) is not int or not 1 <= limit <= MAX_DISCOVERED:
            raise InvalidInput(
                f"the limit must be a whole number from 1 to {MAX_DISCOVERED}, not {limit!r}"
            )
        call = partial(self._discovery.discover, self._name(name, "name"), limit, wait)
        return await self._admission.run(call, timeout_s, wait)

    @asynccontextmanager
    async def subscribe(
        self, topic: Name, timeout_s: float
    ) -> AsyncIterator[AsyncIterator[TopicMessage]]:
        subscribing = self._topics.subscribe(
            self._name(topic, "topic"), self._admission.checked(timeout_s)
        )
        with self._counted("subscriptions"):
            async with subscribing as messages:
                yield messages

    async def publish(
        self, topic: Name, payload: bytes, timeout_s: float, *, wait: bool = True
    ) -> None:
        payload = checked_bytes(payload, "payload", self._limits.max_payload_bytes)
        call = partial(self._topics.publish, self._name(topic, "topic"), payload, wait)
        await self._admission.run(call, timeout_s, wait, len(payload), WRITE_WEIGHT)

    def place_in_tree(self, topic: Name) -> TreePlace:
        return self._topics.place(self._name(topic, "topic"))

    async def _read(self, key: bytes, wait: bool, timeout_s: float) -> VersionedValue | None:
        return value_of(await self._keys.read(EntryQuery(key), self._now() + timeout_s, wait))

    async def _write_if(
        self,
        key: bytes,
        value: bytes | None,
        ttl_s: float | None,
        expected: bytes,
        wait: bool,
        named: RequestId | None,
        timeout_s: float,
    ) -> bytes:
        try:
            version = await self._keys.write(key, value, ttl_s, expected, wait, timeout_s, named)
        except Conflict:
            self._stats.conflicts += 1
            raise
        self._stats.conditional_writes += 1
        return version

    def _name(self, name: Name, what: str) -> bytes:
        return checked_key(name, self._limits.max_key_bytes, what)

    @contextmanager
    def _counted(self, kind: str) -> Iterator[None]:
        if (total := self.open_streams.total()) >= self._limits.max_subscriptions:
            raise Overloaded(
                f"the peer is at its limit of {total} watches, subscriptions, announcements "
                "and locks"
            )
        self.open_streams[kind] += 1
        try:
            yield
        finally:
            self.open_streams[kind] -= 1


def _expected(version: str | None) -> bytes:
    if version is None:
        return NO_VERSION
    if (parsed := parse_version(version)) == NO_VERSION:
        raise Conflict("no value has that version")
    return parsed


def _next_nonce(peer_id: str, incarnation: int, draws: Iterator[int]) -> int:
    """A number of 80 bits that no other run draws, even if it has been given the same seed."""
    name = f"{peer_id} {incarnation} {next(draws)}".encode()
    return int.from_bytes(blake2b(name, digest_size=10).digest())
