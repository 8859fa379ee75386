"""Runs `ApiClient`'s calls and streams on threads, so that asyncio code can use it like a peer."""

import asyncio
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from concurrent.futures import Executor
from contextlib import AbstractContextManager, asynccontextmanager
from functools import partial
from typing import Any, Concatenate, ParamSpec, TypeVar

from overlay.api.connection_pool import MAX_CALLS
from overlay.client import ApiClient
from overlay.core.records import PeerRecord, Route, TopicMessage, VersionedValue

P = ParamSpec("P")
T = TypeVar("T")

_END: Any = object()


class _PatientClient(ApiClient):
    """Its streams bear any silence, since a scenario may freeze their peer for any time."""

    _silence_s = None


def _threaded(
    call: Callable[Concatenate[ApiClient, P], T],
) -> Callable[Concatenate["ThreadedClient", P], Coroutine[Any, Any, T]]:
    async def method(self: "ThreadedClient", /, *arguments: P.args, **options: P.kwargs) -> T:
        return await self.call(lambda client: call(client, *arguments, **options))

    return method


class ThreadedClient:
    """A cancelled call keeps its thread until it times out or its peer ends."""

    lookup = _threaded(ApiClient.lookup)
    put = _threaded(ApiClient.put)
    get = _threaded(ApiClient.get)
    get_entry = _threaded(ApiClient.get_entry)
    compare_and_set = _threaded(ApiClient.compare_and_set)
    discover = _threaded(ApiClient.discover)
    publish = _threaded(ApiClient.publish)

    def __init__(self, address: str, token: str | None, threads: Executor) -> None:
        self._new_client = partial(_PatientClient, address, token=token)
        self._client = self._new_client()
        self._threads = threads
        self._under_way = 0

    def close(self) -> None:
        self._client.close()

    async def call(self, ask: Callable[[ApiClient], T]) -> T:
        """Make a call. While the shared client is full it gets its own, and so waits for none."""

        def ask_apart() -> T:
            with self._new_client() as client:
                return ask(client)

        work = partial(ask, self._client) if self._under_way < MAX_CALLS else ask_apart
        self._under_way += 1
        try:
            return await asyncio.wrap_future(self._threads.submit(work))
        finally:
            self._under_way -= 1

    async def find_peer(self, peer: PeerRecord, *, timeout: float) -> Route:
        return await self.call(lambda c: c.find_peer(peer.id, peer.coordinates, timeout=timeout))

    @asynccontextmanager
    async def watch(
        self, key: bytes, *, timeout: float
    ) -> AsyncIterator[AsyncIterator[VersionedValue | None]]:
        async with self._entered(self._client.watch(key, timeout=timeout)) as states:
            yield self._each(states)

    @asynccontextmanager
    async def announce(self, name: str, payload: bytes, *, timeout: float) -> AsyncIterator[None]:
        async with self._entered(self._client.announce(name, payload, timeout=timeout)):
            yield

    @asynccontextmanager
    async def subscribe(
        self, topic: str, *, timeout: float
    ) -> AsyncIterator[AsyncIterator[TopicMessage]]:
        async with self._entered(self._client.subscribe(topic, timeout=timeout)) as messages:
            yield self._each(messages)

    @asynccontextmanager
    async def _entered(self, stream: AbstractContextManager[T]) -> AsyncIterator[T]:
        """Open a stream on a thread. Leaving frees its reader, or closes it once it has opened."""
        opening = self._threads.submit(stream.__enter__)
        try:
            yield await asyncio.wrap_future(opening)
        finally:
            opening.add_done_callback(
                lambda job: job.cancelled() or job.exception() or stream.__exit__(None, None, None)
            )

    async def _each(self, events: Iterator[T]) -> AsyncIterator[T]:
        loop = asyncio.get_running_loop()
        while (event := await loop.run_in_executor(self._threads, next, events, _END)) is not _END:
            yield event
