"""What a watch or a subscription has received, and its user has yet to read."""

import asyncio
from collections import deque
from typing import Generic, Self, TypeVar

from overlay.core.errors import OverlayError

T = TypeVar("T")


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
        """The reader gets the error after what is unread."""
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
