"""Lets simulated code hand work to a thread or a process, at no cost in virtual time."""

import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future, wait
from typing import TypeVar

from overlay.core.errors import InvalidInput

T = TypeVar("T")

STALL_S = 15
"""The real time for which an app may keep virtual time from passing."""
ADVICE = "virtual time does not wait for a thread: use `await asyncio.to_thread(...)`"


class Threads:
    """The simulation stands still while a job runs, so that a seed replays."""

    def __init__(self) -> None:
        self.is_waiting = False
        self._known = set(threading.enumerate())

    def run(self, executor: Executor | None, work: Callable[[], T]) -> Future[T]:
        """Run a job on a thread, and return it finished.

        Raises `InvalidInput` if it has not finished after `STALL_S`.
        """
        before = set(threading.enumerate())
        self.is_waiting = True
        try:
            job = _on_a_new_thread(work) if executor is None else executor.submit(work)
            wait([job], STALL_S)
        finally:
            self.is_waiting = False
            self._known = {t for t in threading.enumerate() if t in self._known or t not in before}
        if not job.done():
            raise InvalidInput(
                f"a thread has not finished after {STALL_S} s; the simulation stands still "
                "while one runs, so it cannot wait for a peer or a task"
            )
        return job

    @property
    def has_others(self) -> bool:
        """Whether a thread is alive that was started since this was made, and not for a job."""
        return not self._known.issuperset(threading.enumerate())


def _on_a_new_thread(work: Callable[[], T]) -> Future[T]:
    """Start a job on a daemon thread.

    Not in a pool, whose threads a program waits for at its exit even if they never end.
    """
    job: Future[T] = Future()

    def run() -> None:
        try:
            job.set_result(work())
        except BaseException as error:
            job.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return job
