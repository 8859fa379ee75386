"""Runs the recipes of `node.recipes` in a thread, on calls that block."""

import os
import random
import threading
import time
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar
from weakref import WeakValueDictionary

from overlay.core.errors import Timeout
from overlay.core.records import VersionedValue
from overlay.node.recipes.scan import Scan
from overlay.node.recipes.timing import Timing
from overlay.node.recipes.update import NO_EFFECT
from overlay.system.clock import time_with_sleep

P = ParamSpec("P")
T = TypeVar("T")


def awaitable(call: Callable[P, T]) -> Callable[P, Coroutine[Any, Any, T]]:
    """Give a blocking call the form in which a recipe takes it."""

    async def blocking(*arguments: P.args, **options: P.kwargs) -> T:
        return call(*arguments, **options)

    return blocking


def run_blocking(recipe: Coroutine[Any, Any, T]) -> T:
    """Run a recipe whose calls all block, so that it never suspends."""
    try:
        recipe.send(None)
    except StopIteration as end:
        result: T = end.value
        return result
    raise AssertionError("a blocking call has suspended")


def _jitter(mean_s: float) -> float:
    return mean_s * random.SystemRandom().uniform(0.5, 1.5)


TIMING = Timing(time_with_sleep, time.time, awaitable(time.sleep), _jitter)


class BlockingScan(Iterator[tuple[bytes, VersionedValue]]):
    def __init__(self, scan: Scan) -> None:
        self._scan = scan

    def __next__(self) -> tuple[bytes, VersionedValue]:
        try:
            return run_blocking(self._scan.__anext__())
        except StopAsyncIteration:
            raise StopIteration from None


class Turns:
    """Lets the threads of one process update a key one at a time."""

    def __init__(self) -> None:
        self._turns = WeakValueDictionary[tuple[int, bytes], threading.Semaphore]()

    @contextmanager
    def taken(self, key: bytes, timeout_s: float) -> Iterator[None]:
        # Two threads may each make one. Their updates then race, as those of two clients do.
        turn = self._turns.setdefault((os.getpid(), key), threading.Semaphore())
        if not turn.acquire(timeout=timeout_s):
            raise Timeout(NO_EFFECT)
        try:
            yield
        finally:
            turn.release()
