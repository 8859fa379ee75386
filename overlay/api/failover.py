"""Chooses which of a client's peers takes a call, and when a call may go on to the next."""

import logging
import secrets
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import TypeVar

from overlay.api.client_connection import ApiConnection, EventStream, NotConnected, Query
from overlay.core.errors import (
    InvalidInput,
    NoRoute,
    NotRunning,
    OverlayError,
    Overloaded,
    ProtocolError,
    Refused,
    Timeout,
    Unavailable,
    Unreachable,
    Unsupported,
)
from overlay.core.writes import RequestId
from overlay.node.arguments import checked_timeout

T = TypeVar("T")
Attempt = Callable[[ApiConnection, float], T]
"""Takes the peer to call, and the time that it has."""

OF_THE_PEER = Unreachable, NotRunning, ProtocolError, Timeout, Unavailable, Overloaded, NoRoute
"""The errors that another peer may not give."""

_TURN_S = 5.0
_LEAST_S = 0.001

log = logging.getLogger("overlay.client")


class Failover:
    """Calls stay with one peer until it fails. With only one, each is a single attempt."""

    def __init__(
        self, connections: Sequence[ApiConnection], timeout: float, check: Callable[[], None]
    ) -> None:
        """`check` runs before each `call`, `call_once`, `write` and `opener`, and may refuse it."""
        self._check = check
        self.connections = connections
        self.current = connections[0]
        self.has_several = len(connections) > 1
        self._timeout = checked_timeout(timeout)
        self._writer = secrets.token_hex(16)

    def checked(self, timeout: float | None) -> float:
        return self._timeout if timeout is None else checked_timeout(timeout)

    def call(
        self,
        method: str,
        path: str,
        timeout: float | None,
        query: Query | None = None,
        body: bytes | None = None,
    ) -> bytes:
        """Send a request that is safe to repeat."""
        self._check()
        return self.repeat(lambda peer, s: peer.call(method, path, s, query, body), timeout)

    def call_once(
        self, method: str, path: str, timeout: float | None, query: Query, body: bytes | None
    ) -> bytes:
        self._check()
        return self.once(lambda peer, s: peer.call(method, path, s, query, body), timeout)

    def repeat(self, attempt: Attempt[T], timeout: float | None) -> T:
        """Make a call that is safe to repeat, at one peer after another.

        Each has half the time that is left, up to `_TURN_S`, and the last has all of it. One that
        may merely be slow gets what the others leave.
        """
        timeout = self.checked(timeout)
        if not self.has_several:
            return attempt(self.current, timeout)
        deadline, at = time.monotonic() + timeout, self.connections.index(self.current)
        untried, slow = (
            deque([*self.connections[at:], *self.connections[:at]]),
            deque[ApiConnection](),
        )
        errors: list[OverlayError] = []
        while (untried or slow) and not (errors and _left(deadline) <= timeout / 20):
            is_first_try, connection = bool(untried), (untried or slow).popleft()
            turn_s = min(_TURN_S, _left(deadline) / 2) if untried else _left(deadline)
            try:
                result = attempt(connection, turn_s)
            except OF_THE_PEER as error:
                errors.append(error)
                self.pass_over(connection, error)
                if is_first_try and isinstance(error, Timeout | Unavailable):
                    slow.append(connection)
            else:
                self.current = connection
                return result
        answered = [error for error in errors if not isinstance(error, NotConnected)]
        raise answered[-1] if answered else Unreachable("; ".join(map(str, errors)))

    def once(self, attempt: Attempt[T], timeout: float | None) -> T:
        """Make a call that must not be repeated, at a peer that has just been seen to answer."""
        timeout = self.checked(timeout)
        if not self.has_several:
            return attempt(self.current, timeout)
        deadline = time.monotonic() + timeout
        try:
            connection = self._answering("/readyz", timeout)
        except NotRunning:  # A peer that drains still serves.
            connection = self._answering("/healthz", _left(deadline))
        return attempt(connection, _left(deadline))

    def write(
        self, method: str, path: str, timeout: float | None, query: Query, body: bytes | None = None
    ) -> bytes:
        """Write under a request id, by which the store knows it again from another peer."""
        if not self.has_several:
            return self.call_once(method, path, timeout, query, body)
        self._check()
        timeout = self.checked(timeout)
        named = RequestId(self._writer, secrets.token_bytes(8), max(0, time.time_ns() // 1000))
        deadline, was_sent = time.monotonic() + timeout, False

        def attempt(connection: ApiConnection, left_s: float) -> bytes:
            nonlocal was_sent
            is_repeat, was_sent = was_sent, True
            ids = {"request_id": str(named), "repeat": "true" if is_repeat else "false"}
            try:
                return connection.call(method, path, left_s, {**query, **ids}, body)
            except NotConnected:
                was_sent = is_repeat
                raise
            except (InvalidInput, Refused, Unsupported) as error:
                if not is_repeat:
                    raise
                raise Unavailable(f"this write may have taken effect, but now: {error}") from None

        try:
            return self.repeat(attempt, timeout)
        except Unsupported:  # The id cannot be used, and nothing has been written.
            return self.call_once(method, path, _left(deadline), query, body)

    def opener(
        self, method: str, path: str, timeout: float | None, query: Query, body: bytes | None = None
    ) -> Callable[[], EventStream]:
        """Make what opens a stream, and opens it again at another peer once that one is lost."""
        self._check()
        last: ApiConnection | None = None

        def attempt(connection: ApiConnection, left_s: float) -> EventStream:
            nonlocal last
            stream, last = connection.stream(method, path, left_s, query, body), connection
            return stream

        def open_stream() -> EventStream:
            if last is not None:
                self.pass_over(last, "it has lost a stream")
            return self.repeat(attempt, timeout)

        return open_stream

    def pass_over(self, failed: ApiConnection, why: object) -> None:
        """Begin later calls at the next peer, unless another thread has moved on already."""
        if self.current is failed and self.has_several:
            following = (self.connections.index(failed) + 1) % len(self.connections)
            self.current = self.connections[following]
            log.debug("going on from %s to %s: %s", failed.address, self.current.address, why)

    def _answering(self, path: str, timeout: float) -> ApiConnection:
        def probe(connection: ApiConnection, left_s: float) -> ApiConnection:
            connection.call("GET", path, left_s)
            return connection

        return self.repeat(probe, timeout)


def _left(deadline: float) -> float:
    return max(_LEAST_S, deadline - time.monotonic())
