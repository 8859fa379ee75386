"""The wall clock, watched for steps against the monotonic one."""

from collections.abc import Callable

_MIN_STEP_S = 0.1


class WallClock:
    def __init__(self, read: Callable[[], float], monotonic: Callable[[], float]) -> None:
        self.now = read
        """Seconds since the epoch. It may be wrong by any amount, and jump either way."""
        self.stepped: list[Callable[[float], None]] = []
        """Called with the size of each step. A suspend can look like a step ahead."""
        self._monotonic = monotonic
        self._lead_s = read() - monotonic()

    def check(self) -> None:
        """Tell the listeners now if there has been a step."""
        step_s = self.now() - self._monotonic() - self._lead_s
        if not -_MIN_STEP_S < step_s < _MIN_STEP_S:
            self._lead_s += step_s
            for listener in self.stepped:
                listener(step_s)
