"""The clocks of the place where a recipe runs."""

from collections.abc import Awaitable, Callable
from typing import NamedTuple


class Timing(NamedTuple):
    now: Callable[[], float]
    """A monotonic clock."""
    wall_time: Callable[[], float]
    sleep: Callable[[float], Awaitable[None]]
    jitter: Callable[[float], float]
    """A random time of about this length."""
