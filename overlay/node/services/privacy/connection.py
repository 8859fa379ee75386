"""TLS over one channel, and the requests and streams that share it."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import Protocol

from overlay.core.errors import (
    ConnectionLost,
    OverlayError,
    Overloaded,
    ProtocolError,
    TooLarge,
    error_from_code,
)
from overlay.core.limits import KIB, carried_bytes
from overlay.core.messages import encode
from overlay.core.privacy import (
    ChannelEnd,
    Deframer,
    Open,
    PrivateMessage,
    Renew,
    Request,
    Response,
    length_of,
)
from overlay.node.ports import Cipher
from overlay.node.runtime import Runtime
from overlay.node.services.privacy.channel import Channel
from overlay.node.services.privacy.keys import Keys
from overlay.node.services.privacy.stream import Stream

_ENVELOPE_BYTES = 64
_MAX_ERROR_CHARS = 2000
_JOINED_BYTES = 16 * KIB
"""Less than this is worth a copy, so that it makes one TLS record."""
_NEW_KEYS = b""
"""In the queue, what follows this is written in the next TLS session."""

log = logging.getLogger("overlay.node")


class Server(Protocol):
    """Each answers with `Connection.respond`, or ends the connection with an `OverlayError`."""

    def request_received(self, connection: "Connection", request: Request) -> None: ...

    def stream_requested(self, connection: "Connection", request: Open) -> None: ...


@dataclass(slots=True)
class Usage:
    """What all of a peer's connections share."""

    max_message_bytes: int
    max_queued_bytes: int
    queued_bytes: int = 0
    streams: int = 0


