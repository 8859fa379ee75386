"""Starts tasks, and owns them."""

import asyncio
import logging
from collections.abc import Coroutine
from typing import Any, TypeVar

T = TypeVar("T")

log = logging.getLogger(__name__)


def start_task(work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
    """Create a task that takes its first step at a later turn of the loop, never within this call.

    Callers rely on that to finish their own bookkeeping first. The host program's task factory may
    be an eager one, and nothing tells which are, so none is used.
    """
    loop = asyncio.get_running_loop()
    return loop.create_task(work) if loop.get_task_factory() is None else asyncio.Task(work)


class Tasks:
    """Holds tasks until they end. One that fails is logged and does not disturb the others."""

    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[Any]] = set()

    def spawn(self, work: Coroutine[Any, Any, None]) -> None:
        self.adopt(start_task(work))

    def adopt(self, task: asyncio.Task[Any]) -> None:
        if task not in self._tasks:
            self._tasks.add(task)
            task.add_done_callback(self._ended)

    async def finish(self, timeout_s: float) -> None:
        """Wait for all tasks, and cancel those that take longer than `timeout_s`."""
        while self._tasks:
            _, late = await asyncio.wait(self._tasks, timeout=timeout_s)
            for task in late:
                task.cancel()

    def _ended(self, task: asyncio.Task[Any]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.error("internal error in the transport", exc_info=error)
