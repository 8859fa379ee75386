"""A simulated machine's clocks, and the ways in which they go wrong."""

import asyncio
from collections.abc import Callable
from typing import Any

from overlay.sim.loop import VirtualLoop

_EPOCH_S = 1e9


class _Timer:
    """It stays in the loop's queue when it is cancelled, so it then lets go of its machine."""

    __slots__ = ("callback", "clock", "slept_s", "when")

    def __init__(
        self, clock: "SimClock", callback: Callable[[], object], when: float, slept_s: float
    ) -> None:
        self.clock: SimClock | None = clock
        self.callback: Callable[[], object] | None = callback
        self.when = when
        self.slept_s = slept_s

    def cancel(self) -> None:
        self.clock = self.callback = None


class SimClock:
    """The `Clock` of `node.ports`, with a wall clock beside it."""

    def __init__(self, loop: VirtualLoop) -> None:
        self.loop = loop
        self.clock_error_s = 0.0
        """How far ahead the wall clock is. Changing it steps the clock."""
        self.running = True
        self.frozen = False
        self.backlog: list[Callable[[], object]] = []
        """All that waits for the machine to run again: timers, and what the network brings."""
        self.tasks: dict[asyncio.Task[Any], None] = {}
        """Those that an app on this machine has started."""
        self._suspended_at: float | None = None
        self._hidden = False
        self._slept_s = 0.0
        self._hidden_s = 0.0

    def time(self) -> float:
        # Peers keep many times, and those of one instant can be one object.
        return self.loop.now - self._hidden_s if self._hidden_s else self.loop.now

    def wall_time(self) -> float:
        return _EPOCH_S + self.loop.now + self.clock_error_s

    def call_later(self, delay: float, callback: Callable[[], object], /) -> _Timer:
        timer = _Timer(self, callback, self.loop.now + delay, self._slept_s)
        self.loop.post(timer.when, SimClock._ring, timer)
        return timer

    @staticmethod
    def _ring(timer: _Timer) -> None:
        if (clock := timer.clock) is None or timer.callback is None:
            return
        if clock.frozen:
            clock.backlog.append(lambda: SimClock._ring(timer))
        elif timer.slept_s != clock._slept_s:
            timer.when += clock._slept_s - timer.slept_s
            timer.slept_s = clock._slept_s
            clock.loop.post(timer.when, SimClock._ring, timer)
        else:
            timer.callback()

    def suspend(self, *, hidden: bool) -> None:
        """Freeze with the timers standing still. If `hidden`, `time` misses the pause too."""
        if not self.frozen:
            self.frozen, self._suspended_at, self._hidden = True, self.loop.now, hidden

    def resume(self) -> None:
        """Run again, with the backlog still to come."""
        if self._suspended_at is not None:
            pause_s, self._suspended_at = self.loop.now - self._suspended_at, None
            self._slept_s += pause_s
            self._hidden_s += pause_s if self._hidden else 0
        self.frozen = False

    def thaw(self) -> None:
        self.resume()
        backlog, self.backlog = self.backlog, []
        for act in backlog:
            act()
