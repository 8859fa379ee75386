"""Opens and accepts connections, keeps them for reuse, and ends those that are idle."""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import Literal

from overlay.core.errors import (
    ConnectionLost,
    NoRoute,
    NotRunning,
    OverlayError,
    Overloaded,
    PeerNotFound,
    StorageError,
    Tampered,
    Timeout,
    Unavailable,
    Unsupported,
)
from overlay.core.limits import carried_bytes
from overlay.core.messages import Forward, encode
from overlay.core.privacy import CHANNEL_END, SEGMENT, ChannelEnd, terms_of
from overlay.core.records import PeerRecord
from overlay.node.ports import Keyring
from overlay.node.routing.interface import Routing
from overlay.node.runtime import Runtime
from overlay.node.services.privacy.channel import CALL_TIMEOUT_S, GIVE_UP_TICKS, TICK_S, Channel
from overlay.node.services.privacy.connection import Connection, Server, Usage
from overlay.node.services.privacy.keys import Keys

Lane = Literal["requests", "streams"]

_IDLE_TICKS = 300
"""The end that has accepted a connection keeps it a little longer."""

_OPENING_ERRORS = (
    NoRoute,
    Overloaded,
    PeerNotFound,
    StorageError,
    Tampered,
    Timeout,
    Unavailable,
    Unsupported,
)
"""All that an honest network answers when a channel is asked for. None is a handler's word."""

_Name = tuple[str, int, bool]
"""The other peer, the channel's number, and whether this end has opened it."""


