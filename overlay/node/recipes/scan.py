"""`scan`: one page after another, up to a limit."""

from collections import deque
from collections.abc import Awaitable, Callable
from math import inf
from typing import Self

from overlay.core.errors import InvalidInput
from overlay.core.records import VersionedValue
from overlay.core.scans import PAGE_KEYS, Page


class Scan:
    """An async iterator of keys and their entries. After an error it goes on where it was."""

    def __init__(self, page: Callable[[bytes, int], Awaitable[Page]], limit: int | None) -> None:
        """`page` takes the key to start at, and the most entries to give."""
        if limit is not None and (type(limit) is not int or limit < 0):
            raise InvalidInput(f"the limit must be a whole number from 0 up, not {limit!r:.80}")
        self._page = page
        self._left = inf if limit is None else limit
        self._count = min(PAGE_KEYS, limit or PAGE_KEYS)
        self._start: bytes | None = b""
        self._unread: deque[tuple[bytes, VersionedValue]] = deque()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> tuple[bytes, VersionedValue]:
        while self._left and not self._unread and self._start is not None:
            page = await self._page(self._start, self._count)
            self._unread, self._start = deque(page.entries), page.next
            # Deleted keys take up places, and a small limit must not make many visits of them.
            self._count = min(PAGE_KEYS, 4 * self._count)
        if not (self._left and self._unread):
            raise StopAsyncIteration
        self._left -= 1
        return self._unread.popleft()
