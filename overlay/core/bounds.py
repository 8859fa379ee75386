"""Two things that grow only up to a bound: a pause between attempts, and a memory."""

from typing import TypeVar

K = TypeVar("K")
V = TypeVar("V")


class Backoff:
    """Pauses that begin at `first_s`, and grow by a factor with each attempt up to `max_s`."""

    __slots__ = ("_factor", "_first_s", "_max_s", "attempts", "pause_s")

    def __init__(self, first_s: float, max_s: float, factor: float = 2.0) -> None:
        self._first_s, self._max_s, self._factor = first_s, max_s, factor
        self.reset()

    def reset(self) -> None:
        self.attempts, self.pause_s = 0, self._first_s

    def next_s(self) -> float:
        """Count a failed attempt, and return the pause that follows it."""
        pause_s, self.pause_s = self.pause_s, min(self._max_s, self._factor * self.pause_s)
        self.attempts += 1
        return pause_s


class BoundedDict(dict[K, V]):
    """Forgets the key that was set longest ago, when it would have more than `limit`."""

    __slots__ = ("_limit",)

    def __init__(self, limit: int) -> None:
        self._limit = limit

    def __setitem__(self, key: K, value: V) -> None:
        self.pop(key, None)
        super().__setitem__(key, value)
        if len(self) > self._limit:
            del self[next(iter(self))]
