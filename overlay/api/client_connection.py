"""The blocking HTTP under `ApiClient`: kept-alive connections, and one more for each stream."""

import http.client
import logging
import os
import socket
import ssl
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from typing import TypeVar
from urllib.parse import urlencode

import msgspec

from overlay.api.connection_pool import ConnectionPool
from overlay.api.event_format import EVENT_STREAM, KEEP_ALIVE_S, MAX_LINE_BYTES, EventParser
from overlay.core.addresses import split_address
from overlay.core.errors import (
    InvalidInput,
    NotRunning,
    OverlayError,
    ProtocolError,
    Refused,
    Timeout,
    TooLarge,
    Unreachable,
    Unsupported,
    error_from_code,
)
from overlay.core.limits import MIB
from overlay.core.records import Failure
from overlay.security.tls import anonymous_context
from overlay.system.files import StrPath, reason
from overlay.system.forks import close_on_fork

T = TypeVar("T")
Query = Mapping[str, str | bytes | float]

MAX_BODY_BYTES = 256 * MIB
SILENCE_S = 4 * KEEP_ALIVE_S
"""A stream that says nothing for so long has lost its peer."""

_HASTE = 0.4
"""The share of that silence which is borne where another peer can take the stream."""
_GRACE_S = 1.0
"""Added to a routed call's timeout, so that the peer's own account of a failure arrives first."""

log = logging.getLogger("overlay.client")


class NotConnected(Unreachable):
    """No connection was made, so nothing was sent."""


class EventStream:
    """The data of each event of one response. It belongs to the process that opened it."""

    def __init__(
        self, address: str, sock: socket.socket, response: http.client.HTTPResponse
    ) -> None:
        self.address = address
        self._socket = sock
        self._silence_s = sock.gettimeout() or SILENCE_S
        self._response = response
        self._pid = os.getpid()
        self._is_closed = False
        self._reading = threading.Lock()
        self._parser = EventParser()

    @property
    def is_forked(self) -> bool:
        return os.getpid() != self._pid

    def check_process(self) -> None:
        if self.is_forked:
            raise NotRunning(
                "the stream belongs to the process from which this one was forked; open another"
            )

    def __iter__(self) -> Iterator[bytes]:
        parser = self._parser
        while line := self._read_line():
            was_cut_off, data = parser.is_cut_off, parser.feed(line)
            if parser.is_cut_off and not was_cut_off:
                log.warning(
                    "the peer at %s is cut off from its network, and so are the watches, "
                    "subscriptions and announcements that go through it",
                    self.address,
                )
            elif was_cut_off and not parser.is_cut_off:
                log.info("the peer at %s serves its streams again", self.address)
            if data is not None:
                yield data

    def close(self) -> None:
        """End it, also for a reader in another thread. A forked child leaves it to its parent."""
        self._is_closed = True
        if not self.is_forked:
            with suppress(OSError):
                socket.socket.shutdown(self._socket, socket.SHUT_RDWR)  # beneath any TLS
            with self._reading:
                self._response.close()
                self._socket.close()

    def _read_line(self) -> bytes:
        """The next line, or nothing once this side has closed the stream."""
        self.check_process()
        try:
            with _explained(self.address, self._silence_s), self._reading:
                line = b"" if self._is_closed else self._response.readline(MAX_LINE_BYTES)
        except ProtocolError:  # The last chunk never came.
            line = b""
        except OverlayError:
            if not self._is_closed:
                raise
        if self._is_closed:
            return b""
        if not line:
            raise Unreachable(f"{self.address} has ended the stream")
        return line


