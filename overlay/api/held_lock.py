"""A lock that `ApiClient` holds. A thread renews it, and the user's block asks if it is lost."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf

from overlay.api.blocking import run_blocking
from overlay.core.errors import NotRunning
from overlay.node.recipes.lock import Lease, Lock
from overlay.system.clock import time_with_sleep

_LOOK_EVERY_S = 0.5
"""A thread's wait stands still while the machine sleeps, so none lasts longer."""
_CONFIRM_EVERY_S = 0.02


class HeldLock(Lock):
    """Python cannot interrupt a thread, so a blocking block has to ask."""

    def __init__(self, lease: Lease) -> None:
        super().__init__(lease)
        self.thread = threading.get_ident()
        """That of the block."""
        self._pid = os.getpid()
        self._has_ended = threading.Event()

    @property
    def is_forked(self) -> bool:
        return os.getpid() != self._pid

    @property
    def held(self) -> bool:
        return super().held and not self.is_forked

    def check(self) -> None:
        """Raise `LockLost` unless it is held. After a step of the clock, it awaits a renewal."""
        if self.is_forked:
            raise NotRunning("the lock belongs to the process from which this one was forked")
        while not self.held:
            if not self.left:
                raise self._lease.loss()
            self._has_ended.wait(_CONFIRM_EVERY_S)

    def wait(self, seconds: float = inf) -> None:
        """Sleep for so long, but raise `LockLost` as soon as the lock is lost."""
        until = time_with_sleep() + seconds
        self.check()
        while (wait_s := until - time_with_sleep()) > 0:
            self._has_ended.wait(min(wait_s, self.left, _LOOK_EVERY_S))
            self.check()

    def _renew(self) -> None:
        async def pause(wait_s: float) -> None:
            self._has_ended.wait(min(wait_s, _LOOK_EVERY_S))

        run_blocking(self._lease.renew(pause))
        self._has_ended.set()


@contextmanager
def holding(lease: Lease, timeout: float | None) -> Iterator[HeldLock]:
    """Raises `LockLost` at the end, unless it was held throughout or the block raised an error."""
    lock = None
    try:
        run_blocking(lease.acquire(timeout))
        lock = HeldLock(lease)
        threading.Thread(target=lock._renew, name="overlay-lock", daemon=True).start()
        yield lock
        if not (lock.is_forked or lease.left_s):
            raise lease.loss()
    finally:
        # The loser of a lock is probably cut off, and must not wait to hear of its loss.
        if lock is None or (lease.left_s and not lock.is_forked):
            run_blocking(lease.release())
