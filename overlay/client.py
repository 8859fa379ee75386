"""A blocking client of the peers' HTTP API. It needs neither aiohttp nor an event loop."""

import secrets
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from functools import partial
from typing import Self, TypeVar
from urllib.parse import urlencode

import msgspec

from overlay.api.blocking import TIMING, BlockingScan, Turns, run_blocking
from overlay.api.client_connection import MAX_BODY_BYTES, SILENCE_S, ApiConnection, Query
from overlay.api.failover import Failover
from overlay.api.held_announcement import HeldAnnouncement
from overlay.api.held_lock import HeldLock, HeldLocks
from overlay.api.resumed_stream import GAP, ResumedStream, messages_of, without_repeats
from overlay.api.schemas import (
    NO_VALUE,
    Announcements,
    Holder,
    Holdings,
    KeyState,
    Neighbors,
    PageView,
    Probe,
    RouteView,
    Status,
    Written,
)
from overlay.core.addresses import parse_addresses
from overlay.core.conditions import NetworkConditions
from overlay.core.coordination import MAX_DISCOVERED
from overlay.core.cues import Arrivals, Cue
from overlay.core.errors import InvalidInput, NoSuchKey, NotRunning, Unsupported
from overlay.core.limits import DEFAULT_TIMEOUT_S, KIB
from overlay.core.locks import DEFAULT_TTL_S
from overlay.core.records import (
    Announcement,
    AppStatus,
    LockHolder,
    PeerRecord,
    Route,
    TopicMessage,
    TreePlace,
    VersionedValue,
)
from overlay.core.scans import Page
from overlay.core.versions import parse_version
from overlay.node.arguments import checked_bytes, checked_key, checked_name, checked_ttl
from overlay.node.recipes.lock import checked_claim
from overlay.node.recipes.scan import Scan
from overlay.node.recipes.update import Change, check_change, update
from overlay.system.files import StrPath

__all__ = ["ApiClient", "Status"]

T = TypeVar("T")

_MAX_QUERY_BYTES = 64 * KIB
"""The peer applies its own limits, which are lower."""


