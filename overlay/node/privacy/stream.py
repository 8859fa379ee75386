"""One stream of a connection, as the transport under asyncio's own reader and writer."""

import asyncio
from collections import deque
from typing import Protocol

from overlay.core.errors import ConnectionLost, OverlayError, ProtocolError
from overlay.core.limits import KIB
from overlay.core.privacy import STREAM_WINDOW_BYTES, Credit, Data, End, PrivateMessage, Reset

Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]

_HIGH_WATER_BYTES = 512 * KIB
_CREDIT_STEP_BYTES = STREAM_WINDOW_BYTES // 4
_LEAST_CREDIT_BYTES = 32 * KIB
"""Less is not worth a segment, since more is due (TCP's silly window avoidance, RFC 1122)."""


class Carrier(Protocol):
    def send(self, message: PrivateMessage) -> None: ...

    def offer(self, stream: "Stream") -> None:
        """The stream has something for `next_message`."""

    def forget(self, stream: "Stream") -> None: ...


class Stream(asyncio.Transport):
    def __init__(self, carrier: Carrier, stream_id: int, peer_id: str) -> None:
        super().__init__({"peer_id": peer_id})
        self.id = stream_id
        self._carrier = carrier
        self._protocol: asyncio.StreamReaderProtocol
        self._unsent: deque[memoryview] = deque()
        self._unsent_bytes = self._uncredited_bytes = 0
        self._credit_bytes = STREAM_WINDOW_BYTES
        self._high_bytes, self._low_bytes = _HIGH_WATER_BYTES, _HIGH_WATER_BYTES // 2
        self._is_reading, self._is_writer_paused = True, False
        self._is_ending = self._has_sent_end = self._has_received_end = False
        self._is_closing = self._is_unheard = self._is_lost = False
        self.writer: asyncio.StreamWriter | None = None
        """An accepted stream keeps its writer, as a connection of `asyncio.start_server` does."""

    def open(self) -> Streams:
        reader = asyncio.StreamReader()
        self._protocol = protocol = asyncio.StreamReaderProtocol(reader)
        self._loop = asyncio.get_running_loop()
        protocol.connection_made(self)
        return reader, asyncio.StreamWriter(self, protocol, reader, self._loop)

    def next_message(self, max_bytes: int) -> Data | End | None:
        if self._unsent:
            if self._credit_bytes < min(self._unsent_bytes, _LEAST_CREDIT_BYTES):
                return None
            return self._next_data(min(max_bytes, self._credit_bytes))
        if self._is_closing and not self._is_lost:
            self.lose(None)
            return End(self.id, closes=True)
        if self._is_ending and not (self._has_sent_end or self._is_lost):
            self._has_sent_end = True
            return End(self.id, closes=False)
        return None

    def received(self, message: Data | Credit | End | Reset) -> None:
        """Raises `ProtocolError`."""
        match message:
            case Data(data=data):
                self._uncredited_bytes += len(data)
                if self._has_received_end or self._uncredited_bytes > STREAM_WINDOW_BYTES:
                    raise ProtocolError("a stream has sent more than it was allowed to")
                if not self._is_closing:
                    self._protocol.data_received(data)  # type: ignore[arg-type]
                self._give_credit()
            case Credit(size=size):
                self._credit_bytes += size
                self._carrier.offer(self)
            case End(closes=closes):
                self._has_received_end = True
                self._protocol.eof_received()
                if closes:
                    self._is_unheard = True
                    self._carrier.forget(self)
                    if self._unsent or self._is_closing:
                        self.lose(None)
            case Reset(reason=reason):
                self.lose(ConnectionLost(reason))

    def reset(self, reason: str, error: OverlayError | None = None) -> None:
        if not (self._is_lost or self._is_unheard):
            self._carrier.send(Reset(self.id, reason[:512]))
        self.lose(error)

    def lose(self, error: OverlayError | None) -> None:
        if not self._is_lost:
            self._is_lost = self._is_closing = True
            self._unsent.clear()
            self._unsent_bytes, self.writer = 0, None
            self._carrier.forget(self)
            if not self._loop.is_closed():
                self._loop.call_soon(self._protocol.connection_lost, error)

    def _next_data(self, max_bytes: int) -> Data:
        unsent, parts, size = self._unsent, [], 0
        while unsent and size < max_bytes:
            part = unsent.popleft()
            if len(part) > (room := max_bytes - size):
                unsent.appendleft(part[room:])
                part = part[:room]
            parts.append(part)
            size += len(part)
        self._credit_bytes -= size
        self._unsent_bytes -= size
        if self._is_writer_paused and self._unsent_bytes <= self._low_bytes:
            self._is_writer_paused = False
            self._protocol.resume_writing()
        return Data(self.id, parts[0] if len(parts) == 1 else memoryview(b"".join(parts)))

    def _give_credit(self) -> None:
        is_taken = (self._is_reading or self._is_closing) and not self._is_lost
        if is_taken and self._uncredited_bytes >= _CREDIT_STEP_BYTES:
            size, self._uncredited_bytes = self._uncredited_bytes, 0
            self._carrier.send(Credit(self.id, size))

    # What follows is `asyncio.Transport`.

    def write(self, data: bytes | bytearray | memoryview) -> None:  # type: ignore[override,unused-ignore]
        if not isinstance(data, bytes | bytearray | memoryview):
            raise TypeError(f"a stream takes bytes, not {type(data).__name__}")
        if self._is_ending:
            raise RuntimeError("cannot write after write_eof()")
        if not data or self._is_closing:
            return
        if self._is_unheard:
            self.lose(None)
            return
        self._unsent.append(part := memoryview(bytes(data)))
        self._unsent_bytes += len(part)
        self._carrier.offer(self)
        if self._unsent_bytes > self._high_bytes and not self._is_writer_paused:
            self._is_writer_paused = True
            self._protocol.pause_writing()

    def can_write_eof(self) -> bool:
        return True

    def write_eof(self) -> None:
        self._is_ending = True
        if not (self._is_unheard or self._is_lost):
            self._carrier.offer(self)

    def close(self) -> None:
        if self._is_unheard:
            self.lose(None)
        elif not self._is_closing:
            self._is_closing = True
            self._give_credit()
            self._carrier.offer(self)

    def abort(self) -> None:
        self.reset("the other side has aborted the stream")

    def is_closing(self) -> bool:
        return self._is_closing

    def is_reading(self) -> bool:
        return self._is_reading and not self._is_closing

    def pause_reading(self) -> None:
        self._is_reading = False

    def resume_reading(self) -> None:
        self._is_reading = True
        if not self._is_unheard:
            self._give_credit()

    def get_write_buffer_size(self) -> int:
        return self._unsent_bytes

    def get_write_buffer_limits(self) -> tuple[int, int]:
        return self._low_bytes, self._high_bytes

    def set_write_buffer_limits(self, high: int | None = None, low: int | None = None) -> None:
        if high is None:
            high = _HIGH_WATER_BYTES if low is None else 4 * low
        self._high_bytes, self._low_bytes = high, high // 4 if low is None else low

    def get_protocol(self) -> asyncio.BaseProtocol:
        return self._protocol
