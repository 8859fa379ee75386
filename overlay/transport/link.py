"""One neighbour link: a WebSocket whose binary messages are msgpack arrays of frames.

`send` only encodes and queues. At the loop's next turn, all that has gathered leaves as one
message, so frames batch under load. Nothing ever waits for the socket: what it cannot take counts
against the link's own queue, so a slow neighbour holds up no other.
"""

import asyncio
import logging
from contextlib import suppress

from aiohttp import WSMessage, WSMsgType

from overlay.core.errors import ProtocolError, Unreachable
from overlay.core.limits import KIB, MIB, Limits
from overlay.core.messages import FRAMES, MAX_BATCH, Forward, Frame, Reply, encode
from overlay.node.ports import Receiver
from overlay.transport.framing import BINARY, CLOSE, PING, PONG, Unpacker, pack

log = logging.getLogger(__name__)

LINGER_S = 1.0
"""How long a closed link may take to hand over its last frames."""
HEADROOM_BYTES = MIB
"""Room beyond a full queue for the frames that keep a link alive and refuse requests."""

_BATCH_BYTES = 128 * KIB
"""Frames share a message up to this size, which is within `max_frame_bytes` for any limits."""
_NORMAL_CLOSURE = (1000).to_bytes(2, "big")
_ARRAY_HEADERS = [
    bytes([0x90 | count]) if count < 16 else b"\xdc" + count.to_bytes(2, "big")
    for count in range(MAX_BATCH + 1)
]


def abort(connection: asyncio.Transport) -> None:
    """Drop a connection at once, in whatever state it is."""
    # asyncio clears a transport's fields once it has closed, and `abort` then trips over them.
    with suppress(AttributeError):
        connection.abort()


def payload_of(message: WSMessage) -> bytes:
    """The bytes of a binary message. Raises `ProtocolError`, or `Unreachable` at the end."""
    if message.type is WSMsgType.BINARY:
        data: bytes = message.data
        return data
    if message.type is WSMsgType.TEXT:
        raise ProtocolError("a text message, where only binary ones are allowed")
    if message.type is WSMsgType.ERROR and not isinstance(message.data, OSError):
        raise ProtocolError(f"a bad WebSocket message: {message.data}")
    raise Unreachable("it closed the connection")


