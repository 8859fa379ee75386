"""The attributes and calls that real and simulated peers share."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager

from overlay.core.coordination import MAX_DISCOVERED
from overlay.core.geometry import Coordinates
from overlay.core.limits import DEFAULT_TIMEOUT_S
from overlay.core.locks import DEFAULT_TTL_S
from overlay.core.records import (
    Announcement,
    LockHolder,
    PeerRecord,
    Route,
    TopicMessage,
    VersionedValue,
)
from overlay.node.node import Node
from overlay.node.recipes.lock import Lock
from overlay.node.stats import Stats


class PeerInterface(ABC):
    @property
    def address(self) -> str:
        """The `host:port` at which other peers and API clients reach this one.

        A peer that opens no port has a placeholder here, which cannot be dialled.
        """
        return self.record.address

    @property
    def outbound_only(self) -> bool:
        """Whether nobody can dial this peer: it opens no port, or has failed its dial-back."""
        return self._started().outbound_only

    @property
    def outbound_peers(self) -> list[str]:
        """The ids of the outbound-only peers that this one is a gateway for."""
        return self._started().outbound_peers

    @property
    def record(self) -> PeerRecord:
        """This peer's full address, as `request` and `find_peer` take it."""
        return self._started().record

    @property
    def coordinates(self) -> Coordinates:
        return self.record.coordinates

    @property
    def neighbors(self) -> list[PeerRecord]:
        """The peers that the topology links this one to. If it is outbound-only, its gateways."""
        return self._started().neighbors

    @property
    def shortcuts(self) -> list[PeerRecord]:
        """The peers that it is linked to besides, to shorten routes."""
        return self._started().shortcuts

    @property
    def ready(self) -> bool:
        """Whether the peer has joined, can route, and holds its keys.

        An outbound-only peer is not ready while no gateway answers.
        """
        return self._can_run and self._started().ready

    @property
    def settled(self) -> bool:
        """Whether no work on its links or its radius is pending."""
        return self._can_run and self._started().settled

    @property
    def size_estimate(self) -> float:
        """How many peers this one believes the network has."""
        return self._started().size_estimate

    @property
    def stats(self) -> Stats:
        return self._started().stats

    async def lookup(self, key: str | bytes, *, timeout: float = DEFAULT_TIMEOUT_S) -> Route:
        """The route to the peer responsible for `key`. Text is taken as UTF-8."""
        return await self._checked_node().lookup(key, timeout)

    async def find_peer(
        self, peer: str | PeerRecord, *, timeout: float = DEFAULT_TIMEOUT_S
    ) -> Route:
        """The route to a peer, by id or by record. Raises `PeerNotFound` if it is not there."""
        return await self._checked_node().find_peer(peer, timeout)

    async def request(
        self,
        peer: str | PeerRecord,
        name: str,
        payload: bytes = b"",
        *,
        private: bool = False,
        timeout: float = DEFAULT_TIMEOUT_S,
    ) -> bytes:
        """Run the handler `name` on a peer, at most once, and return its reply.

        Raises `PeerNotFound`, `NoSuchHandler`, `TooLarge` or `HandlerError`; or, if the handler
        may or may not have run, `Unavailable`, `Overloaded` or `Timeout`. A `private` request is
        encrypted from end to end, with both ids proved, and can also raise `Tampered`.
        """
        return await self._checked_node().request(peer, name, payload, timeout, private=private)

    async def open_connection(
        self, peer: str | PeerRecord, name: str, *, timeout: float = DEFAULT_TIMEOUT_S
    ) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        """A private stream to a peer's connection handler. The timeout bounds only the opening.

        If it breaks, reading and draining raise `ConnectionLost`, which is a `ConnectionError`.
        """
        return await self._checked_node().open_connection(peer, name, timeout)

    async def put(
        self,
        key: str | bytes,
        value: bytes,
        ttl: float | None = None,
        *,
        timeout: float = DEFAULT_TIMEOUT_S,
    ) -> None:
        """Store a value, for `ttl` seconds if given. Returns once a majority of replicas has it.

        Raises `TooLarge`, `StorageFull`, `Unavailable`, `Overloaded` or `Timeout`. After any but
        the first, the value may or may not have been stored.
        """
        await self._checked_node().put(key, value, ttl, timeout)

    async def get(self, key: str | bytes, *, timeout: float = DEFAULT_TIMEOUT_S) -> bytes | None:
        """The value, or None when there is no such key.

        Raises `Unavailable`, `Overloaded` or `Timeout` when it cannot find out.
        """
        return await self._checked_node().get(key, timeout)

    async def delete(
        self, key: str | bytes, *, if_version: str | None = None, timeout: float = DEFAULT_TIMEOUT_S
    ) -> None:
        """Remove a key's value, if it has one. It is a write, and fails as `put` does.

        With `if_version` it is a conditional write, and raises `Conflict` for any other version.
        With None it is unconditional, whereas `compare_and_set` takes None to mean "has no value".
        """
        if if_version is None:
            await self._checked_node().delete(key, timeout)
        else:
            await self._checked_node().coordination.delete(key, if_version, timeout)

    async def forget(self, peer_id: str, *, timeout: float = DEFAULT_TIMEOUT_S) -> None:
        """Tell a network under `on_partition="wait"` that a peer is gone for good.

        Keys whose majority needed it are served again by the replicas that remain, which may lack
        the latest writes. Raises `InvalidInput` if that peer is running.
        """
        await self._checked_node().forget(peer_id, timeout)

    async def put_signed(
        self, name: str | bytes, value: bytes, *, timeout: float = DEFAULT_TIMEOUT_S
    ) -> None:
        """Store a value under this peer's id and `name`, where no other peer can write."""
        await self._checked_node().put_signed(name, value, timeout)

    async def get_signed(
        self, writer: str, name: str | bytes, *, timeout: float = DEFAULT_TIMEOUT_S
    ) -> bytes | None:
        """What the peer with the id `writer` has stored under `name`, or None.

        Raises `Tampered` for a value that it has not signed, or one older than was seen before.
        """
        return await self._checked_node().get_signed(writer, name, timeout)

    async def delete_signed(self, name: str | bytes, *, timeout: float = DEFAULT_TIMEOUT_S) -> None:
        await self._checked_node().delete_signed(name, timeout)

    async def get_entry(
        self, key: str | bytes, *, timeout: float = DEFAULT_TIMEOUT_S
    ) -> VersionedValue | None:
        """As `get`, with the value's `version` and the `ttl` that it has left."""
        return await self._checked_node().coordination.get_entry(key, timeout)

    async def compare_and_set(
        self,
        key: str | bytes,
        value: bytes,
        version: str | None,
        ttl: float | None = None,
        *,
        timeout: float = DEFAULT_TIMEOUT_S,
    ) -> VersionedValue:
        """Store a value only if the key has this version or, for None, has no value.

        Of racing calls exactly one wins, except that each side of a partition can have a winner.
        The others raise `Conflict`. After any other error, the value may or may not be stored.
        """
        coordination = self._checked_node().coordination
        return await coordination.compare_and_set(key, value, version, ttl, timeout)

    async def update(
        self,
        key: str | bytes,
        change: Callable[[bytes | None], bytes],
        ttl: float | None = None,
        *,
        timeout: float = DEFAULT_TIMEOUT_S,
    ) -> VersionedValue:
        """Replace the value, or None if there is none, by what `change` makes of it.

        It calls `change` again whenever another write has come between, and takes effect at most
        once. After `Timeout`, `Unavailable`, `Overloaded` or `StorageFull`, it may have.
        """
        return await self._checked_node().coordination.update(key, change, ttl, timeout)

    def scan(
        self,
        prefix: str | bytes = b"",
        *,
        limit: int | None = None,
        timeout: float = DEFAULT_TIMEOUT_S,
    ) -> AsyncIterator[tuple[bytes, VersionedValue]]:
        """Gives the keys that start with `prefix`, in order, each with its entry.

        It is no snapshot. Each page of up to 1,000 keys visits the whole ring, within the timeout.
        """
        return self._checked_node().scan(prefix, limit, timeout)

    def lock(
        self,
        name: str | bytes,
        ttl: float = DEFAULT_TTL_S,
        *,
        value: bytes = b"",
        wait: bool = True,
        timeout: float | None = None,
    ) -> AbstractAsyncContextManager[Lock]:
        """Hold a lock inside the block, which is cancelled and raises `LockLost` if it is lost.

        It waits its turn, for ever unless there is a timeout. Without `wait`, a lock that is taken
        raises `Conflict`. Others see the `value`, and get the lock `ttl` seconds after a crash.
        """
        return self._checked_node().coordination.lock(name, ttl, value, wait, timeout)

    async def lock_holder(
        self, name: str | bytes, *, timeout: float = DEFAULT_TIMEOUT_S
    ) -> LockHolder | None:
        """Who holds the lock, or None if nobody does."""
        return await self._checked_node().coordination.lock_holder(name, timeout)

    def watch_lock(
        self, name: str | bytes, *, timeout: float = DEFAULT_TIMEOUT_S
    ) -> AbstractAsyncContextManager[AsyncIterator[LockHolder | None]]:
        """Gives the lock's present holder or None, and then each change, as `watch` does."""
        return self._checked_node().coordination.watch_lock(name, timeout)

    def watch(
        self, key: str | bytes, *, timeout: float = DEFAULT_TIMEOUT_S
    ) -> AbstractAsyncContextManager[AsyncIterator[VersionedValue | None]]:
        """Gives the key's present state, and then its changes. None stands for no value.

        It may skip states, but always reaches the latest. The timeout bounds only the entry.
        """
        return self._checked_node().coordination.watch(key, timeout)

    def announce(
        self, name: str | bytes, payload: bytes = b"", *, timeout: float = DEFAULT_TIMEOUT_S
    ) -> AbstractAsyncContextManager[None]:
        """Be found under `name` while inside the block, and for at most 20 s after a crash."""
        return self._checked_node().coordination.announce(name, payload, timeout)

    async def discover(
        self, name: str | bytes, *, limit: int = MAX_DISCOVERED, timeout: float = DEFAULT_TIMEOUT_S
    ) -> list[Announcement]:
        """Who is announced under `name`, in random order. Of more than `limit`, a random sample."""
        return await self._checked_node().coordination.discover(name, limit, timeout)

    def subscribe(
        self, topic: str | bytes, *, timeout: float = DEFAULT_TIMEOUT_S
    ) -> AbstractAsyncContextManager[AsyncIterator[TopicMessage]]:
        """Gives what is published from the entry on: each publisher's messages in order, once."""
        return self._checked_node().coordination.subscribe(topic, timeout)

    async def publish(
        self, topic: str | bytes, payload: bytes, *, timeout: float = DEFAULT_TIMEOUT_S
    ) -> None:
        """Send to every subscriber. Returns once the topic's owner has passed the message on."""
        await self._checked_node().coordination.publish(topic, payload, timeout)

    @property
    def _can_run(self) -> bool:
        return True

    def _checked_node(self) -> Node:
        """The node, for a call."""
        return self._started()

    @abstractmethod
    def _started(self) -> Node:
        """The node, or else `NotRunning`."""
