"""A blocking client for one peer's HTTP API. It needs neither aiohttp nor an event loop."""

import http.client
import ssl
import threading
import time
from collections.abc import Mapping
from typing import Self, TypeVar
from urllib.parse import urlencode

import msgspec

from overlay.api.schemas import Holdings, Neighbors, Probe, RouteView, Status
from overlay.core.addresses import parse_address, split_address
from overlay.core.conditions import NetworkConditions
from overlay.core.errors import (
    InvalidInput,
    NoSuchKey,
    NotRunning,
    OverlayError,
    ProtocolError,
    Refused,
    Timeout,
    TooLarge,
    Unreachable,
    error_from_code,
)
from overlay.core.limits import DEFAULT_TIMEOUT_S, KIB, MIB
from overlay.core.records import AppStatus, Failure, PeerRecord, Route
from overlay.node.arguments import checked_bytes, checked_key, checked_name, checked_timeout
from overlay.security.tls import anonymous_context
from overlay.system.files import StrPath, reason

__all__ = ["ApiClient", "Status"]

T = TypeVar("T")
Query = Mapping[str, str | bytes | float]

_GRACE_S = 1.0
"""Added to a routed call's timeout, so that the peer's own account of a failure arrives first."""
_REUSE_S = 5.0
"""Well under the time after which a peer closes an idle connection."""
_MAX_BODY_BYTES = 256 * MIB
_MAX_QUERY_BYTES = 64 * KIB
"""The peer applies its own limits, which are lower than these two."""


