"""One stream of a connection, as an asyncio transport that behaves like a TCP socket's.

The other side's credit stands for the kernel's send buffer: what fits in it counts as sent, and
still goes out after an abort. What waits for a paused reader stands for the receive buffer.
"""

import asyncio
from collections import deque
from errno import EPIPE
from typing import Any, Protocol, cast

from overlay.core.errors import ConnectionLost, OverlayError, ProtocolError
from overlay.core.limits import KIB
from overlay.core.privacy import STREAM_WINDOW_BYTES, Credit, Data, End, PrivateMessage, Reset

_HIGH_WATER_BYTES = 512 * KIB
_CREDIT_STEP_BYTES = STREAM_WINDOW_BYTES // 4
_LEAST_CREDIT_BYTES = 32 * KIB
"""Less is not worth a segment, since more is due (TCP's silly window avoidance, RFC 1122)."""
_UNREAD = "the other side has closed the stream without reading all that was written"


class Carrier(Protocol):
    def send(self, message: PrivateMessage) -> None: ...

    def offer(self, stream: "Stream") -> None:
        """Note that the stream has something for `next_message`."""

    def forget(self, stream: "Stream") -> None: ...


class Stream(asyncio.Transport):
    def __init__(self, carrier: Carrier, stream_id: int, peer_id: str) -> None:
        self._info: dict[str, Any] = {"peer_id": peer_id, "peername": (peer_id, 0)}
        super().__init__(self._info)
        self.id = stream_id
        self.error: OverlayError | None = None
        self.writer: asyncio.StreamWriter | None = None
        """An accepted stream keeps its writer, as a connection of `asyncio.start_server` does."""
        self._carrier: Carrier | None = carrier
        """None once no more messages will pass in either direction."""
        self._loop = asyncio.get_running_loop()
        self._protocol: asyncio.Protocol
        self._is_closing = self._is_lost = False
        self._reset: Reset | None = None

        self._unsent: deque[memoryview] = deque()
        self._unsent_bytes, self._credit_bytes = 0, STREAM_WINDOW_BYTES
        self._high_bytes, self._low_bytes = _HIGH_WATER_BYTES, _HIGH_WATER_BYTES // 2
        self._is_writer_paused = self._has_dropped_write = False
        self._is_ending = self._has_sent_end = False

        self._undelivered, self._uncredited_bytes = bytearray(), 0
        self._is_reading, self._has_unread_data = True, False
        self._has_received_end = self._has_delivered_end = False

    # What its connection and the service see.

    def next_message(self, max_bytes: int) -> Data | End | Reset | None:
        """What is to be sent next, if anything can be."""
        if self._unsent and self._credit_bytes >= min(self._unsent_bytes, _LEAST_CREDIT_BYTES):
            return self._next_data(min(max_bytes, self._credit_bytes))
        if self._unsent and self._reset is None:
            return None
        if self._is_closing:
            self.lose(None)
            return self._reset or End(self.id, closes=True, discards=self._has_unread_data)
        if self._is_ending and not self._has_sent_end:
            self._has_sent_end = True
            return End(self.id, closes=False)
        return None

    def received(self, message: Data | Credit | End | Reset) -> None:
        """Take a message from the other side. Raises `ProtocolError`."""
        match message:
            case Data(data=data):
                self._data_received(data)
            case Credit(size=size) if self._reset is None:
                self._credit_bytes += size
                self._offer()
            case End():
                self._end_received(message)
            case Reset(reason=reason):
                self.lose(ConnectionLost(reason))

    def reset(self, reason: str, error: OverlayError | None = None) -> None:
        """End the stream here at once, and at the other side with an error that gives `reason`."""
        if not self._is_lost:
            self._reset = Reset(self.id, reason[:512])
            self._undelivered.clear()
            self._offer()
            self._report_loss(error)

    def lose(self, error: OverlayError | None) -> None:
        """End the stream here, and send nothing more."""
        self._leave_carrier()
        self._unsent.clear()
        self._unsent_bytes = 0
        self._report_loss(error)

    def _offer(self) -> None:
        if self._carrier is not None:
            self._carrier.offer(self)

    def _leave_carrier(self) -> None:
        carrier, self._carrier = self._carrier, None
        if carrier is not None:
            carrier.forget(self)
            self._info["peer_closed"] = True

    def _report_loss(self, error: OverlayError | None) -> None:
        if not self._is_lost:
            self._is_lost = self._is_closing = True
            self.error, self.writer = error, None
            if not self._loop.is_closed():
                self._loop.call_soon(self._tell_protocol_of_loss)

    def _tell_protocol_of_loss(self) -> None:
        if self.error is not None:
            self._deliver()
        self._protocol.connection_lost(self.error)

    # Sending.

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
        self._pace_writer()
        return Data(self.id, parts[0] if len(parts) == 1 else memoryview(b"".join(parts)))

    def _pace_writer(self) -> None:
        if self._is_lost:
            return
        if not self._is_writer_paused and self._unsent_bytes > self._high_bytes:
            self._is_writer_paused = True
            self._protocol.pause_writing()
        elif self._is_writer_paused and self._unsent_bytes <= self._low_bytes:
            self._is_writer_paused = False
            self._protocol.resume_writing()

    def _drop_unsent(self) -> None:
        """Drop what the closed other side will not read. As on TCP, only once without an error."""
        if self._has_dropped_write or self._unsent_bytes > self._credit_bytes:
            self.lose(ConnectionLost(EPIPE, _UNREAD))
        else:
            self._unsent.clear()
            self._unsent_bytes, self._has_dropped_write = 0, True
            self._pace_writer()

    # Receiving.

    def _data_received(self, data: memoryview) -> None:
        self._uncredited_bytes += len(data)
        if self._has_received_end or self._uncredited_bytes > STREAM_WINDOW_BYTES:
            raise ProtocolError("a stream has sent more than it was allowed to")
        if self._is_closing:
            self._refuse_data()
        elif self._is_reading and not self._undelivered:
            self._pass_on(data)
        else:
            self._undelivered += data
            self._has_unread_data = True

    def _end_received(self, end: End) -> None:
        self._has_received_end = True
        if end.closes:
            self._leave_carrier()
            if end.discards:
                self.lose(ConnectionLost(EPIPE, _UNREAD))
            elif self._unsent:
                self._drop_unsent()
            if self._is_closing:
                self.lose(None)
        self._deliver_if_reading()

    def _deliver_if_reading(self) -> None:
        if self.is_reading():
            self._deliver()

    def _deliver(self) -> None:
        if self._undelivered:
            data, self._undelivered = self._undelivered, bytearray()
            self._pass_on(data)
        if self._has_received_end and not self._has_delivered_end:
            self._has_delivered_end = True
            if not self._protocol.eof_received():
                self.close()

    def _pass_on(self, data: bytearray | memoryview) -> None:
        self._has_unread_data = False
        takes_any_buffer = type(self._protocol) is asyncio.StreamReaderProtocol
        self._protocol.data_received(cast(bytes, data) if takes_any_buffer else bytes(data))
        if not self._is_closing:
            self._has_unread_data = not self._is_reading
            self._give_credit()

    def _give_credit(self) -> None:
        size = self._uncredited_bytes - len(self._undelivered)
        if size >= _CREDIT_STEP_BYTES and self._carrier is not None and self.is_reading():
            self._uncredited_bytes -= size
            self._carrier.send(Credit(self.id, size))

    def _refuse_data(self) -> None:
        """Reset a closed stream if each side waits for credit, which this one no longer gives."""
        if self._unsent_bytes > self._credit_bytes:
            self._has_unread_data = True
            if self._uncredited_bytes > STREAM_WINDOW_BYTES - _LEAST_CREDIT_BYTES:
                self.reset(_UNREAD, ConnectionLost("the stream was closed with data still coming"))

    # What follows is `asyncio.Transport`.

    def write(self, data: bytes | bytearray | memoryview) -> None:  # type: ignore[override,unused-ignore]
        if not isinstance(data, bytes | bytearray | memoryview):
            raise TypeError(f"a stream takes bytes, not {type(data).__name__}")
        if self._is_ending:
            raise RuntimeError("cannot write after write_eof()")
        if not data or self._is_closing:
            return
        self._unsent.append(part := memoryview(bytes(data)))
        self._unsent_bytes += len(part)
        if self._carrier is None:
            self._drop_unsent()
        else:
            self._carrier.offer(self)
            self._pace_writer()

    def can_write_eof(self) -> bool:
        return True

    def write_eof(self) -> None:
        if not self._is_closing:
            self._is_ending = True
            self._offer()

    def close(self) -> None:
        if self._is_closing:
            return
        self._is_closing = True
        self._undelivered.clear()
        if self._carrier is None:
            self.lose(None)
        elif self._has_unread_data:
            self._refuse_data()
        self._offer()

    def abort(self) -> None:
        self.reset("the other side has aborted the stream")

    def is_closing(self) -> bool:
        return self._is_closing

    def is_reading(self) -> bool:
        return self._is_reading and not self._is_closing

    def pause_reading(self) -> None:
        self._is_reading = False

    def resume_reading(self) -> None:
        if self._is_reading or self._is_closing:
            return
        self._is_reading, self._has_unread_data = True, bool(self._undelivered)
        self._give_credit()
        if self._undelivered or self._has_received_end:
            # Not at once: a `StreamReader` resumes just before it begins to wait.
            self._loop.call_soon(self._deliver_if_reading)

    def get_write_buffer_size(self) -> int:
        return self._unsent_bytes

    def get_write_buffer_limits(self) -> tuple[int, int]:
        return self._low_bytes, self._high_bytes

    def set_write_buffer_limits(self, high: int | None = None, low: int | None = None) -> None:
        if high is None:
            high = _HIGH_WATER_BYTES if low is None else 4 * low
        if low is None:
            low = high // 4
        if not high >= low >= 0:
            raise ValueError(f"high ({high!r}) must be >= low ({low!r}) must be >= 0")
        self._high_bytes, self._low_bytes = high, low
        self._pace_writer()

    def get_protocol(self) -> asyncio.BaseProtocol:
        return self._protocol

    def set_protocol(self, protocol: asyncio.BaseProtocol) -> None:
        if not isinstance(protocol, asyncio.Protocol):
            raise TypeError(f"a stream needs an asyncio.Protocol, not {type(protocol).__name__}")
        self._protocol, self._has_delivered_end = protocol, False
        if self._has_received_end:
            self._loop.call_soon(self._deliver_if_reading)
