"""What all parts of a node run on: its clocks, timers and tasks, its limits and its counters."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from functools import partial
from math import ceil, inf
from random import Random
from typing import Any, TypeVar

from overlay.core.bounds import Backoff
from overlay.core.errors import OverlayError, RoutingError, Timeout
from overlay.core.limits import Limits
from overlay.node.ports import Clock, Timer
from overlay.node.stats import Stats
from overlay.system.tasks import start_task
from overlay.system.user_code import summary, with_traceback

T = TypeVar("T")
Ended = Callable[[asyncio.Task[Any]], None]

_MIN_STEP_S = 0.1

log = logging.getLogger("overlay.node")


def report_unexpected(error: BaseException) -> None:
    """Hand an error to the event loop's handler, unless it is an `OverlayError`."""
    if not isinstance(error, OverlayError):
        context = {"message": "a task of the overlay failed", "exception": error}
        asyncio.get_running_loop().call_exception_handler(context)


def _check(task: asyncio.Task[Any]) -> None:
    if not task.cancelled() and (error := task.exception()) is not None:
        report_unexpected(error)


class WallClock:
    """The wall clock, watched for steps against the monotonic one."""

    def __init__(self, read: Callable[[], float], monotonic: Callable[[], float]) -> None:
        self.now = read
        """Seconds since the epoch. It may be wrong by any amount, and jump either way."""
        self.stepped: list[Callable[[float], None]] = []
        """Called with the size of each step. A suspend can look like a step ahead."""
        self._monotonic = monotonic
        self._lead_s = read() - monotonic()

    def microseconds(self) -> int:
        """The time as the counter of a version takes it."""
        return max(0, int(self.now() * 1e6))

    def check(self) -> None:
        """Tell the listeners now if there has been a step."""
        step_s = self.now() - self._monotonic() - self._lead_s
        if not -_MIN_STEP_S < step_s < _MIN_STEP_S:
            self._lead_s += step_s
            for listener in self.stepped:
                listener(step_s)