class ApiClient:
    """Calls a peer over kept-alive connections. Threads and forked processes may share it.

    Given several addresses, it stays with one until that fails, and then goes on to the next.
    `token` is `api_token(secret, network)`, and `ca` turns TLS on. Every failure is an
    `OverlayError`: the one that the peer reported, or `Unreachable`, `Timeout`, `Refused` or
    `ProtocolError` for the connection itself.
    """

    _silence_s: float | None = SILENCE_S

    def __init__(
        self,
        address: str | Iterable[str],
        *,
        token: str | None = None,
        ca: StrPath | None = None,
        timeout: float = DEFAULT_TIMEOUT_S,
    ) -> None:
        if not (addresses := parse_addresses(address)):
            raise InvalidInput("a client needs the address of a peer, such as 'host:7000'")
        several = len(addresses) > 1
        self._locks = HeldLocks()
        self._peers = Failover(
            [ApiConnection(each, token, ca, self._silence_s, several) for each in addresses],
            timeout,
            self._locks.check,
        )
        self._call, self._call_once = self._peers.call, self._peers.call_once
        self._write = self._peers.write
        self._updates = Turns()
        self._signer: ApiConnection | None = None

    @property
    def address(self) -> str:
        """That of the peer which the next call goes to first."""
        return self._peers.current.address

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Drop the connections. A later call opens a new one."""
        for connection in self._peers.connections:
            connection.close()

    def status(self, *, timeout: float | None = None) -> Status:
        return self._decode(self._call("GET", "/v1/status", timeout), Status)

    def neighbors(self, *, timeout: float | None = None) -> list[PeerRecord]:
        body = self._decode(self._call("GET", "/v1/neighbors", timeout), Neighbors)
        return [view.record for view in body.neighbors]

    def ready(self, *, timeout: float | None = None) -> bool:
        """Whether the peer has joined and can route. Raises `Unreachable` if it is not there."""
        try:
            return self._decode(self._call("GET", "/readyz", timeout), Probe).ok
        except NotRunning:
            return False

    def lookup(self, key: str | bytes, *, timeout: float | None = None) -> Route:
        """The route to the peer responsible for `key`."""
        return self._route(_keyed(key), timeout)

    def find_peer(
        self,
        id: str | PeerRecord,
        coordinates: tuple[float, float] | None = None,
        *,
        timeout: float | None = None,
    ) -> Route:
        """The route to a peer, by its record, its id, or its id and `(r, theta)`."""
        return self._route(_destination(id, coordinates), timeout)

    def request(
        self,
        peer: str | PeerRecord,
        name: str,
        payload: bytes = b"",
        *,
        private: bool = False,
        timeout: float | None = None,
    ) -> bytes:
        """Run the handler `name` on a peer, at most once, and return its reply."""
        if private:
            raise Unsupported("a private request needs a key of one's own; use Peer(None, ...)")
        return self.send(peer, name, payload, timeout=timeout)

    def send(
        self,
        id: str | PeerRecord,
        handler: str,
        payload: bytes,
        coordinates: tuple[float, float] | None = None,
        *,
        timeout: float | None = None,
    ) -> bytes:
        """As `request`, with the peer's coordinates beside its id."""
        query = {
            **_destination(id, coordinates),
            "handler": checked_name(handler, _MAX_QUERY_BYTES),
        }
        body = checked_bytes(payload, "payload", MAX_BODY_BYTES)
        return self._call_once("POST", "/v1/send", timeout, query, body)

    def put(
        self,
        key: str | bytes,
        value: bytes,
        ttl: float | None = None,
        *,
        timeout: float | None = None,
    ) -> None:
        query = _keyed(key) if ttl is None else {**_keyed(key), "ttl": ttl}
        body = checked_bytes(value, "value", MAX_BODY_BYTES)
        self._write("PUT", "/v1/values", timeout, query, body)

    def get(self, key: str | bytes, *, timeout: float | None = None) -> bytes | None:
        """The value, or None when there is no such key."""
        try:
            return self._call("GET", "/v1/values", timeout, _keyed(key))
        except NoSuchKey:
            return None

    def delete(
        self, key: str | bytes, *, if_version: str | None = None, timeout: float | None = None
    ) -> None:
        query = _keyed(key) if if_version is None else {**_keyed(key), **_condition(if_version)}
        self._write("DELETE", "/v1/values", timeout, query)

    def forget(self, peer_id: str, *, timeout: float | None = None) -> None:
        """Say that a peer is gone for good, as `Peer.forget` does.

        Raises `Unsupported` if the peer that is asked is of an older release.
        """
        self._call("POST", "/v1/forget", timeout, _destination(peer_id, None))

    def put_signed(self, name: str | bytes, value: bytes, *, timeout: float | None = None) -> None:
        """Have the peer sign and store a value under its own id. It must be on this machine.

        All signed writes of a client go to the peer that took the first, since its id names them.
        """
        self._sign("PUT", name, timeout, checked_bytes(value, "value", MAX_BODY_BYTES))

    def get_signed(
        self, writer: str, name: str | bytes, *, timeout: float | None = None
    ) -> bytes | None:
        """What the peer with the id `writer` has signed under `name`. The peer verifies it."""
        query = {**_destination(writer, None), **_named("name", name)}
        try:
            return self._call("GET", "/v1/signed", timeout, query)
        except NoSuchKey:
            return None

    def delete_signed(self, name: str | bytes, *, timeout: float | None = None) -> None:
        self._sign("DELETE", name, timeout)

    def scan_signed(
        self, *, timeout: float | None = None
    ) -> Iterator[tuple[bytes, VersionedValue]]:
        """All signed values as they are stored, with their signatures, for a backup."""
        return self._scan("/v1/signed/entries", {}, None, timeout)

    def restore_signed(
        self, key: bytes, value: bytes, version: str, *, timeout: float | None = None
    ) -> None:
        """Store what `scan_signed` has given, unless a later value is there. Raises `Tampered`."""
        query = {**_keyed(key), "version": parse_version(version).hex()}
        body = checked_bytes(value, "value", MAX_BODY_BYTES)
        self._call("PUT", "/v1/signed/entries", timeout, query, body)

    def get_entry(self, key: str | bytes, *, timeout: float | None = None) -> VersionedValue | None:
        return self._decode(self._call("GET", "/v1/entries", timeout, _keyed(key)), KeyState).entry

    def compare_and_set(
        self,
        key: str | bytes,
        value: bytes,
        version: str | None,
        ttl: float | None = None,
        *,
        timeout: float | None = None,
    ) -> VersionedValue:
        """Store a value if the key has this version or, for None, has no value.

        Otherwise it raises `Conflict`.
        """
        query = {**_keyed(key), **_condition(version), **({} if ttl is None else {"ttl": ttl})}
        body = checked_bytes(value, "value", MAX_BODY_BYTES)
        written = self._decode(self._write("PUT", "/v1/entries", timeout, query, body), Written)
        return VersionedValue(body, written.version, written.ttl)

    def update(
        self,
        key: str | bytes,
        change: Change,
        ttl: float | None = None,
        *,
        timeout: float | None = None,
    ) -> VersionedValue:
        """Replace the value by what `change` makes of it, at most once, as `Peer.update` does."""
        key, ttl = checked_key(key, _MAX_QUERY_BYTES), checked_ttl(ttl)
        check_change(change)
        deadline = TIMING.now() + (timeout := self._peers.checked(timeout))

        async def read(left_s: float) -> VersionedValue | None:
            return self.get_entry(key, timeout=left_s)

        async def write(value: bytes, version: str | None, left_s: float) -> VersionedValue:
            return self.compare_and_set(key, value, version, ttl, timeout=left_s)

        with self._updates.taken(key, timeout):
            return run_blocking(update(read, write, change, TIMING, deadline))

    def scan(
        self, prefix: str | bytes = b"", *, limit: int | None = None, timeout: float | None = None
    ) -> Iterator[tuple[bytes, VersionedValue]]:
        """The keys that start with `prefix`, in order, with their entries, as `Peer.scan` has."""
        return self._scan("/v1/keys", _named("prefix", prefix), limit, timeout)

    @contextmanager
    def lock(
        self,
        name: str | bytes,
        ttl: float = DEFAULT_TTL_S,
        *,
        value: bytes = b"",
        wait: bool = True,
        timeout: float | None = None,
    ) -> Iterator[HeldLock]:
        """Hold a lock inside the block, as `Peer.lock` does. With no timeout, it waits for ever.

        Nothing interrupts the block. Once the lock is lost, `LockLost` is raised by its `check` and
        `wait`, by each call that the block's thread makes on this client, and at the block's end.
        """
        name = checked_key(name, _MAX_QUERY_BYTES, "lock's name")
        claim = checked_claim(secrets.token_hex(8), ttl, value, wait)
        self._peers.checked(timeout)
        with self._locks.holding(self._peers, name, claim, timeout) as lock:
            yield lock

    def lock_holder(self, name: str | bytes, *, timeout: float | None = None) -> LockHolder | None:
        body = self._call("GET", "/v1/locks", timeout, _named("name", name))
        return self._decode(body, Holder).holder

    @contextmanager
    def watch_lock(
        self, name: str | bytes, *, timeout: float | None = None
    ) -> Iterator[Iterator[LockHolder | None]]:
        """The lock's present holder or None, and then each change."""
        query = _named("name", name)
        with self._stream("a watch of a lock", "/v1/locks/watch", timeout, query) as events:
            holders = (self._decode(data, Holder).holder for data in events if data != GAP)
            yield without_repeats(holders, lambda holder: holder and holder.token)

    @contextmanager
    def watch(
        self, key: str | bytes, *, timeout: float | None = None
    ) -> Iterator[Iterator[VersionedValue | None]]:
        """The key's present state, and then its changes. Other calls can be made meanwhile."""
        with self._stream("a watch", "/v1/watch", timeout, _keyed(key)) as events:
            entries = (self._decode(data, KeyState).entry for data in events if data != GAP)
            yield without_repeats(entries, lambda entry: entry and entry.version)

    @contextmanager
    def announce(
        self, name: str | bytes, payload: bytes = b"", *, timeout: float | None = None
    ) -> Iterator[HeldAnnouncement]:
        """Have the peer found under `name` until a moment after the block is left.

        If the peer goes away, this logs a warning, and announces again at the first that answers.
        """
        query, body = _named("name", name), checked_bytes(payload, "payload", MAX_BODY_BYTES)
        announce = self._peers.opener("POST", "/v1/announcements", timeout, query, body)
        with closing(HeldAnnouncement(name, announce)) as announcement:
            yield announcement

    def discover(
        self, name: str | bytes, *, limit: int = MAX_DISCOVERED, timeout: float | None = None
    ) -> list[Announcement]:
        query = {**_named("name", name), "limit": limit}
        body = self._call("GET", "/v1/announcements", timeout, query)
        return self._decode(body, Announcements).announcements

    @contextmanager
    def subscribe(
        self, topic: str | bytes, *, timeout: float | None = None
    ) -> Iterator[Iterator[TopicMessage]]:
        """What is published from now on. After a change of peer, the next `missed` is None."""
        query = _named("topic", topic)
        with self._stream("a subscription", "/v1/messages", timeout, query) as events:
            yield messages_of(events, partial(self._decode, shape=TopicMessage))

    def publish(self, topic: str | bytes, payload: bytes, *, timeout: float | None = None) -> None:
        body = checked_bytes(payload, "payload", MAX_BODY_BYTES)
        self._call_once("POST", "/v1/messages", timeout, _named("topic", topic), body)

    def place_in_tree(self, topic: str | bytes, *, timeout: float | None = None) -> TreePlace:
        """The peer's parent and children in the topic's tree."""
        path = "/v1/tree?" + urlencode(_named("topic", topic))
        return self._decode(self._call("GET", path, timeout), TreePlace)

    def holdings(self, *, timeout: float | None = None) -> list[tuple[int, int, str]]:
        """The position, counter and writer of each entry that the peer holds."""
        body = self._decode(self._call("GET", "/v1/holdings", timeout), Holdings)
        return [(int(position, 16), counter, writer) for position, counter, writer in body.entries]

    def app_status(self, *, timeout: float | None = None) -> AppStatus:
        return self._decode(self._call("GET", "/v1/app", timeout), AppStatus)

    def cue(self, cue: Cue, *, timeout: float | None = None) -> Arrivals:
        """Cue a peer that takes part in a run, as its harness does."""
        body = msgspec.json.encode(cue)
        return self._decode(self._call("PUT", "/v1/cue", timeout, body=body), Arrivals)

    def conditions(self, *, timeout: float | None = None) -> NetworkConditions:
        """The network conditions that the peer emulates. Raises `Unsupported` if it cannot."""
        return self._decode(self._call("GET", "/v1/conditions", timeout), NetworkConditions)

    def set_conditions(
        self, conditions: NetworkConditions, *, timeout: float | None = None
    ) -> None:
        try:
            body = msgspec.json.encode(conditions)
        except (TypeError, ValueError) as error:
            raise InvalidInput(f"bad conditions: {error}") from None
        self._call("PUT", "/v1/conditions", timeout, body=body)

    def _route(self, query: Query, timeout: float | None) -> Route:
        return self._decode(self._call("GET", "/v1/lookup", timeout, query), RouteView).route

    def _scan(
        self, path: str, query: Query, limit: int | None, timeout: float | None
    ) -> BlockingScan:
        async def page(start: bytes, count: int) -> Page:
            paged = {**query, "start": start.hex(), "count": count}
            return self._decode(self._call("GET", path, timeout, paged), PageView).page

        self._peers.checked(timeout)
        return BlockingScan(Scan(page, limit))

    def _sign(
        self, method: str, name: str | bytes, timeout: float | None, body: bytes | None = None
    ) -> None:
        def attempt(connection: ApiConnection, left_s: float) -> None:
            connection.call(method, "/v1/signed", left_s, _named("name", name), body)
            self._signer = connection

        self._locks.check()
        if self._signer is None:
            self._peers.once(attempt, timeout)
        else:
            attempt(self._signer, self._peers.checked(timeout))

    def _stream(
        self, what: str, path: str, timeout: float | None, query: Query
    ) -> AbstractContextManager[Iterable[bytes]]:
        open_stream = self._peers.opener("GET", path, timeout, query)
        if self._peers.has_several:
            return closing(ResumedStream(what, open_stream))
        return closing(open_stream())

    def _decode(self, data: bytes, shape: type[T]) -> T:
        return self._peers.current.decode(data, shape)


def _keyed(key: str | bytes) -> Query:
    return {"key_hex": checked_key(key, _MAX_QUERY_BYTES).hex()}


def _named(what: str, name: str | bytes) -> Query:
    return {what: checked_key(name, _MAX_QUERY_BYTES, what)}


def _condition(version: str | None) -> Query:
    return {"if_version": NO_VALUE if version is None else parse_version(version).hex()}


def _destination(peer_id: str | PeerRecord, coordinates: tuple[float, float] | None) -> Query:
    if isinstance(peer_id, PeerRecord):
        return _destination(peer_id.id, coordinates or peer_id.coordinates)
    query = {"peer": checked_key(peer_id, _MAX_QUERY_BYTES, "peer id")}
    if coordinates is None:
        return query
    try:
        r, theta = coordinates
    except (TypeError, ValueError):
        raise InvalidInput(f"coordinates are a pair (r, theta), not {coordinates!r:.80}") from None
    return {**query, "r": r, "theta": theta}
