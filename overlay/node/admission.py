"""Makes this peer's own calls wait their turn, so that a burst of them overloads nobody."""

import asyncio
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from typing import TypeVar

from overlay.core.errors import NotRunning, OverlayError, Overloaded, Timeout
from overlay.core.limits import Limits
from overlay.node.arguments import checked_timeout
from overlay.node.runtime import Runtime

T = TypeVar("T")
Call = Callable[[float], Awaitable[T]]
"""Takes the time that is left."""

WRITE_WEIGHT = 8
"""A write counts as this many calls: it is copied to four replicas, and must leave them room."""


class Admission:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime, limits = runtime, runtime.limits
        self.is_open = False
        self.failure: OverlayError | None = None
        """Why the node has stopped itself, if it has."""
        self._all = _Semaphore(limits.max_in_flight, limits.max_in_flight_bytes)
        self._max_per_peer = max(limits.max_handlers, Limits().max_handlers)
        self._by_peer: dict[str, _Semaphore] = {}

    def checked(self, timeout_s: float) -> float:
        """Return a call's timeout, or raise if that is bad or the peer takes no calls."""
        if not self.is_open:
            if self.failure is not None:
                raise NotRunning(f"the peer has stopped: {self.failure}")
            raise NotRunning("the peer has not joined a network, or is closed")
        return checked_timeout(timeout_s)

    async def run(
        self, call: Call[T], timeout_s: float, wait: bool, size: int = 0, weight: int = 1
    ) -> T:
        """Make the call, with the time that is left when its turn comes.

        Without `wait`, it is refused unless that is now.
        """
        slots, size, timeout_s = self._all, size * weight, self.checked(timeout_s)
        if slots.waiting or not slots.take(weight, size):
            timeout_s = await self._queue(slots, weight, size, timeout_s, wait)
        try:
            return await call(timeout_s)
        finally:
            slots.release(weight, size)

    async def run_request(
        self, peer_id: str, call: Call[T], timeout_s: float, wait: bool, size: int
    ) -> T:
        """As `run`, with no more requests to one peer than it is likely to have handlers for."""
        slots = self._by_peer.get(peer_id)
        if slots is None:
            slots = self._by_peer[peer_id] = _Semaphore(self._max_per_peer, 0)
        try:
            if slots.waiting or not slots.take(1, 0):
                timeout_s = await self._queue(slots, 1, 0, self.checked(timeout_s), wait)
            try:
                return await self.run(call, timeout_s, wait, size)
            finally:
                slots.release(1, 0)
        finally:
            if slots.is_idle and self._by_peer.get(peer_id) is slots:
                del self._by_peer[peer_id]

    def abandon(self) -> None:
        for slots in (self._all, *self._by_peer.values()):
            for turn in list(slots.waiting):
                _fail(turn, NotRunning("the peer was closed before the call was made"))

    async def _queue(
        self, slots: "_Semaphore", count: int, size: int, timeout_s: float, wait: bool
    ) -> float:
        if not wait:
            raise Overloaded("the peer has too many calls in flight")
        if self._runtime.stopped:
            raise NotRunning("the peer is closed")
        deadline = self._runtime.now() + timeout_s
        turn: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        slots.waiting[turn] = count, size
        late = f"the call was not made: earlier ones filled all of its {timeout_s:g} s"
        timer = self._runtime.clock.call_later(timeout_s, lambda: _fail(turn, Timeout(late)))
        try:
            await turn
        except BaseException:
            slots.withdraw(turn, count, size)
            raise
        finally:
            timer.cancel()
        return max(0.001, deadline - self._runtime.now())


class _Semaphore:
    """First come, first served, within a number and a total size. One alone always fits."""

    __slots__ = ("_count", "_max_count", "_max_size", "_size", "waiting")

    def __init__(self, max_count: int, max_size: int) -> None:
        self._max_count = max_count
        self._max_size = max_size
        self._count = self._size = 0
        self.waiting: OrderedDict[asyncio.Future[None], tuple[int, int]] = OrderedDict()

    @property
    def is_idle(self) -> bool:
        return not (self._count or self.waiting)

    def release(self, count: int, size: int) -> None:
        self._count -= count
        self._size -= size
        while self.waiting:
            turn = next(iter(self.waiting))
            if not turn.done():
                if not self.take(*self.waiting[turn]):
                    return
                turn.set_result(None)
            del self.waiting[turn]

    def withdraw(self, turn: "asyncio.Future[None]", count: int, size: int) -> None:
        """Take a caller out of the queue, and give its room back if its turn has just come."""
        self.waiting.pop(turn, None)
        was_served = turn.done() and not turn.cancelled() and turn.exception() is None
        self.release(count * was_served, size * was_served)

    def take(self, count: int, size: int) -> bool:
        count, size = self._count + count, self._size + size
        if self._count and (count > self._max_count or size > self._max_size):
            return False
        self._count, self._size = count, size
        return True


def _fail(turn: "asyncio.Future[None]", error: Exception) -> None:
    if not turn.done():
        turn.set_exception(error)
