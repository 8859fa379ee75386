"""A queue that holds each message until the conditions would have delivered it."""

from collections import deque
from collections.abc import Callable
from random import Random
from typing import NamedTuple

from overlay.core.conditions import Conditions, Pacer
from overlay.node.ports import Clock, Timer

_HALF_TICK_S = 0.0005
"""Event loops keep time in whole milliseconds. Rounding to the nearest adds nothing on average."""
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

    @property
    def is_transparent(self) -> bool:
        """Whether a message may as well go round it."""
        return not (self.conditions or self._is_cut or self._queue)

    def set(self, conditions: Conditions, is_cut: bool) -> None:
        """What is already held keeps its time. Nothing is delivered while the line is cut."""
        self.conditions, self._is_cut = conditions, is_cut
        self._wake_later()

    def push(self, size: int, deliver: Callable[[], object], after_s: float = 0.0) -> None:
        times = self._pacer.schedule(self._clock.time() + after_s, size, self.conditions)
        self._queue.append(_Held(*times, size, deliver))
        self.held_bytes += size
        self._wake_later()

    def clear(self) -> None:
        self._queue.clear()
        self.held_bytes = 0
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def _wake_later(self) -> None:
        if self._timer is None and self._queue and not self._is_cut:
            now, head = self._clock.time(), self._queue[0]
            wait_s = min(head.due_at - now, max(head.first_byte_at - now, 0) + _PROGRESS_EVERY_S)
            self._timer = self._clock.call_later(max(0.0, round(wait_s, 3)), self._wake)

    def _wake(self) -> None:
        self._timer, queue = None, self._queue
        now = self._clock.time() + _HALF_TICK_S
        try:
            while queue and queue[0].due_at <= now and not self._is_cut:
                held = queue.popleft()
                self.held_bytes -= held.size
                held.deliver()
            if not queue:
                self._emptied()
            elif queue[0].first_byte_at <= now and not self._is_cut:
                self._progressed()
        finally:
            self._wake_later()
