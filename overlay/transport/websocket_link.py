"""One neighbour link: a WebSocket whose binary messages are msgpack arrays of frames.

`send` only encodes and queues. At the loop's next turn, all that has gathered leaves as one
message, so frames batch under load. Nothing ever waits for the socket: what it cannot take counts
against the link's own queue, so a slow neighbour holds up no other. Large frames wait apart,
and leave in `chunks`.
"""

import asyncio
import logging
from collections.abc import Sequence
from contextlib import suppress

from overlay.core.errors import ProtocolError, Unreachable
from overlay.core.limits import KIB, MIB, Limits
from overlay.core.messages import (
    ARRAY_HEADERS,
    CHUNK_BYTES,
    FRAMES,
    MAX_BATCH,
    Chunk,
    Frame,
    Multicast,
    encode,
    may_overtake,
    may_refuse,
)
from overlay.node.ports import Receiver
from overlay.node.services.multicast.flow_control import ACK_EVERY_BYTES
from overlay.node.stats import Traffic
from overlay.transport.chunks import ChunkQueue, Reassembly
from overlay.transport.sockets import abort, undelivered_bytes
from overlay.transport.websocket_close_codes import CloseCode, WebSocketError, close_code_of
from overlay.transport.websocket_framing import (
    BINARY,
    CLOSE,
    PING,
    PONG,
    Payload,
    Unpacker,
    pack,
    pack_parts,
)

log = logging.getLogger(__name__)

LINGER_S = 1.0
"""How long a closed link waits for the other side to hang up, or to take more of its frames."""
MAX_LINGER_S = 10.0
"""How long it may take in all to hand over its last frames."""
HEADROOM_BYTES = MIB
"""Room beyond a full queue for the frames that keep a link alive and refuse requests."""

_BATCH_BYTES = 128 * KIB
"""Frames share a message up to this size, which is within `max_frame_bytes` for any limits."""
_MAX_UNPROVED_BYTES = 16 * KIB
"""Pongs that may wait for a side that has not finished the handshake."""


