"""Renews a lock while a user's block runs, and ends the block when the lock is lost."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from overlay.node.recipes.lock import Lease
from overlay.node.runtime import Alarm, Runtime, Signal


class Block:
    """It cancels the block's task, as `asyncio.timeout` does.

    That one lets the task take one more step, which after a pause would be under another's lock.
    """

    def __init__(self, runtime: Runtime, lease: Lease) -> None:
        self._runtime = runtime
        self._lease = lease
        self._task = asyncio.current_task()
        self._alarm = Alarm(runtime, self.look)
        self._wake_renewal = Signal(runtime)
        self._was_lost = False

    @asynccontextmanager
    async def guarded(self) -> AsyncIterator[None]:
        """Raises `LockLost` unless the lock was held throughout, or the block raised an error."""
        task = self._task
        assert task is not None
        cancellations = task.cancelling()
        renewal = self._runtime.spawn(self._renew())
        self.look()
        try:
            try:
                yield
            finally:
                self._task = None
                self._alarm.cancel()
                renewal.cancel()
                if self._was_lost:
                    try:
                        await asyncio.sleep(0)  # Takes the cancellation, if the block has not.
                    finally:
                        task.uncancel()
        except asyncio.CancelledError:
            if not self._was_lost or task.cancelling() > cancellations:
                raise
        if not self._lease.left_s:
            raise self._lease.loss()

    def look(self) -> None:
        """End the block if the lease is over, and otherwise look again when it would be."""
        if self._task is None or self._was_lost:
            return
        if left_s := self._lease.left_s:
            self._alarm.cancel()
            self._alarm.set(left_s)
            self._wake_renewal.notify()
        else:
            self._was_lost = True
            self._task.cancel()

    async def _renew(self) -> None:
        await self._lease.renew(self._wake_renewal.wait)
        self.look()