class ApiConnection:
    def __init__(
        self,
        address: str,
        token: str | None,
        ca: StrPath | None,
        silence_s: float | None,
        has_stand_in: bool,
    ) -> None:
        """A peer that `has_stand_in` is given up sooner, since another can take its place."""
        self.address = address
        self._silence_s = silence_s and (silence_s * _HASTE if has_stand_in else silence_s)
        self._has_stand_in = has_stand_in
        self._headers = {}
        if token is not None:
            token = token.strip() if isinstance(token, str) else ""
            if not (token.isascii() and token.isalnum()):
                raise InvalidInput("an API token is text that consists of letters and digits")
            self._headers["Authorization"] = f"Bearer {token}"
        self._tls = None if ca is None else anonymous_context(ca)
        self._pool = ConnectionPool()

    def close(self) -> None:
        """Close the idle connections now, and the others when their calls end."""
        pool, self._pool = self._pool, ConnectionPool()
        pool.close()

    def call(
        self,
        method: str,
        path: str,
        timeout: float,
        query: Query | None = None,
        body: bytes | None = None,
        *,
        takes_turn: bool = True,
    ) -> bytes:
        """The body of a successful response. A call with a `query` is one that the peer routes."""
        if self._pool.is_forked:
            self.close()
        pool = self._pool
        turn = pool.turn(timeout) if takes_turn else nullcontext(timeout)
        with _explained(self.address, timeout), turn as left_s:
            path, wait_s = self._timed(path, query, left_s)
            status, data = self._exchange(pool, method, path, body, wait_s)
        if status != 200:
            raise self._failure(status, data)
        return data

    def stream(
        self, method: str, path: str, timeout: float, query: Query, body: bytes | None = None
    ) -> EventStream:
        """Open a stream on a connection of its own. The caller closes it."""
        path, wait_s = self._timed(path, query, timeout)
        with _explained(self.address, timeout):
            connection = self._connect(wait_s)
            try:
                connection.request(method, path, body, self._headers)
                sock, response = connection.sock, connection.getresponse()
                if response.getheader("Content-Type") != EVENT_STREAM:
                    raise self._failure(response.status, self._read(response))
                sock.settimeout(self._silence_s)
            except BaseException:
                connection.close()
                raise
        return EventStream(self.address, sock, response)

    def _connect(self, wait_s: float) -> http.client.HTTPConnection:
        host, port = split_address(self.address)
        connection = http.client.HTTPConnection(host, port, wait_s)
        if self._tls is not None:
            connection = http.client.HTTPSConnection(host, port, timeout=wait_s, context=self._tls)
        try:
            with _explained(self.address, wait_s):
                connection.connect()
        except BaseException as error:
            connection.close()
            if isinstance(error, Unreachable):
                raise NotConnected(*error.args) from None
            raise
        close_on_fork(connection.sock)
        return connection

    def _timed(self, path: str, query: Query | None, timeout: float) -> tuple[str, float]:
        """The whole path, and how long to wait for the response."""
        if query is None:
            return path, timeout
        parameters = urlencode({**query, "timeout": timeout}, errors="backslashreplace")
        grace_s = min(_GRACE_S, timeout / 10) if self._has_stand_in else _GRACE_S
        return f"{path}?{parameters}", timeout + grace_s

    def _failure(self, status: int, data: bytes) -> OverlayError:
        if status == 400 and data.startswith(b"Got more than"):
            # A request line too long to read is refused before it reaches the API.
            return TooLarge("the key or the handler's name is over the peer's limit")
        problem = self.decode(data, Failure, status).error
        if problem.message.startswith(("no such path", "unknown parameter")):
            return Unsupported(
                f"the peer at {self.address} is of an older release, which lacks this call"
            )
        return error_from_code(problem.code, problem.message)

    def _read(self, response: http.client.HTTPResponse) -> bytes:
        with response:
            if response.length is None or response.length > MAX_BODY_BYTES:
                raise self._not_a_peer(f"HTTP {response.status}, of unbounded length")
            return response.read()

    def _exchange(
        self, pool: ConnectionPool, method: str, path: str, body: bytes | None, wait_s: float
    ) -> tuple[int, bytes]:
        connection = pool.take() or self._connect(wait_s)
        try:
            connection.sock.settimeout(wait_s)
            connection.request(method, path, body, self._headers)
            data = self._read(response := connection.getresponse())
        except BaseException:
            connection.close()
            raise
        pool.keep(connection)
        return response.status, data

    def decode(self, data: bytes, shape: type[T], status: int = 200) -> T:
        try:
            return msgspec.json.decode(data, type=shape)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            raise self._not_a_peer(f"HTTP {status}, {error}") from None

    def _not_a_peer(self, detail: str) -> OverlayError:
        return ProtocolError(f"{self.address} does not answer like an overlay peer ({detail})")


@contextmanager
def _explained(address: str, timeout: float) -> Iterator[None]:
    try:
        yield
    except OverlayError:
        raise
    except TimeoutError:
        raise Timeout(f"{address} did not answer within {timeout:g} s") from None
    except ssl.SSLCertVerificationError as error:
        raise Refused(
            f"the certificate of {address} is not trusted: {error.verify_message}"
        ) from None
    except (http.client.RemoteDisconnected, ConnectionResetError):
        raise Unreachable(
            f"{address} closed the connection: it stopped, is overloaded, or needs TLS"
        ) from None
    except ssl.SSLError as error:
        raise Refused(f"TLS with {address} failed: {reason(error)}") from None
    except OSError as error:
        raise Unreachable(f"cannot reach {address}: {reason(error)}") from None
    except http.client.HTTPException:
        raise ProtocolError(f"{address} sent no complete HTTP response") from None
