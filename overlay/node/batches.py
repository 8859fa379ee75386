"""Sends the small items that come up in one turn of the loop as one request.

Nothing waits for company, so a batch leaves at the next turn. That turn has a cost, which an item
that is known to be alone is spared: its sender does not add it.
"""

import asyncio
from collections.abc import Awaitable, Callable, Hashable
from functools import partial
from typing import Generic, TypeVar

from overlay.core.errors import NotRunning
from overlay.core.limits import KIB
from overlay.node.runtime import Runtime

Kind = TypeVar("Kind", bound=Hashable)
Item = TypeVar("Item")
Result = TypeVar("Result")

MAX_ITEMS = 64
MAX_BYTES = 16 * KIB
"""A larger item goes alone."""


class _Batch(Generic[Item, Result]):
    __slots__ = ("items", "outcomes", "size")

    def __init__(self) -> None:
        self.items: list[Item] = []
        self.outcomes: list[asyncio.Future[Result]] = []
        self.size = 0


class Batches(Generic[Kind, Item, Result]):
    """Only items of one kind share a batch. Batches are sent in the order of their first items."""

    def __init__(
        self, runtime: Runtime, send: Callable[[Kind, list[Item]], Awaitable[Result]]
    ) -> None:
        self._runtime = runtime
        self._send = send
        self._open: dict[Kind, _Batch[Item, Result]] = {}

    def add(self, kind: Kind, item: Item, size: int) -> "asyncio.Future[Result]":
        """The future gets the outcome of the whole batch. To cancel it takes nothing back."""
        batch = self._open.get(kind)
        if batch is None or len(batch.items) == MAX_ITEMS or batch.size + size > MAX_BYTES:
            self._open[kind] = batch = _Batch()
            self._runtime.spawn(self._close_and_send(kind, batch), partial(_settle, batch.outcomes))
        batch.items.append(item)
        batch.outcomes.append(outcome := asyncio.get_running_loop().create_future())
        batch.size += size
        return outcome

    async def _close_and_send(self, kind: Kind, batch: _Batch[Item, Result]) -> Result:
        if self._open.get(kind) is batch:
            del self._open[kind]
        return await self._send(kind, batch.items)


def _settle(outcomes: list["asyncio.Future[Result]"], sent: "asyncio.Task[Result]") -> None:
    error = NotRunning("the peer is closed") if sent.cancelled() else sent.exception()
    for outcome in outcomes:
        if outcome.done():
            pass
        elif error is None:
            outcome.set_result(sent.result())
        else:
            outcome.set_exception(error)
