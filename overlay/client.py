"""A blocking client for one peer's HTTP API. It needs neither aiohttp nor an event loop."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import Self
from urllib.parse import urlencode

import msgspec

from overlay.api.client_connection import MAX_BODY_BYTES, SILENCE_S, ApiConnection, Query
from overlay.api.held_announcement import HeldAnnouncement
from overlay.api.schemas import (
    NO_VALUE,
    Announcements,
    Holdings,
    KeyState,
    Neighbors,
    Probe,
    RouteView,
    Status,
    Written,
)
from overlay.core.addresses import parse_address
from overlay.core.conditions import NetworkConditions
from overlay.core.coordination import MAX_DISCOVERED
from overlay.core.cues import Arrivals, Cue
from overlay.core.errors import InvalidInput, NoSuchKey, NotRunning, Unsupported
from overlay.core.limits import DEFAULT_TIMEOUT_S, KIB
from overlay.core.records import (
    Announcement,
    AppStatus,
    PeerRecord,
    Route,
    TopicMessage,
    TreePlace,
    VersionedValue,
)
from overlay.core.versions import parse_version
from overlay.node.arguments import checked_bytes, checked_key, checked_name
from overlay.system.files import StrPath

__all__ = ["ApiClient", "Status"]

_MAX_QUERY_BYTES = 64 * KIB
"""The peer applies its own limits, which are lower."""


class ApiClient:
    """Calls one peer over kept-alive connections. Threads and forked processes may share it.

    `token` is `api_token(secret, network)`, and `ca` turns TLS on. Every failure is an
    `OverlayError`: the one that the peer reported, or `Unreachable`, `Timeout`, `Refused` or
    `ProtocolError` for the connection itself.
    """

    _silence_s: float | None = SILENCE_S

    def __init__(
        self,
        address: str,
        *,
        token: str | None = None,
        ca: StrPath | None = None,
        timeout: float = DEFAULT_TIMEOUT_S,
    ) -> None:
        self.address = parse_address(address)
        self._connection = ApiConnection(self.address, token, ca, timeout, self._silence_s)
        self._call, self._decode = self._connection.call, self._connection.decode
        self._stream = self._connection.stream

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Drop the connections. A later call opens a new one."""
        self._connection.close()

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
        id: str,
        coordinates: tuple[float, float] | None = None,
        *,
        timeout: float | None = None,
    ) -> Route:
        """The route to a peer, by its id or, with `(r, theta)`, by its full address."""
        return self._route(_destination(id, coordinates), timeout)

    def send(
        self,
        id: str,
        handler: str,
        payload: bytes,
        coordinates: tuple[float, float] | None = None,
        *,
        timeout: float | None = None,
    ) -> bytes:
        """Run a handler on the peer `id` and return its reply. The request is never repeated."""
        query = {
            **_destination(id, coordinates),
            "handler": checked_name(handler, _MAX_QUERY_BYTES),
        }
        body = checked_bytes(payload, "payload", MAX_BODY_BYTES)
        return self._call("POST", "/v1/send", timeout, query, body)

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
        self._call("PUT", "/v1/values", timeout, query, body)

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
        self._call("DELETE", "/v1/values", timeout, query)

    def forget(self, peer_id: str, *, timeout: float | None = None) -> None:
        """Say that a peer is gone for good, as `Peer.forget` does.

        Raises `Unsupported` if the peer that is asked is of an older release.
        """
        try:
            self._call("POST", "/v1/forget", timeout, _destination(peer_id, None))
        except InvalidInput as error:
            if str(error).startswith("no such path"):
                raise Unsupported(
                    f"the peer at {self.address} is of an older release, which cannot forget a peer"
                ) from None
            raise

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
        written = self._decode(self._call("PUT", "/v1/entries", timeout, query, body), Written)
        return VersionedValue(body, written.version, written.ttl)

    @contextmanager
    def watch(
        self, key: str | bytes, *, timeout: float | None = None
    ) -> Iterator[Iterator[VersionedValue | None]]:
        """The key's present state, and then its changes. Other calls can be made meanwhile."""
        with closing(self._stream("GET", "/v1/watch", timeout, _keyed(key))) as events:
            yield (self._decode(data, KeyState).entry for data in events)

    @contextmanager
    def announce(
        self, name: str | bytes, payload: bytes = b"", *, timeout: float | None = None
    ) -> Iterator[HeldAnnouncement]:
        """Have the peer found under `name` until a moment after the block is left.

        If the peer goes away, this logs a warning, and announces again once the peer is back.
        """
        query, body = _named("name", name), checked_bytes(payload, "payload", MAX_BODY_BYTES)
        announce = partial(self._stream, "POST", "/v1/announcements", timeout, query, body)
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
        with closing(
            self._stream("GET", "/v1/messages", timeout, _named("topic", topic))
        ) as events:
            yield (self._decode(data, TopicMessage) for data in events)

    def publish(self, topic: str | bytes, payload: bytes, *, timeout: float | None = None) -> None:
        body = checked_bytes(payload, "payload", MAX_BODY_BYTES)
        self._call("POST", "/v1/messages", timeout, _named("topic", topic), body)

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


def _keyed(key: str | bytes) -> Query:
    return {"key_hex": checked_key(key, _MAX_QUERY_BYTES).hex()}


def _named(what: str, name: str | bytes) -> Query:
    return {what: checked_key(name, _MAX_QUERY_BYTES, what)}


def _condition(version: str | None) -> Query:
    return {"if_version": NO_VALUE if version is None else parse_version(version).hex()}


def _destination(peer_id: str, coordinates: tuple[float, float] | None) -> Query:
    query = {"peer": checked_key(peer_id, _MAX_QUERY_BYTES, "peer id")}
    if coordinates is None:
        return query
    try:
        r, theta = coordinates
    except (TypeError, ValueError):
        raise InvalidInput(f"coordinates are a pair (r, theta), not {coordinates!r:.80}") from None
    return {**query, "r": r, "theta": theta}