class Connection:
    def __init__(
        self,
        runtime: Runtime,
        usage: Usage,
        theirs: ChannelEnd,
        keys: Keys,
        new_channel: Callable[["Connection"], Channel],
        server: Server | None,
    ) -> None:
        """Only the end that has accepted the channel has a `server`."""
        self._runtime = runtime
        self._usage = usage
        self.peer_id = theirs.record.id
        """Proved before any message is sent or taken."""
        self._opened_at, self._first_heard_at = runtime.now(), inf
        self.idle_ticks = 0
        self.streams: dict[int, Stream] = {}
        self._max_sent_bytes = max(theirs.max_message_bytes, carried_bytes(0, 0))
        """Every peer takes that much. The limit of one of release 0.2.0 is not proved."""
        self.keys = keys
        self._handshake: asyncio.Future[None] | None = None
        self._server = server
        self.ended: Callable[[], None]
        self._deframer = Deframer(usage.max_message_bytes)
        self._queue: deque[bytes | memoryview] = deque()
        self._offered: dict[Stream, None] = {}
        self._asked: dict[int, asyncio.Future[bytes]] = {}
        self.channel = new_channel(self)

    @property
    def is_established(self) -> bool:
        return self.keys.reading.is_established

    @property
    def is_busy(self) -> bool:
        return bool(self._asked or self.streams or self._handshake)

    @property
    def began_at(self) -> float:
        """A time before the other side wrote any message. The later, the fewer are in doubt."""
        # Release 0.2.0 writes a request, with its age, before the handshake.
        return self._first_heard_at if self.keys.reading.has_agreed_terms else self._opened_at

    async def shake_hands(self) -> None:
        """Have the other side prove itself. If the channel is lost, that error is raised."""
        self._handshake = asyncio.get_running_loop().create_future()
        self.channel.wake()
        try:
            await self._handshake
        finally:
            self._handshake = None

    def look_after_keys(self) -> None:
        """Renew the keys if that is due, and end the connection if it has not been possible."""
        if self.keys.are_worn_out:
            why = "its keys have reached their limit, and the other peer has not renewed them"
            log.warning("the private connection to %s ends: %s", self.peer_id, why)
            self.channel.close(ConnectionLost(why))
            return
        try:
            self._send_renewal(self.keys.begin_renewal())
        except OverlayError as error:
            self.channel.close(error)

    async def ask(self, message: Request | Open, timeout_s: float) -> bytes:
        """Send a message, and return the payload of its response or raise the channel's error."""
        if len(body := encode(message)) > self._max_sent_bytes:
            raise TooLarge(f"the request is over the size limit of {self.peer_id}")
        answer: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()
        self._asked[message.id] = answer
        self._transmit(body)
        try:
            return await self._runtime.within(max(0.0, timeout_s), answer, self.peer_id)
        finally:
            del self._asked[message.id]

    def respond(self, message_id: int, outcome: bytes | OverlayError) -> None:
        usage = self._usage
        if not isinstance(outcome, bytes):
            text = str(outcome)[:_MAX_ERROR_CHARS].encode(errors="replace")
            self.send(Response(message_id, text, outcome.code))
        elif len(body := encode(Response(message_id, outcome))) > self._max_sent_bytes:
            self.respond(
                message_id, TooLarge(f"the reply is over the size limit of {self.peer_id}")
            )
        elif usage.queued_bytes and usage.queued_bytes + len(body) > usage.max_queued_bytes:
            why = "the reply was dropped: too many private ones are waiting"
            self.respond(message_id, Overloaded(why))
        else:
            self._transmit(body)

    def new_stream(self, stream_id: int) -> Stream:
        self.streams[stream_id] = stream = Stream(self, stream_id, self.peer_id)
        self._usage.streams += 1
        return stream

    def _send_renewal(self, message: Renew | None) -> None:
        if message is not None:
            self._enqueue(encode(message))
            if message.is_last:
                self._queue.append(_NEW_KEYS)
            self.channel.wake()

    def _transmit(self, body: bytes) -> None:
        self.idle_ticks = 0
        if self.channel.error is None:
            self._enqueue(body)
            self.channel.wake()

    def _enqueue(self, body: bytes) -> None:
        self._queue += (length := length_of(body)), body
        self._usage.queued_bytes += len(length) + len(body)

    # What its streams see.

    def send(self, message: PrivateMessage) -> None:
        self._transmit(encode(message))

    def offer(self, stream: Stream) -> None:
        self._offered[stream] = None
        self.channel.wake()

    def forget(self, stream: Stream) -> None:
        self._offered.pop(stream, None)
        if self.streams.pop(stream.id, None) is not None:
            self._usage.streams -= 1

    # What its channel sees.

    @property
    def awaits_answer(self) -> bool:
        return bool(self._asked) and not self._queue

    def take_outgoing(self, max_bytes: int) -> bytes:
        queue, cipher = self._queue, self.keys.writing
        if not (queue or self._offered):
            # The opener's last part of the handshake goes with its first message.
            return b"" if cipher.is_established else cipher.drain()
        parts: list[bytes | memoryview] = []
        room = max_bytes
        while room > 0 and (queue or self._take_turn(room)):
            if (part := queue.popleft()) is _NEW_KEYS:
                self.keys.switch_writing()
                break
            if len(part) > room + _ENVELOPE_BYTES:
                part = memoryview(part)
                queue.appendleft(part[room:])
                part = part[:room]
            room -= len(part)
            if len(part) < _JOINED_BYTES:
                parts.append(part)
            else:
                _write_joined(cipher, parts)
                cipher.write(part)
        _write_joined(cipher, parts)
        self._usage.queued_bytes -= max_bytes - room
        return cipher.drain() or self.take_outgoing(max_bytes)

    def _take_turn(self, max_bytes: int) -> bool:
        """Queue a message of the stream that has waited longest."""
        offered = self._offered
        while offered:
            del offered[stream := next(iter(offered))]
            if (message := stream.next_message(max_bytes)) is not None:
                self._enqueue(encode(message))
                if stream.id in self.streams:
                    offered[stream] = None
                return True
        return False

    def received(self, data: memoryview) -> None:
        cipher, self.idle_ticks = self.keys.reading, 0
        if not cipher.is_established:
            self._first_heard_at = min(self._first_heard_at, self._runtime.now())
            self.channel.wake()
        for message in self._deframer.feed(cipher.feed(data)):
            self._dispatch(message)
        if self._handshake and cipher.is_established and not self._handshake.done():
            self._handshake.set_result(None)

    def _dispatch(self, message: PrivateMessage) -> None:
        if type(message) is Response:
            if (answer := self._asked.get(message.id)) is None or answer.done():
                return
            if message.error is None:
                answer.set_result(message.payload)
            else:
                text = message.payload.decode(errors="replace")
                answer.set_exception(error_from_code(message.error, text))
        elif type(message) is Renew:
            self._send_renewal(self.keys.continue_renewal(message))
        elif type(message) is not Request and type(message) is not Open:
            if (stream := self.streams.get(message.id)) is not None:
                stream.received(message)
        elif self._server is None or message.id in self.streams:
            raise ProtocolError("a request came from the wrong end, or with a stream's number")
        elif type(message) is Request:
            self._server.request_received(self, message)
        else:
            self._server.stream_requested(self, message)

    def lost(self, error: OverlayError) -> None:
        self._usage.queued_bytes -= sum(map(len, self._queue))
        self._queue.clear()
        for answer in (self._handshake, *self._asked.values()):
            if answer is not None and not answer.done():
                answer.set_exception(type(error)(*error.args))
        for stream in list(self.streams.values()):
            stream.lose(ConnectionLost(f"the stream to {self.peer_id} is lost: {error}"))
        self.ended()


def _write_joined(cipher: Cipher, parts: list[bytes | memoryview]) -> None:
    if parts:
        cipher.write(b"".join(parts))
        parts.clear()
