"""The listening port, and the bound on what strangers can hold there.

A connection is *waiting* whenever the next move is the remote side's: TLS, headers, a body, a
handshake, reading a response, or the next request. Every wait has a deadline, which only a body
that keeps moving can put off, and at most `max_handshakes` connections wait at once. Links, and
requests that the node is working on, do not wait; the node bounds those.
"""

import asyncio
import logging
import socket
import ssl
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from contextvars import ContextVar
from typing import Any

from aiohttp import web
from aiohttp.http import HttpProcessingError

from overlay.core.errors import InvalidInput, TooLarge
from overlay.core.limits import KIB, Limits
from overlay.security.handshake import ServerHandshake
from overlay.system.files import reason
from overlay.system.forks import close_on_fork
from overlay.system.tasks import Tasks, start_task
from overlay.transport.sockets import abort, undelivered_bytes
from overlay.transport.websocket_link import LINGER_S

log = logging.getLogger(__name__)

PATIENCE_S = 10.0
"""The longest wait, unless a body is moving."""
MIN_PROGRESS_BYTES = 80 * KIB
"""A body that has moved this far in one wait gets another. Its size limit bounds how many."""
GRACE_S = 1.0
"""When no place is free, a connection that has waited this long makes way for a new one."""
_ACCEPTS_PER_TURN = 64
_ACCEPT_PAUSE_S = 0.5


