"""Runs the blocking API client off the event loop, with a bound on the connections open."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from overlay.client import ApiClient
from overlay.swarm.survey import Access

T = TypeVar("T")


class ClientPool:
    """Each call has a connection of its own, so none is left waiting at a peer."""

    def __init__(self, at_once: int) -> None:
        self._pool = ThreadPoolExecutor(at_once, "dashboard")

    async def call(self, access: Access, address: str, ask: Callable[[ApiClient], T]) -> T:
        def connected() -> T:
            with access.client(address) as client:
                return ask(client)

        return await asyncio.get_running_loop().run_in_executor(self._pool, connected)

    async def close(self) -> None:
        await asyncio.to_thread(self._pool.shutdown, cancel_futures=True)
