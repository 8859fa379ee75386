"""The `Clock` of `node.ports`: the event loop's timers, and a time that counts a suspend."""

import sys
import time
from collections.abc import Callable
from functools import partial

_CLOCK_BOOTTIME = 7
"""Linux's number for it. A Python that was built against old headers lacks the name."""


def _time_with_sleep() -> Callable[[], float]:
    """A clock that goes on while the machine sleeps.

    `time.monotonic` stands still while the machine sleeps, except on Windows.
    """
    if sys.platform == "linux":
        return partial(time.clock_gettime, _CLOCK_BOOTTIME)
    elif sys.platform == "darwin":
        return partial(time.clock_gettime, time.CLOCK_MONOTONIC)
    else:
        return time.monotonic


time_with_sleep = _time_with_sleep()
"""All processes of one machine read the same time from it."""


class SystemClock:
    def __init__(self) -> None:
        import asyncio  # `ApiClient` reads the clock too, and starts faster without it.

        self.time = time_with_sleep
        self.call_later = asyncio.get_running_loop().call_later

    @staticmethod
    def wall_time() -> float:
        return time.time()
