"""What a recipe needs of the place where it runs, and how to run one without an event loop."""

from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")


class Timing(NamedTuple):
    now: Callable[[], float]
    """A monotonic clock."""
    wall_time: Callable[[], float]
    sleep: Callable[[float], Awaitable[None]]
    jitter: Callable[[float], float]
    """A random time of about this length."""


def run_blocking(recipe: Coroutine[Any, Any, T]) -> T:
    """Run a recipe whose calls all block, so that it never suspends."""
    try:
        recipe.send(None)
    except StopIteration as end:
        result: T = end.value
        return result
    raise AssertionError("a blocking call has suspended")
