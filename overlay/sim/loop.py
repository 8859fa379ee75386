"""An asyncio event loop with no I/O, whose clock jumps to the next event."""

import asyncio
import logging
import threading
from collections import deque
from collections.abc import Callable, Coroutine
from concurrent.futures import Executor
from contextvars import Context, ContextVar, copy_context
from functools import partial
from heapq import heappop, heappush
from typing import Any, NoReturn, Protocol, TypeVar

from overlay.core.errors import InvalidInput
from overlay.sim.threads import ADVICE, Threads

T = TypeVar("T")
_Post = tuple[Callable[[Any], object], Any]

_TICKS_PER_S = 1_000_000
_TICKS_PER_MS = 1000
"""Timers ring at whole milliseconds. A queue for each is far cheaper than a heap of all events."""
_ROUND_UP = 0.999
_MS = 0.001

_FREE_ITERATIONS = 100
_SPARE_CALLBACKS = 200_000
"""An event may set off so many iterations of the loop, and a whole run so many callbacks beyond
those, before each further iteration takes a millisecond. So polling lets time pass."""


class Machine(Protocol):
    tasks: dict["asyncio.Task[Any]", None]
    running: bool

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
        self.threads = Threads()
        self._thread = threading.get_ident()
        self._tick = 0
        self._iterations = 0
        self._spare_callbacks = _SPARE_CALLBACKS
        self._soon: deque[Event] = deque()
        self._ticks: list[int] = []
        self._due: dict[int, list[_Post] | deque[_Post]] = {}
        """A tick's list becomes a deque only when its turn comes, since that is far larger."""
        self._faults: list[BaseException] = []

    def time(self) -> float:
        return self.now

    def post(self, when: float, callback: Callable[[T], object], argument: T) -> None:
        """Schedule a callback cheaply: one argument, no way to cancel, and whole milliseconds."""
        self._post_at(_next_millisecond(when), callback, argument)

    def post_exactly(self, when: float, callback: Callable[[T], object], argument: T) -> None:
        """As `post`, to the microsecond."""
        self._post_at(round(when * _TICKS_PER_S), callback, argument)

    def _post_at(self, tick: int, callback: Callable[[T], object], argument: T) -> None:
        if tick < self._tick:
            tick = self._tick
        if (events := self._due.get(tick)) is None:
            self._due[tick] = [(callback, argument)]
            heappush(self._ticks, tick)
        else:
            events.append((callback, argument))

    def call_soon(  # type: ignore[override]
        self, callback: Callable[..., object], *arguments: Any, context: Context | None = None
    ) -> Any:
        if context is not None:
            callback, arguments = context.run, (callback, *arguments)
        event = Event(callback, arguments)
        self._soon.append(event)
        return event

    def call_soon_threadsafe(  # type: ignore[override]
        self, callback: Callable[..., object], *arguments: Any, context: Context | None = None
    ) -> Any:
        if threading.get_ident() != self._thread and not self.threads.is_waiting:
            self._faults.append(InvalidInput(f"a thread called into the simulation, but {ADVICE}"))
        return self.call_soon(callback, *arguments, context=context)

    def run_in_executor(  # type: ignore[override]
        self, executor: Executor | None, function: Callable[..., T], *arguments: Any
    ) -> "asyncio.Future[T]":
        job = self.threads.run(executor, partial(function, *arguments))
        return asyncio.wrap_future(job, loop=self)

    def _refuse_io(self, *_: object, **__: object) -> NoReturn:
        raise InvalidInput("a simulation has no sockets and no subprocesses; use real peers")

    create_connection = create_server = create_datagram_endpoint = getaddrinfo = _refuse_io
    create_unix_connection = create_unix_server = sock_connect = _refuse_io
    subprocess_exec = subprocess_shell = _refuse_io

    def call_at(  # type: ignore[override]
        self,
        when: float,
        callback: Callable[..., object],
        *arguments: Any,
        context: Context | None = None,
    ) -> Any:
        if (owner := machine.get()) is not None:
            ring = partial((context or copy_context()).run, callback, *arguments)
            # As on a real loop, a timer lets some time pass. It ends with its process.
            return owner.call_later(max(_MS, when - self.now), lambda: owner.running and ring())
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
        return self.call_at(self.now + delay, callback, *arguments, context=context)

    def create_task(self, coro: Any, **options: Any) -> "asyncio.Task[Any]":
        task = super().create_task(coro, **options)
        if (owner := machine.get()) is not None:
            task.set_name(_APP_TASK)
            owner.tasks[task] = None
            task.add_done_callback(owner.tasks.pop)
        return task

    def call_exception_handler(self, context: dict[str, Any]) -> None:
        task = context.get("future") or context.get("task")
        if isinstance(task, asyncio.Task) and task.get_name() == _APP_TASK:
            if "future" in context:
                log.error("a task of an app raised", exc_info=context.get("exception"))
                return
            if not task.done():
                return  # its machine ended while it waited
        self._faults.append(context.get("exception") or RuntimeError(context["message"]))

    def is_running(self) -> bool:
        return asyncio._get_running_loop() is self

    def advance(self, until: float, done: Callable[[], bool] | None = None) -> None:
        """Run events up to the time `until`, or to the first moment at which `done` holds."""
        soon, ticks, faults = self._soon, self._ticks, self._faults
        last_tick = max(self._tick, _next_millisecond(until))
        events: deque[_Post] = deque()
        outer = asyncio._get_running_loop()
        asyncio._set_running_loop(self)
        self._thread = threading.get_ident()
        try:
            while True:
                while soon:
                    self._iterations += 1
                    if self._iterations > _FREE_ITERATIONS:
                        self._slow_down()
                    for _ in range(len(soon)):
                        fire(soon.popleft())
                self._iterations = 0
                if faults:
                    raise faults.pop(0)
                if done is not None and done():
                    return
                if events:
                    callback, argument = events.popleft()
                    callback(argument)
                elif not ticks or ticks[0] > last_tick:
                    self._tick, self.now = last_tick, last_tick / _TICKS_PER_S
                    return
                elif due := self._due[ticks[0]]:
                    events = self._due[ticks[0]] = deque(due)
                    self._tick, self.now = ticks[0], ticks[0] / _TICKS_PER_S
                else:
                    del self._due[heappop(ticks)]
        finally:
            asyncio._set_running_loop(outer)

    def _slow_down(self) -> None:
        """Put the waiting callbacks off by a millisecond, unless there are some to spare."""
        self._spare_callbacks -= len(self._soon)
        while self._spare_callbacks < 0 and self._soon:
            event = self._soon.popleft()
            context = getattr(event.callback, "__self__", None)
            owner = context.get(machine) if isinstance(context, Context) else None
            if owner is None:
                self.post(self.now + _MS, self._resume, event)
            elif owner.running:
                owner.call_later(_MS, partial(self._resume, event))

    def _resume(self, event: Event) -> None:
        self._iterations = _FREE_ITERATIONS
        fire(event)

    def complete(self, work: Coroutine[Any, Any, T], within_s: float) -> T:
        task: asyncio.Task[T] = self.create_task(work)
        self.advance(self.now + within_s, task.done)
        if not task.done():
            task.cancel()
            raise TimeoutError(f"not finished after {within_s:g} virtual seconds")
        return task.result()


def _next_millisecond(when: float) -> int:
    """The tick of the first whole millisecond from this time on."""
    return int(when * 1000 + _ROUND_UP) * _TICKS_PER_MS


def fire(event: Event) -> None:
    if event.callback is not None:
        event.callback(*event.arguments)