class WebSocketLink(asyncio.Protocol):
    """The `Link` of `node.ports`.

    It takes a connection over straight after the HTTP upgrade, and carries the handshake too.
    """

    def __init__(self, connection: asyncio.Transport, limits: Limits, *, dialed: bool) -> None:
        """Raises `Unreachable` if the connection has ended."""
        if connection.is_closing():
            raise Unreachable("it closed the connection")
        self.peer_id = "a peer that has not proved its id"
        self.dialed = dialed
        self.receiver: Receiver | None = None
        self.takes_chunks = False
        self.traffic = Traffic()
        self._connection = connection
        self._loop = asyncio.get_running_loop()
        self._ended: asyncio.Future[None] | None = None
        self._counted_in: dict[WebSocketLink, None] | None = None
        self._unpacker = Unpacker(limits.max_frame_bytes, masked=not dialed)
        self._max_frame_bytes = limits.max_frame_bytes - len(ARRAY_HEADERS[1])
        self._max_queue_bytes = limits.max_send_queue_bytes
        self._queue: list[bytes] = []
        self._queued_bytes = self._unsent_bytes = 0
        self._chunks: ChunkQueue | None = None
        self._reassembly: Reassembly | None = None
        self._flush_is_due = self._closed = self._is_released = self._is_paused = False
        self._is_reading = True
        self._failure: ProtocolError | None = None
        self._linger: asyncio.TimerHandle | None = None
        self._early: list[bytes] | None = []
        """Messages that came before the node had the link."""
        self._news: asyncio.Future[None] | None = None
        connection.set_protocol(self)

    @property
    def ended(self) -> asyncio.Future[None]:
        """Done once the connection is gone."""
        self._ended = self._ended or self._loop.create_future()
        return self._ended

    def count_in(self, links: "dict[WebSocketLink, None]") -> None:
        """Be one of `links` until the connection is gone."""
        if self._ended is None or not self._ended.done():
            self._counted_in, links[self] = links, None

    def say(self, message: bytes) -> None:
        """Send one message of the handshake."""
        self._write(BINARY, message)

    async def hear(self) -> bytes:
        """The next message of the handshake. Raises `Unreachable` or `ProtocolError`."""
        if not self._early and self._is_reading:
            self._news = self._loop.create_future()
            await self._news
        if self._failure is not None:
            raise self._failure
        if not self._early:
            raise Unreachable("it closed the connection")
        return self._early.pop(0)

    def attach(self, receiver: Receiver | None) -> None:
        """Take the node's answer to `link_opened`, during which it may have closed the link."""
        early, self._early, self._news = self._early or [], None, None
        if receiver is None:
            self.close()
        elif not self._is_released:
            self.receiver = receiver
            for message in early:
                self._deliver(message)
            if not self._is_reading:
                self._tell_of_loss()

    @property
    def queued_bytes(self) -> int:
        if self._unsent_bytes:
            self._unsent_bytes = self._connection.get_write_buffer_size()
        return self._queued_bytes + self._unsent_bytes + (self._chunks.size if self._chunks else 0)

    def send(self, frame: Frame) -> bool:
        if self._closed:
            return True
        data = encode(frame)
        size = len(data)
        if size > self._max_frame_bytes:
            return False
        waiting_bytes, chunked_bytes = self.queued_bytes, self._chunks and self._chunks.size
        if waiting_bytes and waiting_bytes + size > self._max_queue_bytes:
            if may_refuse(frame):
                return False
            if self._is_hopeless(waiting_bytes + size):
                return True
        self.traffic.count(frame, size)
        is_bulk = size > CHUNK_BYTES or (chunked_bytes and not may_overtake(frame, size))
        if is_bulk and self.takes_chunks:
            self._chunks = self._chunks or ChunkQueue(self._connection)
            self._chunks.add(data)
        else:
            self._queue.append(data)
            self._queued_bytes += size
            if type(frame) is Multicast and self._queued_bytes >= ACK_EVERY_BYTES:
                # A message is read only once it is whole. If it held a whole window of these, all
                # would be acknowledged at once, and a thin link would pass for a fast one.
                self._flush()
                return True
        if not self._flush_is_due:
            self._flush_is_due = True
            self._loop.call_soon(self._flush)
        return True

    def close(self, code: CloseCode = CloseCode.NORMAL) -> None:
        self.receiver = None
        self._is_released = True
        self._flush()
        while self._chunks and self._chunks.size:
            self._write_parts(self._chunks.next_message())
        self._send_close(code.to_bytes(2))

    def abort(self) -> None:
        """End the connection now. The receiver hears of it at a later turn of the loop."""
        self._stop_writing()
        abort(self._connection)

    def data_received(self, data: bytes) -> None:
        if not self._is_reading:
            return
        try:
            for opcode, payload in self._unpacker.feed(data):
                if opcode != BINARY:
                    self._control(opcode, bytes(payload))
                elif self._early is None:
                    self._deliver(payload)
                elif not self._closed:
                    self._early.append(bytes(payload))
                    self._wake()
            if self.receiver is not None and self._unpacker.is_within_message:
                self.receiver.bytes_received()
        except Exception as error:
            self._fail(error)

    def connection_lost(self, exc: Exception | None) -> None:
        self._stop_writing()
        if self._linger is not None:
            self._linger.cancel()
        if self._counted_in is not None:
            self._counted_in.pop(self, None)
        if not self.ended.done():
            self.ended.set_result(None)
        self._stop_reading()

    def pause_writing(self) -> None:
        self._is_paused = True
        if self._chunks is not None:
            self._chunks.note_pause()

    def resume_writing(self) -> None:
        self._is_paused = False
        self._loop.call_soon(self._flush)

    def _stop_writing(self) -> None:
        self._closed, self._chunks = True, None
        self._queue.clear()

    def _stop_reading(self) -> None:
        self._is_reading, self._reassembly = False, None
        self._wake()
        self._tell_of_loss()

    def _tell_of_loss(self) -> None:
        receiver, self.receiver = self.receiver, None
        if receiver is not None:
            receiver.link_lost()

    def _deliver(self, message: Payload, is_reassembled: bool = False) -> None:
        if self.receiver is None:
            return
        try:
            frames = FRAMES.decode(message)
        except ProtocolError as error:
            self._fail(WebSocketError(str(error), CloseCode.INVALID_PAYLOAD))
            return
        try:
            for frame in frames:
                if self.receiver is None:
                    break
                if type(frame) is not Chunk:
                    self.receiver.frame_received(frame)
                elif is_reassembled:
                    raise WebSocketError("a chunk within a chunk", CloseCode.INVALID_PAYLOAD)
                else:
                    self._reassemble(frame, self.receiver)
        except Exception as error:
            self._fail(error)

    def _reassemble(self, chunk: Chunk, receiver: Receiver) -> None:
        self._reassembly = self._reassembly or Reassembly(self._max_frame_bytes)
        if (message := self._reassembly.add(chunk)) is None:
            receiver.bytes_received()
        else:
            self._reassembly = None
            self._deliver(message, is_reassembled=True)

    def _control(self, opcode: int, payload: bytes) -> None:
        if opcode == CLOSE and self._is_reading:
            self._send_close(payload[:2])
            # The server ends the connection, and the client waits for that (section 7.1.1).
            if not (self.dialed or self._connection.is_closing()):
                self._connection.close()
            self._stop_reading()
        elif opcode == PING and not self._closed:
            waiting_bytes = self._connection.get_write_buffer_size()
            may_wait = self._early is None or waiting_bytes < _MAX_UNPROVED_BYTES
            if may_wait and not self._is_hopeless(waiting_bytes):
                self._write(PONG, payload)

    def _fail(self, error: Exception) -> None:
        """Name the fault to the other side, and read no more (section 7.1.7)."""
        if not isinstance(error, ProtocolError):
            log.error(
                "dropped the link to %s after an internal error", self.peer_id, exc_info=error
            )
        elif self._early is None:
            log.warning("dropped the link to %s: %s", self.peer_id, error)
        else:
            self._failure = ProtocolError(str(error))
        self._send_close(close_code_of(error).to_bytes(2))
        if not self._connection.is_closing() and self._connection.can_write_eof():
            with suppress(OSError):
                self._connection.write_eof()
        self._stop_reading()

    def _send_close(self, payload: bytes) -> None:
        """Send the last frame, unless that has been done.

        The other side hangs up once it has read it. To hang up first, with its frames unread,
        would reset the connection and could destroy ours in flight.
        """
        if not self._closed:
            self._write(CLOSE, payload)
            self._stop_writing()
            self._linger_from(undelivered_bytes(self._connection), MAX_LINGER_S)

    def _linger_from(self, undelivered: int, left_s: float) -> None:
        def check() -> None:
            now = undelivered_bytes(self._connection)
            if now in (0, undelivered) or left_s <= LINGER_S:
                self.abort()
            else:
                self._linger_from(now, left_s - LINGER_S)

        self._linger = self._loop.call_later(LINGER_S, check)

    def _wake(self) -> None:
        if self._news is not None and not self._news.done():
            self._news.set_result(None)

    def _is_hopeless(self, waiting_bytes: int) -> bool:
        """Drops the link if so much waits that even the headroom is gone."""
        hopeless = (
            waiting_bytes > max(self._max_queue_bytes, self._max_frame_bytes) + HEADROOM_BYTES
        )
        if hopeless:
            log.warning("dropped the link to %s: it does not read", self.peer_id)
            self.abort()
        return hopeless

    def _flush(self) -> None:
        self._flush_is_due = False
        queue = self._queue
        if len(queue) == 1:
            self._write(BINARY, ARRAY_HEADERS[1] + queue.pop())
        while queue:
            count, size = 1, len(queue[0])
            for data in queue[1:MAX_BATCH]:
                size += len(data)
                if size > _BATCH_BYTES:
                    break
                count += 1
            batch = queue[:count]
            del queue[:count]
            self._write(BINARY, b"".join((ARRAY_HEADERS[count], *batch)))
        self._queued_bytes = 0
        while self._chunks and self._chunks.size and not self._is_paused:
            self._write_parts(self._chunks.next_message())

    def _write(self, opcode: int, payload: bytes) -> None:
        connection = self._connection
        if not (self._closed or connection.is_closing()):
            connection.write(pack(opcode, payload, self.dialed))
            self._unsent_bytes = connection.get_write_buffer_size()

    def _write_parts(self, parts: Sequence[Payload]) -> None:
        connection = self._connection
        if not (self._closed or connection.is_closing()):
            connection.writelines(pack_parts(parts, self.dialed))
            self._unsent_bytes = connection.get_write_buffer_size()
