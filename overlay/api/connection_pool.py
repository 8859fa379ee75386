"""The kept-alive connections of one `ApiClient` in one process. Each serves one call at a time."""

import http.client
import os
import ssl
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress

MAX_CALLS = 128
"""Half of the places that a peer has for connections which it waits for. It refuses any beyond."""
MAX_IDLE = 16

_REUSE_S = 5.0
"""Well under the time after which a peer closes an idle connection."""


class ConnectionPool:
    """Threads may share it. A forked child may only close it, which takes no lock."""

    def __init__(self) -> None:
        self._pid = os.getpid()
        self._turns = threading.Semaphore(MAX_CALLS)
        self._idle: deque[tuple[http.client.HTTPConnection, float]] = deque()
        self._max_idle = MAX_IDLE

    @property
    def is_forked(self) -> bool:
        return os.getpid() != self._pid

    @contextmanager
    def turn(self, timeout_s: float) -> Iterator[float]:
        """Wait for room for a call, and give the time that is left. Raises `TimeoutError`."""
        if not self._turns.acquire(blocking=False):
            deadline = time.monotonic() + timeout_s
            if not self._turns.acquire(timeout=timeout_s):
                raise TimeoutError
            timeout_s = max(0.001, deadline - time.monotonic())
        try:
            yield timeout_s
        finally:
            self._turns.release()

    def take(self) -> http.client.HTTPConnection | None:
        """An idle connection that is still good, if there is one."""
        with suppress(IndexError):
            while True:
                connection, since = self._idle.pop()
                if time.monotonic() - since <= _REUSE_S and _is_open(connection):
                    return connection
                connection.close()
        return None

    def keep(self, connection: http.client.HTTPConnection) -> None:
        self._idle.append((connection, time.monotonic()))
        self._trim()

    def close(self) -> None:
        """Close the idle connections, and from now on each that is handed back."""
        self._max_idle = 0
        self._trim()

    def _trim(self) -> None:
        with suppress(IndexError):  # Another thread has taken the last.
            while len(self._idle) > self._max_idle:
                self._idle.popleft()[0].close()


def _is_open(connection: http.client.HTTPConnection) -> bool:
    if (sock := connection.sock) is None:
        return False
    sock.settimeout(0)
    try:
        sock.recv(1)
    except OSError as error:
        return isinstance(error, BlockingIOError | ssl.SSLWantReadError)
    return False