class Alarm:
    """A timer that is set at most once at a time, so that many causes share one effect."""

    __slots__ = ("_callback", "_runtime", "_timer", "due_at", "is_set")

    def __init__(self, runtime: "Runtime", callback: Callable[[], object]) -> None:
        self._runtime = runtime
        self._callback = callback
        self._timer: Timer | None = None
        self.due_at, self.is_set = inf, False

    def set(self, delay_s: float) -> None:
        """Ring after `delay_s`, unless already set to ring sooner."""
        due_at = self._runtime.now() + delay_s
        if due_at < self.due_at and not self._runtime.stopped:
            self.cancel()
            self.due_at, self.is_set = due_at, True
            self._timer = self._runtime.clock.call_later(delay_s, self._ring)

    def cancel(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer, self.due_at, self.is_set = None, inf, False

    def _ring(self) -> None:
        self._timer, self.due_at, self.is_set = None, inf, False
        self._callback()


class Ticker(Alarm):
    """An alarm that rings at a fixed period, in a random phase of its own.

    To count each period from the last ring would not do. Peers that share a stall, as those in one
    process do, would all ring at its end, and then stay in step for good.
    """

    __slots__ = ("_period_s", "_tick_at")

    def __init__(self, runtime: "Runtime", callback: Callable[[], object], period_s: float) -> None:
        super().__init__(runtime, callback)
        self._period_s = period_s
        self._tick_at: float | None = None

    def arm(self, ticks: int = 1) -> None:
        """Ring once, within so many periods and at a tick. Missed ticks are left out."""
        now, period_s = self._runtime.now(), self._period_s
        if self._tick_at is None:
            self._tick_at = now + self._runtime.rng.random() * period_s
        elif self.is_set:
            self._tick_at -= period_s * max(0, ceil((self._tick_at - now) / period_s) - ticks)
        else:
            self._tick_at += period_s * (ticks - 1 + max(1, ceil((now - self._tick_at) / period_s)))
        if self.due_at - self._tick_at > period_s / 2:
            self.set(min(ticks * period_s, max(0.0, self._tick_at - now)))


class Signal:
    """Wakes the tasks that wait for some state to change. They then look at it again."""

    __slots__ = ("_next", "_runtime")

    def __init__(self, runtime: "Runtime") -> None:
        self._runtime = runtime
        self._next: asyncio.Future[None] | None = None

    def notify(self) -> None:
        if self._next is not None:
            self._next.set_result(None)
            self._next = None

    async def wait(self, at_most_s: float) -> None:
        self._next = self._next or asyncio.get_running_loop().create_future()
        await self._runtime.first([self._next], at_most_s)


class Runtime:
    def __init__(
        self,
        clock: Clock,
        rng: Random,
        limits: Limits | None = None,
        wall_time: Callable[[], float] | None = None,
        incarnation: int | None = None,
    ) -> None:
        """`wall_time` reads the seconds since the epoch; without it, `clock` stands in.

        `incarnation` must differ between two runs of one identity, so give it when they may share
        a seed.
        """
        self.clock = clock
        self.now = clock.time
        self.rng = rng
        self.limits = limits or Limits()
        self.stats = Stats()
        self.wall_clock = WallClock(wall_time or clock.time, clock.time)
        self.incarnation = rng.getrandbits(60) if incarnation is None else incarnation
        self.started_at = clock.time()
        self.slept_s = self.may_have_slept_s = 0.0
        """Suspends that the monotonic clock has missed: for certain, and perhaps."""
        self.stopped = False
        self.fail: Callable[[OverlayError], None]
        """Stops the node for good, with this cause."""
        self.routing_error: str | None = None
        """The first failure of a user's strategy or topology."""
        self._tasks: dict[asyncio.Task[Any], Ended] = {}  # ordered, so that a seed replays
        self._alarms: list[Alarm] = []

    def alarm(self, callback: Callable[[], object]) -> Alarm:
        """A new alarm that lasts as long as the node."""
        self._alarms.append(Alarm(self, callback))
        return self._alarms[-1]

    def ticker(self, callback: Callable[[], object], period_s: float) -> Ticker:
        """A new ticker that lasts as long as the node."""
        self._alarms.append(ticker := Ticker(self, callback, period_s))
        return ticker

    def spawn(self, work: Coroutine[Any, Any, T], ended: Ended = _check) -> "asyncio.Task[T]":
        """Run `work` until it ends or the node stops. By default an `OverlayError` just ends it."""
        task = start_task(work)
        self._tasks[task] = ended
        task.add_done_callback(self._reap)
        if self.stopped:
            task.cancel()
        return task

    def _reap(self, task: "asyncio.Task[Any]") -> None:
        self._tasks.pop(task)(task)

    def routing_failed(self, what: str, cause: BaseException) -> OverlayError:
        """Report a failure of a user's strategy or topology, and return the error for a caller.

        The first is logged with its traceback, and then ever fewer.
        """
        error = with_traceback(RoutingError, f"{what} failed", cause)
        self.routing_error = self.routing_error or summary(cause)
        self.stats.routing_errors += 1
        if self.stats.routing_errors.bit_count() == 1:
            fields = {"routing_error": summary(cause)}
            log.error("%s\n%s", error, error.__notes__[0], extra=fields)
        return error

    def jitter(self, mean_s: float) -> float:
        return mean_s * self.rng.uniform(0.5, 1.5)

    async def back_off(self, backoff: Backoff) -> None:
        """Sleep for about its next pause."""
        await self.first([], self.jitter(backoff.next_s()))

    async def sleep(self, delay_s: float) -> None:
        await self.first([], delay_s)

    async def first(self, futures: Sequence["asyncio.Future[Any]"], at_most_s: float) -> None:
        """Wait until one of `futures` is done, or the time is up."""
        woken: asyncio.Future[None] = asyncio.get_running_loop().create_future()

        def wake(_: object = None) -> None:
            if not woken.done():
                woken.set_result(None)

        timer = None if at_most_s == inf else self.clock.call_later(at_most_s, wake)
        for future in futures:
            future.add_done_callback(wake)
        try:
            await woken
        finally:
            if timer is not None:
                timer.cancel()
            for future in futures:
                future.remove_done_callback(wake)

    async def within(self, timeout_s: float, work: Awaitable[T], what: str) -> T:
        """Await `work`, or cancel it and raise `Timeout`."""
        if timeout_s == inf:
            return await work
        scope = asyncio.timeout(None)
        try:
            async with scope:
                timer = self.clock.call_later(timeout_s, partial(scope.reschedule, -inf))
                try:
                    return await work
                finally:
                    timer.cancel()
        except TimeoutError:
            if scope.expired():
                raise Timeout(f"no answer from {what} within {timeout_s:.3g} s") from None
            raise
        finally:
            del scope  # It knows the task, whose error knows this frame: a cycle.

    def halt(self) -> None:
        """Cancel everything at once."""
        self.stopped = True
        for alarm in self._alarms:
            alarm.cancel()
        for task in self._tasks:
            task.cancel()

    async def stop(self) -> None:
        self.halt()
        others = [task for task in self._tasks if task is not asyncio.current_task()]
        await asyncio.gather(*others, return_exceptions=True)