class Pool:
    def __init__(
        self,
        runtime: Runtime,
        routing: Routing,
        keyring: Keyring,
        server: Server,
        serial: Callable[[], int],
        routes_by_id: bool,
    ) -> None:
        self._runtime = runtime
        self._limits = runtime.limits
        self._table = routing.table
        self._routing = routing
        self._keyring = keyring
        self._server = server
        self._serial = serial
        self._routes_by_id = routes_by_id
        max_message_bytes = carried_bytes(
            runtime.limits.max_payload_bytes, runtime.limits.max_key_bytes
        )
        self.usage = Usage(max_message_bytes, runtime.limits.max_in_flight_bytes)
        self.connections: dict[_Name, Connection] = {}
        self._our_ends: dict[_Name, ChannelEnd] = {}
        self._opened: dict[tuple[str, Lane], Connection] = {}
        self._opening: dict[tuple[str, Lane], asyncio.Task[None]] = {}
        self._ticker = runtime.alarm(self._tick)
        routing.serve("open-channel", self._accept, for_users=True)
        routing.serve("channel", self._segment_received, for_users=True)

    def find(self, peer: str | PeerRecord, lane: Lane) -> Connection | None:
        return self._opened.get((peer if isinstance(peer, str) else peer.id, lane))

    async def open(self, peer: str | PeerRecord, lane: Lane, timeout_s: float) -> Connection:
        """Open a connection, and finish its handshake. Callers at the same time share one."""
        runtime, key = self._runtime, (peer if isinstance(peer, str) else peer.id, lane)
        opening = self._opening.get(key)
        if opening is None:
            self._opening[key] = opening = runtime.spawn(self._open(peer, key))
            opening.add_done_callback(lambda _: self._opening.pop(key))
        await runtime.within(timeout_s, asyncio.wait([opening]), key[0])
        if opening.cancelled():
            raise NotRunning("the peer is closed")
        if (error := opening.exception()) is not None:
            raise type(error)(*error.args)
        if (connection := self._opened.get(key)) is None:
            raise ConnectionLost(f"the connection to {key[0]} was lost as it was opened")
        return connection

    def close_all(self) -> None:
        for connection in list(self.connections.values()):
            connection.channel.close(NotRunning("the peer is closed"))

    async def _open(self, peer: str | PeerRecord, key: tuple[str, Lane]) -> None:
        ours = self._our_end(self._serial())
        call = self._routing.call(peer, "open-channel", encode(ours), CALL_TIMEOUT_S)
        try:
            theirs = CHANNEL_END.decode(await call)
        except OverlayError as error:
            if isinstance(error, _OPENING_ERRORS) or self._runtime.stopped:
                raise
            raise Tampered(f"a false answer came in the name of {key[0]}: {error}") from None
        if theirs.record.id != key[0]:
            raise Tampered(f"another peer has answered in the place of {key[0]}")
        connection = self._add(ours, theirs, is_opener=True)
        await connection.shake_hands()
        if connection.channel.error is None:
            self._opened[key] = connection

    async def _accept(self, request: Forward) -> bytes:
        theirs = CHANNEL_END.decode(request.payload)
        if theirs.record.id != request.origin:
            raise Tampered("the request for a channel names another peer than its origin")
        if (name := (request.origin, theirs.channel, False)) not in self.connections:
            self._add(self._our_end(theirs.channel), theirs, is_opener=False)
        return encode(self._our_ends[name])

    def _our_end(self, number: int) -> ChannelEnd:
        record, max_bytes = self._table.own.record, self.usage.max_message_bytes
        return ChannelEnd(number, record, self._keyring.certificate, max_bytes)

    def _add(self, ours: ChannelEnd, theirs: ChannelEnd, *, is_opener: bool) -> Connection:
        runtime, keyring, record, number = self._runtime, self._keyring, theirs.record, ours.channel
        terms = terms_of(keyring.network, *((ours, theirs) if is_opener else (theirs, ours)))
        new_session = partial(keyring.cipher, record.id, theirs.certificate, is_opener, terms)
        keys = Keys(new_session, is_opener)
        self._make_room()
        name, target = (record.id, number, is_opener), record.id if self._routes_by_id else record
        new_channel = partial(Channel, runtime, self._routing, target, number, is_opener)
        server = None if is_opener else self._server
        connection = Connection(runtime, self.usage, theirs, keys, new_channel, server)
        self.connections[name], self._our_ends[name] = connection, ours
        connection.ended = partial(self._ended, name, connection)
        self._ticker.set(TICK_S)
        return connection

    def _make_room(self) -> None:
        if len(self.connections) < self._limits.max_connections:
            return
        unused = (c for c in self.connections.values() if c.idle_ticks and not c.is_busy)
        idle = (c for c in unused if not (c.channel.bears_absence and c.channel.unacked))
        if (oldest := max(idle, key=lambda each: each.idle_ticks, default=None)) is None:
            count = len(self.connections)
            raise Overloaded(f"{self._table.id} is at its limit of {count} private connections")
        oldest.channel.close(ConnectionLost("it has made way for another"))

    def _ended(self, name: _Name, connection: Connection) -> None:
        del self.connections[name], self._our_ends[name]
        for lane in ("requests", "streams"):
            if self._opened.get((connection.peer_id, lane)) is connection:
                del self._opened[connection.peer_id, lane]

    async def _segment_received(self, request: Forward) -> bytes:
        segment = SEGMENT.decode(request.payload)
        name = request.origin, segment.channel, not segment.is_from_opener
        if (connection := self.connections.get(name)) is None:
            raise ConnectionLost(f"{self._table.id} has restarted, or has ended the connection")
        return await connection.channel.serve(segment)

    def _tick(self) -> None:
        for (_, _, is_opener), connection in list(self.connections.items()):
            is_busy, channel = connection.is_busy, connection.channel
            connection.idle_ticks = 0 if is_busy else connection.idle_ticks + 1
            max_ticks = 0 if is_opener else GIVE_UP_TICKS
            max_ticks += _IDLE_TICKS if connection.is_established else 0
            if connection.idle_ticks > max_ticks:
                channel.close(ConnectionLost("it was idle"))
            else:
                connection.look_after_keys()
                channel.tick(is_busy)
        if self.connections:
            self._ticker.set(TICK_S)
