"""What a watch or a subscription has received, and its user has yet to read."""

import asyncio
from collections import deque
from typing import Generic, Self, TypeVar

from overlay.core.errors import OverlayError
from overlay.core.limits import Limits
from overlay.core.records import TopicMessage
from overlay.node.stats import Stats

T = TypeVar("T")

_OVERHEAD_BYTES = 200
_MAX_UNREAD_STATES = 16


class Inbox(Generic[T]):
    """An async iterator. A subclass decides what goes when its reader falls behind."""

    def __init__(self) -> None:
        self._unread: deque[T] = deque()
        self._news = asyncio.Event()
        self._error: OverlayError | None = None
        self._is_closed = False
        self.is_open = False
        """Whether it is sure to get all that happens from now on."""

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> T:
        while not self._unread:
            if self._is_closed:
                raise StopAsyncIteration
            await self._await_news()
        return self._take()

    async def opened(self) -> None:
        while not self.is_open:
            await self._await_news()

    def open(self) -> None:
        self.is_open = True
        self._news.set()

    def fail(self, error: OverlayError) -> None:
        """Give the reader this error, after what is unread."""
        self._error = self._error or error
        self._news.set()

    def close(self) -> None:
        self._is_closed = True
        self._unread.clear()
        self._news.set()

    def _append(self, item: T) -> None:
        if self._error is None:
            self._unread.append(item)
            self._news.set()

    def _take(self) -> T:
        return self._unread.popleft()

    async def _await_news(self) -> None:
        if self._error is not None:
            raise type(self._error)(*self._error.args)
        self._news.clear()
        await self._news.wait()


class States(Inbox[T]):
    """A reader that falls behind skips states, but never the first or the latest."""

    def add(self, state: T) -> None:
        if len(self._unread) >= _MAX_UNREAD_STATES:
            self._unread.pop()
        self._append(state)
        self.open()


class Subscription(Inbox[TopicMessage]):
    """A reader that falls behind loses the oldest, and the next that it reads says how many."""

    def __init__(self, limits: Limits, stats: Stats) -> None:
        super().__init__()
        self._limits = limits
        self._stats = stats
        self._bytes = 0

    def put(self, message: TopicMessage) -> None:
        self._append(message)
        self._bytes += len(message.payload) + _OVERHEAD_BYTES
        unread, limits = self._unread, self._limits
        while len(unread) > 1 and (
            len(unread) > limits.max_unread_messages or self._bytes > limits.max_unread_bytes
        ):
            dropped, after = self._take(), unread[0]
            is_known = dropped.missed is not None and after.missed is not None
            missed = (dropped.missed or 0) + 1 + (after.missed or 0) if is_known else None
            unread[0] = TopicMessage(after.sender, after.payload, missed)
            self._stats.topic_missed += 1

    def _take(self) -> TopicMessage:
        message = super()._take()
        self._bytes -= len(message.payload) + _OVERHEAD_BYTES
        return message
