"""When a peer wakes to look at its links, and what it learns of itself from waking late.

It ticks once a second while anything is going on. At rest it wakes only for its next heartbeat. It
may then sleep through a short pause, but learns of that from the pings that have waited for it.
"""

from collections.abc import Callable
from math import inf

from overlay.node.runtime import Runtime

TICK_S = 1.0
STAND_IN_AFTER_S = 1.5
"""A pause this long makes a tick or a ping late by `_OVERSLEPT_S`, so the sleeper always knows."""
MAX_DELAY_S = 2.0
"""The most that one slow answer or one pause of our own counts for."""

_OVERSLEPT_S = STAND_IN_AFTER_S - TICK_S - 0.1
_LONG_PAUSE_S = 20.0
_WAKING_S = 1.0
"""How long it takes to read what has gathered in the sockets during a pause."""
_STRAIN_HALF_LIFE_S = 3.0
_CALM_STRAIN_S = 0.01


class Ticks:
    def __init__(
        self, runtime: Runtime, judge: Callable[[float], None], beat: Callable[[], int]
    ) -> None:
        """`judge` hears how late it has woken. `beat` gives the ticks to the next heartbeat."""
        self._now, self._wall_clock = runtime.now, runtime.wall_clock
        self._judge, self._beat = judge, beat
        self.ticked: list[Callable[[], object]] = []
        """Called at each tick. While one returns true, the peer does not rest."""
        self.paused: list[Callable[[], None]] = []
        """Called when this peer finds it was away long enough to have been passed over."""
        self.strain_s = 0.0
        """How late it has lately been."""
        self.is_resting = False
        self._was_active = True
        self._woke_at = self._rested_until = -inf
        self._looked_at = self._due_at = runtime.now()
        self._ticker = runtime.ticker(self._tick, TICK_S)
        self._extra = runtime.alarm(self._look)
        runtime.wall_clock.stepped.append(self._stepped)

    def start(self) -> None:
        self._looked_at = self._now()
        self._ticker.arm()
        self._due_at = self._ticker.due_at

    @property
    def is_waking(self) -> bool:
        """Whether a frame that is read now may have waited in its socket through a long pause."""
        self._wall_clock.check()
        now = self._now()
        return now - self._due_at > _LONG_PAUSE_S or now - self._woke_at < _WAKING_S

    def note_activity(self) -> None:
        """Have the next tick within a second, and one more after it."""
        self._was_active = True
        if not self.is_resting:
            return
        self._end_rest()
        if self._now() < self._ticker.due_at:
            self._ticker.arm()
            self._due_at = min(self._due_at, self._ticker.due_at)
        else:  # After a suspend, its timer still has the rest of its time to run.
            self._ticker.cancel()
            self._ticker.set(0)

    def note_arrival(self, expected_at: float, arrived_at: float) -> None:
        """Take a heartbeat that is late for a pause, unless the ticks would have shown one."""
        is_late = arrived_at - expected_at > _OVERSLEPT_S
        if is_late and (self.is_resting or expected_at < self._rested_until):
            self._note_pause(0.0)  # The next tick tells whether it was a long one.

    def judge_within(self, delay_s: float) -> None:
        """Wake between two ticks too."""
        self._extra.set(delay_s)
        self._due_at = min(self._due_at, self._extra.due_at)

    def judge_no_sooner(self) -> None:
        """Take that back, unless this peer is late for it already."""
        if self._now() < self._due_at:
            self._extra.cancel()
            self._due_at = self._ticker.due_at

    def _end_rest(self) -> None:
        if self.is_resting:
            self.is_resting, self._rested_until = False, self._now()

    def _stepped(self, step_s: float) -> None:
        """Take a jump ahead of the wall clock for a pause. It may be a suspend's only sign."""
        if step_s > 0:
            self._note_pause(step_s)

    def _note_pause(self, pause_s: float) -> None:
        if pause_s > _LONG_PAUSE_S:
            self._woke_at = self._now()
        self.note_activity()
        for listener in self.paused:
            listener()

    def _tick(self) -> None:
        self._end_rest()
        ticks = 1
        try:
            self._wall_clock.check()
            self._look()
            is_active, self._was_active = self._was_active or self.strain_s > _CALM_STRAIN_S, False
            for listener in self.ticked:
                if listener():
                    is_active = True
            self.is_resting = not (is_active or self._was_active)
            ticks = self._beat()
        finally:
            self._ticker.arm(ticks)
            self._due_at = min(self._ticker.due_at, self._extra.due_at)

    def _look(self) -> None:
        now = self._now()
        late_s = max(0.0, now - self._due_at)
        decay = 0.5 ** ((now - self._looked_at) / _STRAIN_HALF_LIFE_S)
        self.strain_s = max(min(late_s, MAX_DELAY_S), self.strain_s * decay)
        self._looked_at = now
        if late_s > _OVERSLEPT_S:
            self._note_pause(late_s)
        self._judge(late_s)
        self._due_at = min(self._ticker.due_at, self._extra.due_at)
