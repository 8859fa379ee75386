"""A reliable, two-way byte stream between two peers, made of routed requests.

Either end sends a segment as a request. The reply acknowledges it, and can carry a segment the
other way, so that a question and its answer take one round trip.
"""

import asyncio
from math import inf
from typing import Any, Protocol

from overlay.core.bounds import Backoff
from overlay.core.errors import (
    ConnectionLost,
    NoRoute,
    OverlayError,
    Overloaded,
    PeerNotFound,
    ProtocolError,
    Tampered,
    Timeout,
    Unavailable,
)
from overlay.core.limits import KIB
from overlay.core.messages import encode
from overlay.core.privacy import SEGMENT, SEGMENT_BYTES, Segment
from overlay.node.routing.interface import Routing, Target
from overlay.node.runtime import Alarm, Runtime

TICK_S = 1.0
GIVE_UP_TICKS = 42
"""An outage of 30 s, the quiet before a keep-alive, and 9 s to find the network again."""
CALL_TIMEOUT_S = 30.0

_WINDOW, _FULL_SEGMENTS = 64, 4
"""So many segments may be unacknowledged, and so many of the largest size."""
_WINDOW_BYTES = _FULL_SEGMENTS * SEGMENT_BYTES
_LEAST_SEGMENT_BYTES = 32 * KIB
"""Large segments cost less, but must cross in good time. So their size follows the path's speed."""
_KEEP_ALIVE_TICKS = 3
_CARRIED_S = 3.0
"""A segment that went in a reply is sent again if it is not acknowledged by then."""


class ChannelUser(Protocol):
    @property
    def awaits_answer(self) -> bool:
        """Whether the other side is likely to answer what has just been taken."""

    def take_outgoing(self, max_bytes: int) -> bytes:
        """The next segment's data, or nothing."""

    def received(self, data: memoryview) -> None:
        """Take the next segment's data. An `OverlayError` ends the channel."""

    def lost(self, error: OverlayError) -> None: ...


