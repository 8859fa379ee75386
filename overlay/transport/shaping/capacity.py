"""A peer's own bandwidth, which all its links share. Real and simulated peers both use this.

Each way has one bottleneck. The links that have something waiting take turns at it a segment at a
time, as TCP connections roughly do, so a busy link slows the others down but does not stop them.
"""

from collections import deque
from collections.abc import Callable
from functools import partial

from overlay.core.conditions import SEGMENT_BYTES
from overlay.core.errors import Overloaded, ProtocolError
from overlay.core.limits import Limits
from overlay.core.messages import (
    CHUNK_BYTES,
    Forward,
    Frame,
    Ping,
    Pong,
    Reply,
    encode,
    may_overtake,
    may_refuse,
)
from overlay.node.ports import Clock, Timer

QUEUE_S = 1.0
"""A bottleneck is full when what waits would take this long."""
_MOST_OF_QUEUE = 0.25
"""One message counts for no more of it, so that a large one does not shut the others out."""
_TICK_S = 0.001
_BURST_S = 0.002
"""An idle bottleneck passes this much at once, since no timer is finer."""
_FULL = b"the next peer's bandwidth is used up"


class _Flow:
    """Messages that stay in order."""

    __slots__ = ("bytes", "messages", "passed_bytes")

    def __init__(self) -> None:
        self.messages: deque[tuple[int, float, Callable[[], object]]] = deque()
        """The size of each, what it counts for in the queue, and what delivers it."""
        self.bytes = 0
        self.passed_bytes = 0.0
        """Of the first message."""


class _Bottleneck:
    def __init__(self, clock: Clock) -> None:
        self.bytes_per_s = 0.0
        self.held_bytes = 0
        self._clock = clock
        self._counted_bytes = self._credit_bytes = self._unused_bytes = 0.0
        self._credited_at = clock.time()
        self._turns: deque[_Flow] = deque()
        self._timer: Timer | None = None

    @property
    def is_full(self) -> bool:
        return 0 < QUEUE_S * self.bytes_per_s <= self._counted_bytes

    def push(self, flow: _Flow, size: int, deliver: Callable[[], object], took_s: float) -> None:
        """Queue a message. It is delivered within this call if nothing has to wait.

        One that `took_s` to leave its sender would have been passing here meanwhile, so it may use
        the bandwidth that was left unused.
        """
        if not self._turns:
            self._earn()
            surplus = max(0.0, self._credit_bytes - _BURST_S * self.bytes_per_s)
            self._credit_bytes -= surplus
            self._unused_bytes += surplus
        if took_s and size > SEGMENT_BYTES:
            self._credit_bytes += min(size, took_s * self.bytes_per_s, self._unused_bytes)
            self._unused_bytes = 0.0
        if not self._turns and (size <= self._credit_bytes or not self.bytes_per_s):
            self._credit_bytes = max(0.0, self._credit_bytes - size)
            deliver()
            return
        if not flow.messages:
            self._turns.append(flow)
        counted = min(size, _MOST_OF_QUEUE * QUEUE_S * self.bytes_per_s)
        flow.messages.append((size, counted, deliver))
        flow.bytes += size
        self.held_bytes += size
        self._counted_bytes += counted
        self._wake_later()

    def set_rate(self, bytes_per_s: float) -> None:
        self._earn()
        self.bytes_per_s = bytes_per_s

    def _earn(self) -> None:
        now = self._clock.time()
        self._credit_bytes += (now - self._credited_at) * self.bytes_per_s
        self._credited_at = now

    def _turn_bytes(self) -> float:
        """What the next flow in line passes in its turn."""
        flow = self._turns[0]
        left = flow.messages[0][0] - flow.passed_bytes
        return min(left, max(SEGMENT_BYTES, _TICK_S * self.bytes_per_s))

    def _wake_later(self) -> None:
        if self._timer is None and self._turns:
            lacking = self._turn_bytes() - self._credit_bytes
            wait_s = lacking / self.bytes_per_s if self.bytes_per_s else 0.0
            self._timer = self._clock.call_later(max(_TICK_S, wait_s), self._wake)

    def _wake(self) -> None:
        self._earn()
        try:
            while self._turns and self._take_turn():
                pass
        finally:
            self._timer = None
            self._wake_later()

    def _take_turn(self) -> bool:
        flow, amount = self._turns[0], self._turn_bytes()
        size, counted, deliver = flow.messages[0]
        if not self.bytes_per_s:
            amount = size
        elif amount > self._credit_bytes + 1e-6:
            return False
        self._credit_bytes = max(0.0, self._credit_bytes - amount)
        flow.passed_bytes += amount
        self._turns.rotate(-1)
        if flow.passed_bytes >= size - 1e-6:
            flow.messages.popleft()
            flow.passed_bytes = 0.0
            flow.bytes -= size
            self.held_bytes -= size
            self._counted_bytes -= counted
            if not flow.messages:
                self._turns.pop()
            deliver()
        return True