def _is_our_fault(record: logging.LogRecord) -> bool:
    """aiohttp logs each malformed request with a traceback that quotes it, token and all."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))


_http_log = log.getChild("http")
_http_log.addFilter(_is_our_fault)


class Connection:
    """One accepted connection, which aiohttp serves unless it becomes a link."""

    def __init__(self, server: "Server") -> None:
        self._server = server
        self.transport: asyncio.Transport | None = None
        self.task: asyncio.Task[object] | None = None
        """Work that is pointless once the connection is gone."""
        self.walk: ServerHandshake | None = None
        """The challenge that this connection fetched and has not used."""
        self.dropped = False
        self.waiting_since = 0.0
        self.received_bytes = 0
        """Of request bodies, since the last deadline."""
        self.undelivered_bytes = 0
        """Of the response, at the last deadline."""

    def has_progressed(self) -> bool:
        """Whether a body has moved far enough, in either direction, since the last call."""
        received, self.received_bytes = self.received_bytes, 0
        before = self.undelivered_bytes
        self.undelivered_bytes = left = undelivered_bytes(self.transport) if self.transport else 0
        # Under TLS one buffer cannot be seen, so the count also rises as that one empties.
        sent = abs(before - left) if before and left else 0
        return received + sent >= MIN_PROGRESS_BYTES

    def stop_waiting(self) -> None:
        """Lift the deadline until the request is served, as the remote side has done its part."""
        self._server.stop_waiting(self)

    def become_link(self, request: web.BaseRequest, handshake: Coroutine[Any, Any, None]) -> None:
        """Run the handshake of a link that has taken the transport, and let aiohttp go.

        The handshake must end with `release`.
        """
        self._server.detach(request.protocol, handshake)

    def release(self) -> None:
        """Leave the transport to its link, which has ended or has another owner now."""
        self._server.forget(self)

    def drop(self) -> None:
        self.dropped = True
        self.stop_waiting()
        if self.transport is not None:
            abort(self.transport)
        if self.task is not None:
            self.task.cancel()


_serving: ContextVar[Connection] = ContextVar("connection")
"""The connection whose request the present task serves."""

Handler = Callable[[web.BaseRequest, Connection], Awaitable[web.StreamResponse]]


class Server(web.Server):
    """Accepts connections itself, so that even a TLS handshake counts as waiting."""

    def __init__(
        self, listening: socket.socket, handler: Handler, limits: Limits, tls: ssl.SSLContext | None
    ) -> None:
        super().__init__(
            self._serve,
            access_log=None,
            logger=_http_log,
            auto_decompress=False,
            tcp_keepalive=False,
            # Room for a percent-encoded key.
            max_line_size=3 * limits.max_key_bytes + 8190,
            max_headers=64,
        )
        self._event_loop = asyncio.get_running_loop()
        self._listening = listening
        self._handler = handler
        self._max_waiting = limits.max_handshakes
        self._tls = tls
        self._all: set[Connection] = set()
        self._by_protocol: dict[web.RequestHandler, Connection] = {}
        self._waiting: dict[Connection, asyncio.TimerHandle] = {}
        self._tasks = Tasks()
        self._stop_accepting: Callable[[], object] = lambda: None
        self._resume_accepting()

    def stop_listening(self) -> None:
        self._stop_accepting()
        self._stop_accepting = lambda: None
        # This frees the port even if a child that was forked just now still has its copy.
        with suppress(OSError):
            self._listening.shutdown(socket.SHUT_RDWR)
        self._listening.close()

    async def close(self) -> None:
        """Drop every connection, and wait until nothing of them is left."""
        self.stop_listening()
        for connection in list(self._all):
            connection.drop()
        await self._tasks.finish(LINGER_S)
        await self.shutdown(LINGER_S)

    def stop_waiting(self, connection: Connection) -> None:
        if (deadline := self._waiting.pop(connection, None)) is not None:
            deadline.cancel()

    def detach(self, protocol: web.RequestHandler, successor: Coroutine[Any, Any, None]) -> None:
        del self._by_protocol[protocol]
        protocol.transport = None  # or it would close that
        protocol.connection_lost(None)
        self._tasks.spawn(successor)

    def connection_made(self, handler: web.RequestHandler, transport: asyncio.Transport) -> None:
        super().connection_made(handler, transport)
        connection = self._by_protocol.get(handler)
        if connection is None or connection.dropped:
            # On Python 3.11, aiohttp fails an assertion if it is lost before its task has begun.
            self._event_loop.call_soon(abort, transport)
        else:
            connection.transport, connection.task = transport, None

    def forget(self, connection: Connection) -> None:
        self._all.discard(connection)
        connection.transport = None
        connection.drop()

    def connection_lost(
        self, handler: web.RequestHandler, exc: BaseException | None = None
    ) -> None:
        super().connection_lost(handler, exc)
        if (connection := self._by_protocol.pop(handler, None)) is not None:
            self.forget(connection)

    def _resume_accepting(self) -> None:
        descriptor = self._listening.fileno()
        try:
            self._event_loop.add_reader(descriptor, self._accept_pending)
        except NotImplementedError:
            # The default loop on Windows cannot watch a socket.
            task = start_task(self._await_one())
            self._tasks.adopt(task)
            self._stop_accepting = task.cancel
        else:
            self._stop_accepting = lambda: self._event_loop.remove_reader(descriptor)

    def _accept_pending(self) -> None:
        try:
            for _ in range(_ACCEPTS_PER_TURN):
                self._admit(self._listening.accept()[0])
        except (BlockingIOError, ConnectionAbortedError):
            pass
        except OSError as error:
            self._stop_accepting()
            self._pause_accepting(error)

    async def _await_one(self) -> None:
        try:
            self._admit((await self._event_loop.sock_accept(self._listening))[0])
        except OSError as error:
            self._pause_accepting(error)
        else:
            self._resume_accepting()

    def _pause_accepting(self, error: OSError) -> None:
        log.warning("cannot accept a connection: %s; is `ulimit -n` too low?", reason(error))
        self._stop_accepting = self._event_loop.call_later(
            _ACCEPT_PAUSE_S, self._resume_accepting
        ).cancel

    def _admit(self, accepted: socket.socket) -> None:
        if len(self._waiting) >= self._max_waiting and not self._make_room():
            log.info("refused a connection: %d others are waiting", len(self._waiting))
            accepted.close()
            return
        close_on_fork(accepted)
        connection = Connection(self)
        self._all.add(connection)
        self._start_waiting(connection)
        self._tasks.spawn(self._open(accepted, connection))

    def _make_room(self) -> bool:
        """Drop the oldest, after a grace without which newcomers would evict each other."""
        oldest = next(iter(self._waiting))
        if self._event_loop.time() - oldest.waiting_since < GRACE_S:
            return False
        oldest.drop()
        return True

    def _start_waiting(self, connection: Connection) -> None:
        if connection not in self._waiting and not connection.dropped:
            connection.waiting_since, connection.received_bytes = self._event_loop.time(), 0
            self._set_deadline(connection)

    def _set_deadline(self, connection: Connection) -> None:
        self._waiting[connection] = self._event_loop.call_later(
            PATIENCE_S, self._expire, connection
        )

    def _expire(self, connection: Connection) -> None:
        if connection.has_progressed():
            self._set_deadline(connection)
        else:
            connection.drop()

    async def _open(self, accepted: socket.socket, connection: Connection) -> None:
        if connection.dropped:
            accepted.close()
            self._all.discard(connection)
            return
        connection.task, protocol = asyncio.current_task(), self()
        self._by_protocol[protocol] = connection
        try:
            accepted.setblocking(False)
            await self._event_loop.connect_accepted_socket(
                lambda: protocol, accepted, ssl=self._tls
            )
        except OSError as error:
            log.info("refused a connection: %s", reason(error))
        finally:
            if connection.transport is None:
                connection.task = None
                self._by_protocol.pop(protocol, None)
                self.forget(connection)

    async def _serve(self, request: web.BaseRequest) -> web.StreamResponse:
        connection = self._by_protocol.get(request.protocol)
        if connection is None or connection.dropped:
            return web.Response(status=503)
        self._tasks.adopt(request.task)
        _serving.set(connection)
        connection.task = asyncio.current_task()
        try:
            response = await self._handler(request, connection)
            connection.undelivered_bytes = response.content_length or 0
            return response
        finally:
            connection.task = None
            if len(self._waiting) >= self._max_waiting and connection not in self._waiting:
                self._make_room()
            self._start_waiting(connection)


async def read_body(request: web.BaseRequest, max_bytes: int, what: str) -> bytes:
    """The whole body. Raises `TooLarge` as early as it can be known."""
    too_large = TooLarge(f"the {what} is over the limit of {max_bytes} bytes")
    if (request.content_length or 0) > max_bytes:
        raise too_large
    if request.headers.get("Content-Encoding", "identity").lower() != "identity":
        raise InvalidInput("a compressed body is not accepted")
    body = bytearray()
    try:
        expects = request.headers.get("Expect", "").lower() == "100-continue"
        if expects and request.transport and not request.transport.is_closing():
            request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        while chunk := await request.content.readany():
            body += chunk
            _serving.get().received_bytes += len(chunk)
            if len(body) > max_bytes:
                raise too_large
    except (web.RequestPayloadError, HttpProcessingError, ConnectionError):
        raise InvalidInput("the request's body is malformed or incomplete") from None
    return bytes(body)
