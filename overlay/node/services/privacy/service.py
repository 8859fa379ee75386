"""Makes private requests and opens streams, and serves those of other peers."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from inspect import isawaitable
from itertools import count
from typing import NamedTuple, Protocol, TypeVar

from msgspec.structs import replace

from overlay.core.errors import (
    ConnectionLost,
    NoSuchHandler,
    NotRunning,
    OverlayError,
    Overloaded,
    Refused,
    Tampered,
    Timeout,
    Unavailable,
    describe,
)
from overlay.core.messages import Call
from overlay.core.privacy import Open, Request
from overlay.core.records import PeerRecord
from overlay.node.ports import Keyring
from overlay.node.routing.interface import Routing
from overlay.node.runtime import Runtime
from overlay.node.service import Service
from overlay.node.services.privacy.connection import Connection
from overlay.node.services.privacy.pool import Lane, Pool
from overlay.node.services.privacy.stream import Stream
from overlay.node.services.privacy.stream_io import Streams, streams_of

ConnectionHandler = Callable[[asyncio.StreamReader, asyncio.StreamWriter], Awaitable[None]]

_Opening = TypeVar("_Opening", Request, Open)
T = TypeVar("T")

_ATTEMPTS = 3
_AGE_MS_PER_S = 1001
"""An age is overstated by as much as two clocks that NTP slews can differ in rate."""
_POLL_S = 0.01

log = logging.getLogger("overlay.node")


class Handlers(Protocol):
    """The peer's request handlers."""

    @property
    def remembers_since(self) -> float:
        """What was first sent before this time may have run, and is refused."""

    async def serve(self, call: Call, sender: str, serial: int, sent_after: float) -> bytes: ...

    def claim(self, sender: str, serial: int, sent_after: float) -> None:
        """Let this stream's handler run, or raise `OverlayError` if it may have run."""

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
        routing: Routing,
        keyring: Keyring,
        handlers: Handlers,
        routes_by_id: bool,
    ) -> None:
        self._runtime = runtime
        self._limits = runtime.limits
        self._id = routing.id
        self._handlers = handlers
        self._start_tls = keyring.start_tls
        self._serial = count(runtime.incarnation % (1 << 29) << 32).__next__
        self._pool = Pool(runtime, routing, keyring, self, self._serial, routes_by_id)
        self.listeners: dict[str, Listener] = {}

    @property
    def connections(self) -> int:
        return len(self._pool.connections)

    @property
    def streams(self) -> int:
        return self._pool.usage.streams

    async def leave(self) -> None:
        """Let the streams that have been closed deliver what they hold, and reset the others."""
        connections = self._pool.connections.values()
        for connection in list(connections):
            for stream in list(connection.streams.values()):
                if not stream.is_closing():
                    stream.reset(f"{self._id} has left", ConnectionLost("the peer is closed"))
            connection.channel.bears_absence = False
        while unfinished := [c for c in connections if c.streams or not c.channel.is_drained]:
            for connection in unfinished:
                connection.channel.resend_now()
            await self._runtime.sleep(_POLL_S)

    def halt(self) -> None:
        self._pool.close_all()

    async def request(self, peer: str | PeerRecord, call: Call, timeout_s: float) -> bytes:
        request = Request(self._serial(), call.handler, call.payload, 0)
        return await self._send_once(peer, "requests", request, timeout_s, Connection.ask)

    async def open_connection(self, peer: str | PeerRecord, name: str, timeout_s: float) -> Streams:
        if self.streams >= self._limits.max_streams:
            await self._runtime.sleep(0)  # One that has just been closed makes way.
        request = Open(self._serial(), name)
        return await self._send_once(peer, "streams", request, timeout_s, self._open_stream)

    async def _send_once(
        self,
        peer: str | PeerRecord,
        lane: Lane,
        request: _Opening,
        timeout_s: float,
        ask: Callable[[Connection, _Opening, float], Awaitable[T]],
    ) -> T:
        """Ask, and ask again over a new connection if that one is lost.

        A repeat carries its age. That is taken after the handshake, which no relay can make for the
        other peer, so it covers all the time up to that peer's start of the connection.
        """
        now = self._runtime.now
        deadline, attempts, sent_at = now() + timeout_s, _ATTEMPTS, None
        while True:
            connection = self._pool.find(peer, lane)
            try:
                connection = connection or await self._pool.open(peer, lane, deadline - now())
                if sent_at is None:
                    sent_at = now()
                else:
                    request = replace(request, age_ms=1 + int(_AGE_MS_PER_S * (now() - sent_at)))
                return await ask(connection, request, deadline - now())
            except ConnectionLost as error:
                if not (attempts := attempts - 1):
                    raise Unavailable(f"{error}; the handler may have run") from None
            except (NotRunning, Tampered, Timeout):
                raise
            except OverlayError as error:
                if connection is None and sent_at is not None:
                    raise Unavailable(f"{error}; the handler may have run") from None
                raise

    async def _open_stream(
        self, connection: Connection, request: Open, timeout_s: float
    ) -> Streams:
        self._check_room()
        channel = connection.channel
        if not (connection.streams or channel.unacked):
            channel.bears_absence = False  # Nothing is at stake, so a quick refusal is better.
        stream = connection.new_stream(request.id)
        streams = streams_of(stream, self._start_tls, is_server=False)
        try:
            await connection.ask(request, timeout_s)
        except BaseException:
            stream.abort()
            raise
        channel.bears_absence = True
        return streams

    def _check_room(self) -> None:
        if self.streams >= self._limits.max_streams:
            raise Overloaded(f"{self._id} is at its limit of {self.streams} streams (max_streams)")

    def _sent_after(self, connection: Connection, request: Request | Open) -> float:
        """A time before the request was first sent.

        If that is too early to be of use, it raises `ConnectionLost`. The request then comes again
        over a new connection, with its age.
        """
        if not request.age_ms and connection.began_at < self._handlers.remembers_since:
            raise ConnectionLost("the connection is older than what this peer remembers")
        return connection.began_at - request.age_ms / 1000

    def request_received(self, connection: Connection, request: Request) -> None:
        self._runtime.spawn(
            self._answer(connection, request, self._sent_after(connection, request))
        )

    async def _answer(self, connection: Connection, request: Request, sent_after: float) -> None:
        call = Call(request.handler, request.payload)
        try:
            reply = await self._handlers.serve(call, connection.peer_id, request.id, sent_after)
        except OverlayError as error:
            connection.respond(request.id, error)
        else:
            connection.respond(request.id, reply)

    def stream_requested(self, connection: Connection, request: Open) -> None:
        sent_after = self._sent_after(connection, request)
        try:
            self._check_room()
        except Overloaded as error:
            connection.respond(request.id, error)
            return
        stream = connection.new_stream(request.id)
        streams = streams_of(stream, self._start_tls, is_server=True)
        stream.writer = streams[1]
        self._runtime.spawn(self._serve(connection, stream, request.name, sent_after, streams))

    async def _serve(
        self, connection: Connection, stream: Stream, name: str, sent_after: float, streams: Streams
    ) -> None:
        if name not in self.listeners:
            await self._handlers.until_released()
        if stream.is_closing():
            return
        try:
            self._handlers.claim(connection.peer_id, stream.id, sent_after)
            serve = self._handler_for(name, connection.peer_id)
        except OverlayError as refusal:
            connection.respond(stream.id, refusal)
            stream.lose(None)
            return
        connection.respond(stream.id, b"")
        connection.channel.bears_absence = True
        try:
            if isawaitable(serving := serve(*streams)):
                await serving
        except (Exception, BaseExceptionGroup, asyncio.CancelledError) as error:
            if isinstance(error, asyncio.CancelledError) and self._runtime.stopped:
                raise
            level = logging.DEBUG if error is stream.error else logging.ERROR
            log.log(level, "the connection handler %r raised", name, exc_info=True)
            if not stream.is_closing():
                stream.reset(f"the handler {name!r} raised {describe(error)}")

    def _handler_for(self, name: str, peer_id: str) -> ConnectionHandler:
        if (listener := self.listeners.get(name)) is None:
            raise NoSuchHandler(f"{self._id} takes no connections named {name!r}")
        if listener.allowed is not None and peer_id not in listener.allowed:
            log.info("refused %s a connection to %r", peer_id, name)
            raise Refused(f"{self._id} does not allow {peer_id} to connect to {name!r}")
        return listener.serve