class Channel:
    def __init__(
        self,
        runtime: Runtime,
        routing: Routing,
        target: Target,
        channel_id: int,
        is_opener: bool,
        user: ChannelUser,
    ) -> None:
        self._runtime = runtime
        self._routing = routing
        self._target = target
        self._id = channel_id
        self._is_opener = is_opener
        self._user = user
        self.error: OverlayError | None = None
        self.bears_absence = False
        """Whether a report that the other peer has gone counts only as silence: it may return."""
        self.unacked: dict[int, bytes] = {}
        self._acked = self._sent = 0
        self._segment_bytes, self._acked_bytes = _LEAST_SEGMENT_BYTES, 0
        """`_acked_bytes` counts from the last tick."""
        self._due: dict[int, float] = {}
        """When each segment that no request is carrying must be sent again."""
        self._calls: dict[asyncio.Future[bytes], int | None] = {}
        """The requests under way, and the number of the segment in each."""
        self._early: dict[int, memoryview] = {}
        self._received = self._told = self._untold_bytes = 0
        self._held: asyncio.Future[bytes] | None = None
        """A reply that waits for something to carry: for a turn of the loop, or up to a tick."""
        self._may_hold_long = self._is_blocked = False
        self._quiet_ticks = 0
        self._backoff = Backoff(first_s=0.05, max_s=1.0, factor=1.5)
        self._flushing = Alarm(runtime, self.flush)
        self._resending = Alarm(runtime, self._resend_due)

    @property
    def is_drained(self) -> bool:
        return not (self.unacked or self._flushing.is_set)

    def wake(self) -> None:
        """Send what the user has at the loop's next turn, by when more may have gathered."""
        if not self._flushing.is_set:
            self._flushing.set(0)

    def flush(self) -> None:
        self._flushing.cancel()
        while (room := self._room_bytes()) and (data := self._user.take_outgoing(room)):
            self._send(data, self._user.awaits_answer)
        self._is_blocked = not room
        if self._held is not None and not self._may_hold_long:
            self._answer_held(None)

    def _send(self, data: bytes, awaits_answer: bool) -> None:
        """Send the next segment, in the reply that is held or in a request.

        A question or a bulk of data makes a request, so that its answer or credit has a reply.
        """
        number = self._sent
        self.unacked[number], self._sent = data, number + 1
        if self._held is not None and (
            self._may_hold_long or not (awaits_answer or len(data) >= _LEAST_SEGMENT_BYTES)
        ):
            self._answer_held(number)
        else:
            self._call(number, awaits_answer)

    def serve(self, segment: Segment) -> "asyncio.Future[bytes]":
        """Take a segment, and give its reply. Raises `OverlayError` if that ends the channel."""
        is_repeated = segment.number < self._received and bool(segment.data)
        if self._held is not None:
            self._answer_held(None)
        self._absorb(segment)
        if self.error is not None:
            raise type(self.error)(*self.error.args)
        if is_repeated:  # A reply was lost.
            self.resend_now()
        self._held = reply = asyncio.get_running_loop().create_future()
        self._may_hold_long = segment.waits and not is_repeated
        if not self._may_hold_long:
            self._flushing.cancel()  # So that a reader runs first, and its credit can ride along.
            self.wake()
        return reply

    def tick(self, is_busy: bool) -> None:
        if self.error is not None:
            return
        self._fit_segments(self._segment_bytes // 2 if self.unacked else self._segment_bytes)
        self._acked_bytes = 0
        if self._held is not None:
            self._answer_held(None)
        self._resend_due()
        self._quiet_ticks = self._quiet_ticks + 1 if is_busy or self.unacked else 0
        if self._quiet_ticks > GIVE_UP_TICKS:
            self.close(ConnectionLost(f"nothing has got through for {GIVE_UP_TICKS * TICK_S:g} s"))
        elif self._told < self._received or (
            self._quiet_ticks >= _KEEP_ALIVE_TICKS and not self._calls
        ):
            self._call(None)

    def resend_now(self) -> None:
        self._due = dict.fromkeys(self._due, -inf)
        self._resend_due()

    def close(self, error: OverlayError) -> None:
        if self.error is None:
            self.error = error
            self._flushing.cancel()
            self._resending.cancel()
            for call in self._calls:
                call.cancel()
            if self._held is not None:
                self._answer_held(None)
            self.unacked, self._due, self._early = {}, {}, {}
            self._user.lost(error)

    def _room_bytes(self) -> int:
        """How large the next segment may be. It is 0 while the window is full."""
        self._fit_segments(self._segment_bytes)
        size, unacked = self._segment_bytes, self.unacked.values()
        is_full = len(unacked) >= _WINDOW or sum(map(len, unacked)) >= _FULL_SEGMENTS * size
        return 0 if is_full or self.error else size

    def _fit_segments(self, least_bytes: int) -> None:
        wanted_bytes = max(_LEAST_SEGMENT_BYTES, least_bytes, self._acked_bytes)
        self._segment_bytes = min(SEGMENT_BYTES, wanted_bytes)

    def _packed(self, number: int | None, waits: bool) -> bytes:
        self._told, self._untold_bytes = self._received, 0
        data: Any = b"" if number is None else self.unacked[number]  # It encodes as a view does.
        return encode(Segment(self._id, self._is_opener, number or 0, data, self._received, waits))

    def _answer_held(self, number: int | None) -> None:
        reply, self._held = self._held, None
        assert reply is not None
        if number is not None:
            self._due[number] = self._runtime.now() + _CARRIED_S
        if not reply.cancelled():
            reply.set_result(self._packed(number, False))

    def _call(self, number: int | None, waits: bool = False) -> None:
        call = self._routing.call(
            self._target, "channel", self._packed(number, waits), CALL_TIMEOUT_S
        )
        self._calls[call] = number
        call.add_done_callback(self._answered)

    def _answered(self, call: "asyncio.Future[bytes]") -> None:
        number = self._calls.pop(call)
        if call.cancelled():
            return
        try:
            segment = SEGMENT.decode(call.result())
            if self.error is None:
                self._absorb(segment)
        except OverlayError as error:
            self._failed(number, error)
            return
        self._backoff.reset()
        untold = self._received - self._told
        if (4 * untold >= _WINDOW or self._untold_bytes >= _LEAST_SEGMENT_BYTES) and not self.error:
            self._call(None)

    def _failed(self, number: int | None, error: OverlayError) -> None:
        """Resend or close. Any relay may have made the error up, so users never get it as is."""
        is_absent = isinstance(error, PeerNotFound) and self.bears_absence
        if isinstance(error, Tampered | ProtocolError):
            self.close(Tampered(str(error)))
        elif not (is_absent or isinstance(error, Unavailable | Overloaded | Timeout | NoRoute)):
            self.close(ConnectionLost(str(error)))
        elif number in self.unacked:
            self._due[number] = self._runtime.now() + (pause_s := self._backoff.next_s())
            self._resending.set(pause_s + 0.001)

    def _resend_due(self) -> None:
        now = self._runtime.now()
        for number in [number for number, due_at in self._due.items() if due_at <= now]:
            del self._due[number]
            self._call(number)
        if self._due and (wait_s := min(self._due.values()) - now) < TICK_S:
            self._resending.set(wait_s + 0.001)

    def _absorb(self, segment: Segment) -> None:
        quiet_ticks = self._quiet_ticks
        try:
            if segment.received > self._acked:
                self._acknowledged(segment.received)
            if segment.data and segment.number == self._received:
                self._deliver(segment.data)
                while self._early and self._received in self._early:
                    self._deliver(self._early.pop(self._received))
            elif segment.data and segment.number > self._received:
                self._keep_early(segment.number, segment.data)
            elif not (self.unacked or self._early):
                self._quiet_ticks = 0
        except OverlayError as error:
            self.close(error)
        if segment.received < self._acked:
            # It is old, or an acknowledgement was false and the other side waits for lost data.
            self._quiet_ticks = quiet_ticks

    def _acknowledged(self, count: int) -> None:
        if count > self._sent:
            raise Tampered("a segment was acknowledged that has not been sent")
        while (number := self._acked) < count:
            self._acked_bytes += len(self.unacked.pop(number))
            self._acked = number + 1
            if number in self._due:
                del self._due[number]
        self._quiet_ticks = 0
        if self._is_blocked:
            self.wake()

    def _deliver(self, data: memoryview) -> None:
        self._received += 1
        self._untold_bytes += len(data)
        self._quiet_ticks = 0
        self._user.received(data)

    def _keep_early(self, number: int, data: memoryview) -> None:
        self._early[number] = data
        held_bytes = sum(map(len, self._early.values()))
        if number >= self._received + _WINDOW or held_bytes > _WINDOW_BYTES + 2 * SEGMENT_BYTES:
            raise Tampered("a segment lies beyond the window")