class Capacity:
    """One peer's two bottlenecks."""

    def __init__(self, clock: Clock, limits: Limits) -> None:
        self.uplink, self.downlink = _Bottleneck(clock), _Bottleneck(clock)
        self.max_held_bytes = 2 * limits.max_in_flight_bytes + limits.max_send_queue_bytes
        """Frames that cannot be refused have room up to this. Beyond it their link is dropped."""

    def set(self, bandwidth_bps: float) -> None:
        """0 is no limit."""
        for bottleneck in (self.uplink, self.downlink):
            bottleneck.set_rate(bandwidth_bps / 8)


class _Way:
    """What one link has waiting at one bottleneck."""

    __slots__ = ("_heartbeats", "_large", "_large_count", "_small", "bottleneck")

    def __init__(self, bottleneck: _Bottleneck) -> None:
        self.bottleneck = bottleneck
        self._small, self._large, self._heartbeats = _Flow(), _Flow(), _Flow()
        self._large_count = 0
        """Large messages, and those that may not overtake them, wherever they wait."""

    @property
    def bytes(self) -> int:
        return self._small.bytes + self._large.bytes

    def push(self, frame: Frame, deliver: Callable[[Frame], object], sender_bps: float) -> None:
        size, act = len(encode(frame)), partial(deliver, frame)
        took_s = 8 * size / sender_bps if sender_bps else 0.0
        if isinstance(frame, Ping | Pong):
            # A message leaves here whole, so meanwhile only these show that the peer is alive.
            self.bottleneck.push(self._heartbeats, size, act, took_s)
        elif may_overtake(frame, size) or (size <= CHUNK_BYTES and not self._large_count):
            self.bottleneck.push(self._small, size, act, took_s)
        else:
            self._large_count += 1
            end = partial(self._deliver_large, act)
            self._after(self._small, partial(self.bottleneck.push, self._large, size, end, took_s))

    def _deliver_large(self, deliver: Callable[[], object]) -> None:
        self._large_count -= 1
        deliver()

    def after_all(self, act: Callable[[], object]) -> None:
        self._after(self._small, partial(self._after, self._large, act))

    def _after(self, flow: _Flow, act: Callable[[], object]) -> None:
        if flow.messages:
            self.bottleneck.push(flow, 0, act, 0.0)
        else:
            act()


class Share:
    """One link's way through its peer's capacity."""

    __slots__ = ("_deliver", "_down", "_max_held_bytes", "_transmit", "_up", "their_bps")

    def __init__(
        self,
        capacity: Capacity,
        transmit: Callable[[Frame], object],
        deliver: Callable[[Frame], object],
    ) -> None:
        self.their_bps = 0.0
        """The other peer's own bandwidth. A message passes both bottlenecks at the same time."""
        self._up, self._down = _Way(capacity.uplink), _Way(capacity.downlink)
        self._max_held_bytes = capacity.max_held_bytes
        self._transmit, self._deliver = transmit, deliver

    @property
    def queued_bytes(self) -> int:
        return self._up.bytes

    def send(self, frame: Frame) -> bool:
        """As `Link.send`."""
        if self._up.bottleneck.is_full and may_refuse(frame):
            return False
        self._up.push(frame, self._transmit, 0.0)
        return True

    def receive(self, frame: Frame) -> None:
        """Queue a frame for the node. A request that finds the queue full is refused at once.

        Raises `ProtocolError` if the link has to be dropped.
        """
        down, up = self._down.bottleneck, self._up.bottleneck
        if max(down.held_bytes, up.held_bytes) > self._max_held_bytes:
            raise ProtocolError("more is waiting than the peer's emulated bandwidth can hold")
        if down.is_full and isinstance(frame, Forward):
            # Not through the uplink: the request has cost no bandwidth, and nor does its refusal.
            self._transmit(Reply(frame.tag, _FULL, Overloaded.code))
        else:
            self._down.push(frame, self._deliver, self.their_bps)

    def after_sending(self, act: Callable[[], object]) -> None:
        self._up.after_all(act)

    def after_receiving(self, act: Callable[[], object]) -> None:
        self._down.after_all(act)
