"""A queue that holds each message until the conditions would have delivered it."""

from collections import deque
from collections.abc import Callable
from random import Random
from typing import NamedTuple

from overlay.core.conditions import Conditions, Pacer
from overlay.core.messages import CHUNK_BYTES
from overlay.node.ports import Clock, Timer

_TICK_S = 0.001
"""Event loops keep time in whole milliseconds, and ring a little late."""
_REAL_TRIP_S = 0.0002
"""About what a message has already spent in the sockets of one machine."""
_PROGRESS_EVERY_S = 0.05


class _Held(NamedTuple):
    first_byte_at: float
    due_at: float
    size: int
    deliver: Callable[[], object]


class DelayLine:
    def __init__(
        self, clock: Clock, rng: Random, progressed: Callable[[], None], emptied: Callable[[], None]
    ) -> None:
        """`progressed` is called now and then while a long message is part of the way through."""
        self.conditions = Conditions()
        self.held_bytes = 0
        self._clock = clock
        self._pacer = Pacer(rng)
        self._progressed = progressed
        self._emptied = emptied
        self._is_cut = False
        self._queue: deque[_Held] = deque()
        self._timer: Timer | None = None
        self._debt_s = 0.0
        """By how much deliveries have been late in all. Later ones make up to a tick of it good."""

    @property
    def is_transparent(self) -> bool:
        """Whether a message may as well go round it."""
        return not (self.conditions or self._is_cut or self._queue)

    def set(self, conditions: Conditions, is_cut: bool) -> None:
        """What is already held keeps its time. Nothing is delivered while the line is cut."""
        self.conditions, self._is_cut = conditions, is_cut
        self._wake_later()

    def push(
        self,
        size: int,
        deliver: Callable[[], object],
        after_s: float = 0.0,
        *,
        overtakes: bool = False,
    ) -> None:
        """Queue a message. One that `overtakes` passes large ones at the end that are later."""
        schedule = self._pacer.overtake if overtakes else self._pacer.schedule
        held = _Held(*schedule(self._clock.time() + after_s, size, self.conditions), size, deliver)
        place = len(self._queue)
        for ahead in reversed(self._queue) if overtakes else ():
            if ahead.size <= CHUNK_BYTES or ahead.due_at <= held.due_at:
                break
            place -= 1
        self._queue.insert(place, held)
        self.held_bytes += size
        if place == 0:
            self._cancel_timer()
        self._wake_later()

    def clear(self) -> None:
        self._queue.clear()
        self.held_bytes = 0
        self._cancel_timer()

    def _cancel_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def _wake_later(self) -> None:
        if self._timer is None and self._queue and not self._is_cut:
            now, head = self._clock.time(), self._queue[0]
            wait_s = head.due_at - self._debt_s - now
            wait_s = min(wait_s, max(head.first_byte_at - now, 0) + _PROGRESS_EVERY_S)
            self._timer = self._clock.call_later(max(0.0, round(wait_s, 3)), self._wake)

    def _wake(self) -> None:
        self._timer, queue = None, self._queue
        now = self._clock.time()
        due_by = now + self._debt_s + _TICK_S / 2
        if queue and queue[0].due_at <= due_by:
            late_s = now + _REAL_TRIP_S - queue[0].due_at
            self._debt_s = max(0.0, min(_TICK_S, self._debt_s + late_s))
        try:
            while queue and queue[0].due_at <= due_by and not self._is_cut:
                held = queue.popleft()
                self.held_bytes -= held.size
                held.deliver()
            if not queue:
                self._emptied()
            elif queue[0].first_byte_at <= now and not self._is_cut:
                self._progressed()
        finally:
            self._wake_later()
