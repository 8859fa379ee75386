"""Makes private requests and opens streams, and serves those of other peers."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Coroutine
from functools import partial
from inspect import isawaitable
from itertools import count
from typing import Any, NamedTuple, Protocol

from msgspec.structs import replace

from overlay.core.errors import (
    ConnectionLost,
    NoSuchHandler,
    OverlayError,
    Overloaded,
    PeerNotFound,
    Refused,
    Unavailable,
)
from overlay.core.limits import Limits
from overlay.core.messages import Call
from overlay.core.privacy import Open, Request
from overlay.core.records import PeerRecord
from overlay.node.neighbors.table import Table
from overlay.node.ports import Keyring
from overlay.node.privacy.connection import Connection
from overlay.node.privacy.pool import Pool
from overlay.node.privacy.stream import Stream, Streams
from overlay.node.routing.router import MessageRouter
from overlay.node.runtime import Runtime
from overlay.node.service import Service

ConnectionHandler = Callable[[asyncio.StreamReader, asyncio.StreamWriter], Awaitable[None]]

_ATTEMPTS = 3
_POLL_S = 0.01

log = logging.getLogger("overlay.node")


class Handlers(Protocol):
    """The peer's request handlers."""

    def serve(
        self, call: Call, sender: str, serial: int, *, verified: bool
    ) -> "bytes | asyncio.Future[bytes] | Coroutine[Any, Any, bytes]": ...

    async def until_released(self) -> None:
        """Wait until the peer's app has had its chance to register them."""


class Listener(NamedTuple):
    serve: ConnectionHandler
    allowed: frozenset[str] | None


class Privacy(Service):
    leave_timeout_s = 5.0

    def __init__(
        self,
        runtime: Runtime,
        limits: Limits,
        table: Table,
        router: MessageRouter,
        keyring: Keyring,
        handlers: Handlers,
        incarnation: int,
        routes_by_id: bool,
    ) -> None:
        self._runtime = runtime
        self._limits = limits
        self._id = table.id
        self._handlers = handlers
        self._started_at = runtime.now()
        self._serial = count(incarnation % (1 << 29) << 32).__next__
        self._pool = Pool(runtime, limits, table, router, keyring, self, self._serial, routes_by_id)
        self.listeners: dict[str, Listener] = {}

    @property
    def connections(self) -> int:
        return len(self._pool.connections)

    @property
    def streams(self) -> int:
        return self._pool.usage.streams

    async def leave(self) -> None:
        """Streams that have been closed deliver what they hold. The others are reset."""
        connections = self._pool.connections.values()
        for connection in list(connections):
            for stream in list(connection.streams.values()):
                if not stream.is_closing():
                    stream.reset(f"{self._id} has left", ConnectionLost("the peer is closed"))
            connection.channel.absence_ticks = 0
        while unfinished := [c for c in connections if c.streams or not c.channel.is_drained]:
            for connection in unfinished:
                connection.channel.resend_now()
            await self._runtime.sleep(_POLL_S)

    def halt(self) -> None:
        self._pool.close_all()

    async def request(self, peer: str | PeerRecord, call: Call, timeout_s: float) -> bytes:
        now, request = self._runtime.now(), Request(self._serial(), call.handler, call.payload, 0)
        deadline, attempts, sent_at = now + timeout_s, _ATTEMPTS, None
        while True:
            try:
                connection = self._pool.find(peer, "requests")
                if connection is None:
                    connection = await self._pool.open(peer, "requests", deadline - now)
                    now = self._runtime.now()
                if sent_at is None:
                    sent_at = now
                else:
                    request = replace(request, age_ms=1 + int(1000 * (now - sent_at)))
                return await connection.ask(request, deadline, timeout_s)
            except (ConnectionLost, PeerNotFound) as error:
                now, attempts = self._runtime.now(), attempts - 1
                if sent_at is None:
                    raise
                if connection is None or not attempts:
                    raise Unavailable(f"{error}; the handler may have run") from None

    async def open_connection(self, peer: str | PeerRecord, name: str, timeout_s: float) -> Streams:
        deadline, attempts = self._runtime.now() + timeout_s, _ATTEMPTS
        while True:
            connection = self._pool.find(peer, "streams") or await self._pool.open(
                peer, "streams", deadline - self._runtime.now()
            )
            self._check_room()
            if not connection.streams:
                connection.channel.absence_ticks = 0
            stream = connection.new_stream(self._serial())
            streams = stream.open()
            try:
                await connection.ask(Open(stream.id, name), deadline, timeout_s)
                connection.bear_absence()
                return streams
            except BaseException as error:
                stream.abort()
                attempts -= 1
                if not (attempts and isinstance(error, ConnectionLost)):
                    raise

    def _check_room(self) -> None:
        if self.streams >= self._limits.max_streams:
            raise Overloaded(f"{self._id} is at its limit of {self.streams} streams")

    def request_received(self, connection: Connection, request: Request) -> None:
        try:
            if request.age_ms and request.age_ms > 1000 * (connection.opened_at - self._started_at):
                raise Unavailable(f"{self._id} has restarted; the handler may have run before")
            call = Call(request.handler, request.payload)
            answer = self._handlers.serve(call, connection.peer_id, request.id, verified=True)
        except OverlayError as error:
            connection.respond(request.id, error)
            return
        if isinstance(answer, bytes):
            connection.respond(request.id, answer)
        else:
            later = answer if isinstance(answer, asyncio.Future) else self._runtime.spawn(answer)
            later.add_done_callback(partial(_respond, connection, request.id))

    def stream_requested(self, connection: Connection, request: Open) -> None:
        try:
            self._check_room()
        except Overloaded as error:
            connection.respond(request.id, error)
            return
        stream = connection.new_stream(request.id)
        streams = stream.open()
        stream.writer = streams[1]
        self._runtime.spawn(self._serve(connection, stream, request.name, streams))

    async def _serve(
        self, connection: Connection, stream: Stream, name: str, streams: Streams
    ) -> None:
        if name not in self.listeners:
            await self._handlers.until_released()
        if refusal := self._refusal(name, connection.peer_id):
            connection.respond(stream.id, refusal)
            stream.lose(None)
            return
        connection.respond(stream.id, b"")
        connection.bear_absence()
        try:
            if isawaitable(serving := self.listeners[name].serve(*streams)):
                await serving
        except Exception as error:
            level = logging.DEBUG if isinstance(error, ConnectionError) else logging.INFO
            log.log(level, "the connection handler %r raised", name, exc_info=True)
            stream.reset(f"the handler {name!r} raised {type(error).__name__}: {error}")

    def _refusal(self, name: str, peer_id: str) -> OverlayError | None:
        if (listener := self.listeners.get(name)) is None:
            return NoSuchHandler(f"{self._id} takes no connections named {name!r}")
        if listener.allowed is not None and peer_id not in listener.allowed:
            log.info("refused %s a connection to %r", peer_id, name)
            return Refused(f"{self._id} does not allow {peer_id} to connect to {name!r}")
        return None


def _respond(connection: Connection, request_id: int, answer: "asyncio.Future[bytes]") -> None:
    if not answer.cancelled():
        error = answer.exception()
        assert error is None or isinstance(error, OverlayError)
        connection.respond(request_id, error or answer.result())
