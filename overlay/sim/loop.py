"""An asyncio event loop with no I/O, whose clock jumps to the next event."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Coroutine
from contextvars import Context, ContextVar
from functools import partial
from heapq import heappop, heappush
from typing import Any, Protocol, TypeVar

T = TypeVar("T")

_TICKS_PER_S = 1000
"""Time moves in whole ticks. A queue for each is far cheaper than one heap of all events."""
_ROUND_UP = 0.999


class Machine(Protocol):
    tasks: dict["asyncio.Task[Any]", None]

    def call_later(self, delay: float, callback: Callable[[], object], /) -> object: ...


machine: ContextVar[Machine | None] = ContextVar("machine", default=None)
"""Whose app is running. Tasks and timers that it makes belong to that machine."""

_APP_TASK = "task of an app"

log = logging.getLogger("overlay.app")


class Event:
    __slots__ = ("arguments", "callback")

    def __init__(self, callback: Callable[..., object], arguments: tuple[Any, ...]) -> None:
        self.callback: Callable[..., object] | None = callback
        self.arguments = arguments

    def cancel(self) -> None:
        self.callback = None


class VirtualLoop(asyncio.BaseEventLoop):
    """Events at one instant run in the order in which they were scheduled.

    An exception that a real loop would log ends the run instead, so that no fault goes unseen.
    """

    def __init__(self) -> None:
        super().__init__()
        self.set_debug(False)
        self.now = 0.0
        self._soon: deque[Event] = deque()
        self._ticks: list[int] = []
        self._due: dict[int, deque[tuple[Callable[[Any], object], Any]]] = {}
        self._faults: list[BaseException] = []

    def time(self) -> float:
        return self.now

    def post(self, when: float, callback: Callable[[T], object], argument: T) -> None:
        """The cheapest way to schedule: one argument, and no way to cancel."""
        tick = int(when * _TICKS_PER_S + _ROUND_UP)
        events = self._due.get(tick)
        if events is None:
            events = self._due[tick] = deque()
            heappush(self._ticks, tick)
        events.append((callback, argument))

    def call_soon(  # type: ignore[override]
        self, callback: Callable[..., object], *arguments: Any, context: Context | None = None
    ) -> Any:
        if context is not None:
            callback, arguments = context.run, (callback, *arguments)
        event = Event(callback, arguments)
        self._soon.append(event)
        return event

    def call_at(  # type: ignore[override]
        self,
        when: float,
        callback: Callable[..., object],
        *arguments: Any,
        context: Context | None = None,
    ) -> Any:
        if (owner := machine.get()) is not None:
            return owner.call_later(max(0.0, when - self.now), partial(callback, *arguments))
        event = Event(callback, arguments)
        self.post(max(when, self.now), fire, event)
        return event

    def call_later(  # type: ignore[override]
        self,
        delay: float,
        callback: Callable[..., object],
        *arguments: Any,
        context: Context | None = None,
    ) -> Any:
        return self.call_at(self.now + delay, callback, *arguments)

    def create_task(self, coro: Any, **options: Any) -> "asyncio.Task[Any]":
        task = super().create_task(coro, **options)
        if (owner := machine.get()) is not None:
            task.set_name(_APP_TASK)
            owner.tasks[task] = None
            task.add_done_callback(owner.tasks.pop)
        return task

    def call_exception_handler(self, context: dict[str, Any]) -> None:
        if isinstance(task := context.get("future"), asyncio.Task) and task.get_name() == _APP_TASK:
            log.error("a task of an app raised", exc_info=context.get("exception"))
            return
        self._faults.append(context.get("exception") or RuntimeError(context["message"]))

    def is_running(self) -> bool:
        return asyncio._get_running_loop() is self

    def advance(self, until: float, done: Callable[[], bool] | None = None) -> None:
        """Run events up to the time `until`, or to the first moment at which `done` holds."""
        soon, ticks, faults = self._soon, self._ticks, self._faults
        last_tick = int(until * _TICKS_PER_S + _ROUND_UP)
        events: deque[tuple[Callable[[Any], object], Any]] = deque()
        outer = asyncio._get_running_loop()
        asyncio._set_running_loop(self)
        try:
            while True:
                while soon:
                    fire(soon.popleft())
                if faults:
                    raise faults.pop(0)
                if done is not None and done():
                    return
                if events:
                    callback, argument = events.popleft()
                    callback(argument)
                elif not ticks or ticks[0] > last_tick:
                    self.now = last_tick / _TICKS_PER_S
                    return
                elif events := self._due[ticks[0]]:
                    self.now = ticks[0] / _TICKS_PER_S
                else:
                    del self._due[heappop(ticks)]
        finally:
            asyncio._set_running_loop(outer)

    def complete(self, work: Coroutine[Any, Any, T], within_s: float) -> T:
        task: asyncio.Task[T] = self.create_task(work)
        self.advance(self.now + within_s, task.done)
        if not task.done():
            task.cancel()
            raise TimeoutError(f"not finished after {within_s:g} virtual seconds")
        return task.result()


def fire(event: Event) -> None:
    if event.callback is not None:
        event.callback(*event.arguments)