class ApiClient:
    """Calls one peer over a kept-alive connection. Threads may share it; their calls take turns.

    `token` is `api_token(secret, network)`, and `ca` turns TLS on. Every failure is an
    `OverlayError`: the one that the peer reported, or `Unreachable`, `Timeout`, `Refused` or
    `ProtocolError` for the connection itself.
    """

    def __init__(
        self,
        address: str,
        *,
        token: str | None = None,
        ca: StrPath | None = None,
        timeout: float = DEFAULT_TIMEOUT_S,
    ) -> None:
        self.address = parse_address(address)
        self._timeout = checked_timeout(timeout)
        self._headers = {}
        if token is not None:
            token = token.strip()
            if not (token.isascii() and token.isalnum()):
                raise InvalidInput("an API token consists of letters and digits")
            self._headers["Authorization"] = f"Bearer {token}"
        host, port = split_address(self.address)
        self._connection = (
            http.client.HTTPConnection(host, port)
            if ca is None
            else http.client.HTTPSConnection(host, port, context=anonymous_context(ca))
        )
        self._last_used = 0.0
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Drop the connection. A later call opens a new one."""
        with self._lock:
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
        body = checked_bytes(payload, "payload", _MAX_BODY_BYTES)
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
        body = checked_bytes(value, "value", _MAX_BODY_BYTES)
        self._call("PUT", "/v1/values", timeout, query, body)

    def get(self, key: str | bytes, *, timeout: float | None = None) -> bytes | None:
        """The value, or None when there is no such key."""
        try:
            return self._call("GET", "/v1/values", timeout, _keyed(key))
        except NoSuchKey:
            return None

    def delete(self, key: str | bytes, *, timeout: float | None = None) -> None:
        self._call("DELETE", "/v1/values", timeout, _keyed(key))

    def holdings(self, *, timeout: float | None = None) -> list[tuple[int, int, str]]:
        """The position, counter and writer of each entry that the peer holds."""
        body = self._decode(self._call("GET", "/v1/holdings", timeout), Holdings)
        return [(int(position, 16), counter, writer) for position, counter, writer in body.entries]

    def app_status(self, *, timeout: float | None = None) -> AppStatus:
        return self._decode(self._call("GET", "/v1/app", timeout), AppStatus)

    def conditions(self, *, timeout: float | None = None) -> NetworkConditions:
        """The network conditions that the peer emulates. Raises `Unsupported` if it cannot."""
        return self._decode(self._call("GET", "/v1/conditions", timeout), NetworkConditions)

    def set_conditions(
        self, conditions: NetworkConditions, *, timeout: float | None = None
    ) -> None:
        self._call("PUT", "/v1/conditions", timeout, body=msgspec.json.encode(conditions))

    def _route(self, query: Query, timeout: float | None) -> Route:
        return self._decode(self._call("GET", "/v1/lookup", timeout, query), RouteView).route

    def _call(
        self,
        method: str,
        path: str,
        timeout: float | None,
        query: Query | None = None,
        body: bytes | None = None,
    ) -> bytes:
        """The body of a successful response. A call with a `query` is one that the peer routes."""
        wait_s = timeout = self._timeout if timeout is None else checked_timeout(timeout)
        if query is not None:
            path += "?" + urlencode({**query, "timeout": timeout})
            wait_s += _GRACE_S
        try:
            with self._lock:
                status, data = self._exchange(method, path, body, wait_s)
        except TimeoutError:
            raise Timeout(f"{self.address} did not answer within {timeout:g} s") from None
        except ssl.SSLCertVerificationError as error:
            raise Refused(
                f"the certificate of {self.address} is not trusted: {error.verify_message}"
            ) from None
        except (http.client.RemoteDisconnected, ConnectionResetError):
            raise Unreachable(
                f"{self.address} closed the connection: it stopped, is overloaded, or needs TLS"
            ) from None
        except ssl.SSLError as error:
            raise Refused(f"TLS with {self.address} failed: {reason(error)}") from None
        except OSError as error:
            raise Unreachable(f"cannot reach {self.address}: {reason(error)}") from None
        except http.client.HTTPException:
            raise ProtocolError(f"{self.address} sent no complete HTTP response") from None
        if status == 400 and data.startswith(b"Got more than"):
            # A request line too long to read is refused before it reaches the API.
            raise TooLarge("the key or the handler's name is over the peer's limit")
        if status != 200:
            problem = self._decode(data, Failure, status).error
            raise error_from_code(problem.code, problem.message)
        return data

    def _exchange(
        self, method: str, path: str, body: bytes | None, wait_s: float
    ) -> tuple[int, bytes]:
        connection = self._connection
        try:
            if not self._is_reusable():
                connection.close()
                connection.timeout = wait_s
                connection.connect()
            connection.sock.settimeout(wait_s)
            connection.request(method, path, body, self._headers)
            with connection.getresponse() as response:
                if response.length is None or response.length > _MAX_BODY_BYTES:
                    raise self._not_a_peer(f"HTTP {response.status}, of unbounded length")
                data = response.read()
        except BaseException:
            connection.close()
            raise
        self._last_used = time.monotonic()
        return response.status, data

    def _is_reusable(self) -> bool:
        sock = self._connection.sock
        if sock is None or time.monotonic() - self._last_used > _REUSE_S:
            return False
        sock.settimeout(0)
        try:
            sock.recv(1)
        except OSError as error:
            return isinstance(error, BlockingIOError | ssl.SSLWantReadError)
        return False

    def _decode(self, data: bytes, shape: type[T], status: int = 200) -> T:
        try:
            return msgspec.json.decode(data, type=shape)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            raise self._not_a_peer(f"HTTP {status}, {error}") from None

    def _not_a_peer(self, detail: str) -> OverlayError:
        return ProtocolError(f"{self.address} does not answer like an overlay peer ({detail})")


def _keyed(key: str | bytes) -> Query:
    return {"key_hex": checked_key(key, _MAX_QUERY_BYTES).hex()}


def _destination(peer_id: str, coordinates: tuple[float, float] | None) -> Query:
    query = {"peer": checked_key(peer_id, _MAX_QUERY_BYTES, "peer id")}
    if coordinates is None:
        return query
    return {**query, "r": coordinates[0], "theta": coordinates[1]}