class WebSocketLink(asyncio.Protocol):
    """The `Link` of `node.ports`.

    It takes a connection over from aiohttp, which must be at a moment when the other side is
    waiting for our word, so that no message is half read. aiohttp still hears of its end.
    """

    __slots__ = (
        "_closed",
        "_connection",
        "_displaced",
        "_early",
        "_flush_is_due",
        "_linger",
        "_loop",
        "_max_frame_bytes",
        "_max_queue_bytes",
        "_news",
        "_queue",
        "_queued_bytes",
        "_unpacker",
        "_unsent_bytes",
        "dialed",
        "ended",
        "peer_id",
        "receiver",
    )

    def __init__(self, connection: asyncio.Transport, limits: Limits, *, dialed: bool) -> None:
        """Raises `Unreachable` if the connection has ended."""
        if connection.is_closing():
            raise Unreachable("it closed the connection")
        self.peer_id = "a peer that has not proved its id"
        self.dialed = dialed
        self.receiver: Receiver | None = None
        self._connection = connection
        self._loop = asyncio.get_running_loop()
        self.ended: asyncio.Future[None] = self._loop.create_future()
        self._unpacker = Unpacker(limits.max_frame_bytes)
        self._max_frame_bytes = limits.max_frame_bytes - len(_ARRAY_HEADERS[1])
        self._max_queue_bytes = limits.max_send_queue_bytes
        self._queue: list[bytes] = []
        self._queued_bytes = self._unsent_bytes = 0
        self._flush_is_due = self._closed = False
        self._linger: asyncio.TimerHandle | None = None
        self._early: list[bytes] | None = []
        """Messages that came before the node had the link."""
        self._news: asyncio.Future[None] | None = None
        self._displaced = connection.get_protocol()
        connection.set_protocol(self)

    def say(self, message: bytes) -> None:
        """Send one message of the handshake."""
        self._write(BINARY, message)

    async def hear(self) -> bytes:
        """The next message of the handshake. Raises `Unreachable`."""
        if not self._early and not self.ended.done():
            self._news = self._loop.create_future()
            await self._news
        if not self._early:
            raise Unreachable("it closed the connection")
        return self._early.pop(0)

    def attach(self, receiver: Receiver | None) -> None:
        """Take the node's answer to `link_opened`, during which it may have closed the link."""
        early, self._early = self._early or [], None
        if receiver is None:
            self.close()
        elif self._linger is None:
            self.receiver = receiver
            self._receive([(BINARY, message) for message in early])
            if self.ended.done():
                self._tell_of_loss()

    def send(self, frame: Frame) -> bool:
        if self._closed:
            return True
        data = encode(frame)
        size = len(data)
        if size > self._max_frame_bytes:
            return False
        if self._unsent_bytes:
            self._unsent_bytes = self._connection.get_write_buffer_size()
        waiting_bytes = self._queued_bytes + self._unsent_bytes
        if waiting_bytes and waiting_bytes + size > self._max_queue_bytes:
            if isinstance(frame, Forward) or (isinstance(frame, Reply) and frame.error is None):
                return False
            if self._is_hopeless(waiting_bytes + size):
                return True
        self._queue.append(data)
        self._queued_bytes += size
        if not self._flush_is_due:
            self._flush_is_due = True
            self._loop.call_soon(self._flush)
        return True

    def close(self) -> None:
        self.receiver = None
        if self._linger is None and not self.ended.done():
            # The other side hangs up once it has read our last word. To hang up first, with its
            # frames unread, would reset the connection and could destroy ours in flight.
            self._linger = self._loop.call_later(LINGER_S, self.abort)
            self._flush()
            self._write(CLOSE, _NORMAL_CLOSURE)
            self._closed = True

    def abort(self) -> None:
        """End the connection now. The receiver hears of it at a later turn of the loop."""
        self._closed = True
        self._queue.clear()
        abort(self._connection)

    def data_received(self, data: bytes) -> None:
        try:
            messages = self._unpacker.feed(data)
        except ProtocolError as error:
            self._drop(error)
        else:
            self._receive(messages)

    def connection_lost(self, exc: Exception | None) -> None:
        self._closed = True
        self._queue.clear()
        if self._linger is not None:
            self._linger.cancel()
        if not self.ended.done():
            self.ended.set_result(None)
        self._wake()
        try:
            self._tell_of_loss()
        finally:
            self._displaced.connection_lost(exc)

    def _tell_of_loss(self) -> None:
        receiver, self.receiver = self.receiver, None
        if receiver is not None:
            receiver.link_lost()

    def _receive(self, messages: list[tuple[int, bytes]]) -> None:
        try:
            for opcode, payload in messages:
                if opcode != BINARY:
                    self._control(opcode, payload)
                elif self._early is not None:
                    self._early.append(payload)
                    self._wake()
                elif self.receiver is not None:
                    for frame in FRAMES.decode(payload):
                        if self.receiver is not None:
                            self.receiver.frame_received(frame)
            if self.receiver is not None and self._unpacker.is_within_message:
                self.receiver.bytes_received()
        except ProtocolError as error:
            self._drop(error)
        except Exception:
            log.exception("dropped the link to %s after an internal error", self.peer_id)
            self.abort()

    def _control(self, opcode: int, payload: bytes) -> None:
        if opcode == CLOSE:
            self.abort()
        elif opcode == PING and not self._is_hopeless(self._connection.get_write_buffer_size()):
            self._write(PONG, payload)

    def _wake(self) -> None:
        if self._news is not None and not self._news.done():
            self._news.set_result(None)

    def _drop(self, why: object) -> None:
        log.warning("dropped the link to %s: %s", self.peer_id, why)
        self.abort()

    def _is_hopeless(self, waiting_bytes: int) -> bool:
        """Drops the link if so much waits that even the headroom is gone."""
        hopeless = (
            waiting_bytes > max(self._max_queue_bytes, self._max_frame_bytes) + HEADROOM_BYTES
        )
        if hopeless:
            self._drop("it does not read")
        return hopeless

    def _flush(self) -> None:
        self._flush_is_due = False
        queue = self._queue
        if len(queue) == 1:
            self._write(BINARY, _ARRAY_HEADERS[1] + queue.pop())
        while queue:
            count, size = 1, len(queue[0])
            for data in queue[1:MAX_BATCH]:
                size += len(data)
                if size > _BATCH_BYTES:
                    break
                count += 1
            batch = queue[:count]
            del queue[:count]
            self._write(BINARY, b"".join((_ARRAY_HEADERS[count], *batch)))
        self._queued_bytes = 0

    def _write(self, opcode: int, payload: bytes) -> None:
        connection = self._connection
        if not (self._closed or connection.is_closing()):
            connection.write(pack(opcode, payload, self.dialed))
            self._unsent_bytes = connection.get_write_buffer_size()
