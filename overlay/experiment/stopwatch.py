"""Times a call where it is sent, which on a cluster is far from the harness."""

from collections.abc import Callable
from contextvars import ContextVar

_current: ContextVar["Stopwatch | None"] = ContextVar("stopwatch", default=None)


def current_stopwatch() -> "Stopwatch | None":
    return _current.get()


class Stopwatch:
    """Starts at once, for the present task and those that it starts.

    It goes by the harness's clock, unless a testbed that sends from elsewhere sets its readings.
    """

    __slots__ = ("_now", "answered_at", "late_s", "sent_at", "spent_s")

    def __init__(self, now: Callable[[], float]) -> None:
        self._now = now
        self.sent_at = now()
        self.answered_at: float | None = None
        self.spent_s: float | None = None
        self.late_s = 0.0
        """How long a call was held up on its way to the sender, beyond the usual."""
        _current.set(self)

    def elapsed_s(self) -> float:
        return self._now() - self.sent_at if self.spent_s is None else self.spent_s

    def last_answer_at(self) -> float:
        """When the answer or the event came that the task has just received."""
        return self._now() if self.answered_at is None else self.answered_at
