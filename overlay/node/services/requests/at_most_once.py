"""Runs each request at most once, however many paths deliver it.

Results are remembered for a while. When one is forgotten, its serial number becomes a floor for
its sender: anything at or below the floor that is not remembered is refused, never run. When a
floor is forgotten too, `complete_since` says from when on the memory can still be relied on.
"""

import asyncio
from collections import OrderedDict
from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any, NamedTuple

from overlay.core.errors import Overloaded, Unavailable
from overlay.node.runtime import Runtime

_REMEMBER_S = 15.0
_MAX_SENDERS = 65_536


class _Key(NamedTuple):
    sender: str
    serial: int


class _Finished(NamedTuple):
    expires_at: float
    outcome: bytes | BaseException


class _Floor(NamedTuple):
    serial: int
    finished_at: float
    """When the latest of the requests that it stands for did."""


_NO_FLOOR = _Floor(-1, 0.0)


class AtMostOnce:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._limits = runtime.limits
        self._running: dict[_Key, asyncio.Future[bytes]] = {}
        self._finished: OrderedDict[_Key, _Finished] = OrderedDict()
        self._finished_bytes = 0
        self._floors: OrderedDict[_Key, _Floor] = OrderedDict()
        self.complete_since = runtime.now()
        """Whatever has run at this peer since then is known to have run."""
        self._expiry = runtime.alarm(self._forget_old)

    async def run(
        self, sender: str, serial: int, work: Callable[[], Coroutine[Any, Any, bytes]]
    ) -> bytes:
        key = _Key(sender, serial)
        if (running := self._running.get(key)) is not None:
            return await running
        if (finished := self._finished.get(key)) is not None:
            if isinstance(finished.outcome, bytes):
                return finished.outcome
            raise finished.outcome
        self._check_floor(key)
        if len(self._running) >= self._limits.max_handlers:
            raise Overloaded(f"{len(self._running)} handlers are already running")
        self._running[key] = task = self._runtime.spawn(work())
        task.add_done_callback(partial(self._remember, key))
        return await task

    def knows(self, sender: str, serial: int) -> bool:
        return (key := _Key(sender, serial)) in self._running or key in self._finished

    def claim(self, sender: str, serial: int) -> None:
        """Note work that has no result to repeat. Raises `OverlayError` if it may have run."""
        if self.knows(sender, serial):
            raise Unavailable("the handler has run, but its connection was lost")
        self._check_floor(key := _Key(sender, serial))
        self._keep(key, b"")

    async def drain(self) -> None:
        """Wait for the work that is running now, other than the caller's own."""
        others = [task for task in self._running.values() if task is not asyncio.current_task()]
        if others:
            await asyncio.wait(others)

    def _check_floor(self, key: _Key) -> None:
        if key.serial <= self._floors.get(_sender(key), _NO_FLOOR).serial:
            raise Overloaded("the request came too late to tell it from one that has already run")

    def _remember(self, key: _Key, task: "asyncio.Future[bytes]") -> None:
        del self._running[key]
        if task.cancelled():
            return
        error = task.exception()
        self._keep(key, task.result() if error is None else type(error)(*error.args))

    def _keep(self, key: _Key, outcome: bytes | BaseException) -> None:
        self._finished[key] = _Finished(self._runtime.now() + _REMEMBER_S, outcome)
        self._finished_bytes += len(outcome) if isinstance(outcome, bytes) else 0
        while (
            len(self._finished) > self._limits.max_remembered_calls
            or self._finished_bytes > self._limits.max_remembered_bytes
        ):
            self._forget_oldest()
        if not self._expiry.is_set:
            self._expiry.set(_REMEMBER_S)

    def _forget_old(self) -> None:
        now = self._runtime.now()
        while self._finished and next(iter(self._finished.values())).expires_at <= now:
            self._forget_oldest()
        if self._finished:
            self._expiry.set(1.0)

    def _forget_oldest(self) -> None:
        key, (expires_at, outcome) = self._finished.popitem(last=False)
        self._finished_bytes -= len(outcome) if isinstance(outcome, bytes) else 0
        sender = _sender(key)
        serial = max(key.serial, self._floors.pop(sender, _NO_FLOOR).serial)
        self._floors[sender] = _Floor(serial, expires_at - _REMEMBER_S)
        if len(self._floors) > _MAX_SENDERS:
            _, floor = self._floors.popitem(last=False)
            self.complete_since = floor.finished_at


def _sender(key: _Key) -> _Key:
    """One run of one peer: the high bits of a serial number are drawn at each start."""
    return _Key(key.sender, key.serial >> 32)
