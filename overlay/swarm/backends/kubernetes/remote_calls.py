"""A run's calls, sent and timed within the pod of the peer that makes them.

They travel to the pod in batches, on one stream, and none waits for the answer to another.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import msgspec
from msgspec import Struct

from overlay.api.schemas import Status
from overlay.core.cues import Arrivals, Cue
from overlay.core.errors import OverlayError
from overlay.core.records import (
    Announcement,
    AppStatus,
    PeerRecord,
    Route,
    TopicMessage,
    VersionedValue,
)
from overlay.swarm.backends.kubernetes.messages import Outcome, framed, receive
from overlay.swarm.backends.kubernetes.multiplexing import Stream, until_one_ends
from overlay.swarm.threaded_client import ThreadedClient


class Signature(NamedTuple):
    arguments: Any
    result: Any
    """For a call that opens a block, each of its events."""
    opens_block: bool = False


SIGNATURES = {
    "lookup": Signature(tuple[bytes], Route),
    "find_peer": Signature(tuple[PeerRecord], Route),
    "put": Signature(tuple[bytes, bytes], None),
    "get": Signature(tuple[bytes], bytes | None),
    "get_entry": Signature(tuple[bytes], VersionedValue | None),
    "compare_and_set": Signature(tuple[bytes, bytes, str | None], VersionedValue),
    "discover": Signature(tuple[str], list[Announcement]),
    "publish": Signature(tuple[str, bytes], None),
    "status": Signature(tuple[()], Status),
    "app_status": Signature(tuple[()], AppStatus),
    "cue": Signature(tuple[Cue], Arrivals),
    "watch": Signature(tuple[bytes], VersionedValue | None, opens_block=True),
    "announce": Signature(tuple[str, bytes], None, opens_block=True),
    "subscribe": Signature(tuple[str], TopicMessage, opens_block=True),
}
"""Those of `ThreadedClient`'s calls."""


class Call(Struct, frozen=True, array_like=True, tag=True):
    number: int
    address: str
    name: str
    arguments: Any
    timeout_s: float


class Cancel(Struct, frozen=True, array_like=True, tag=True):
    number: int


class Answer(Struct, frozen=True, array_like=True):
    """A block has one when it is entered, and one for each event."""

    number: int
    outcome: Outcome
    began_at: float
    ended_at: float
    """Both by the wall clock of the pod's node."""


class Batches:
    """Sends all the messages that are waiting as one."""

    def __init__(self) -> None:
        self._waiting: list[object] = []
        self._is_due = asyncio.Event()

    def add(self, message: object) -> None:
        self._waiting.append(message)
        self._is_due.set()

    async def keep_sending(self, send: Callable[[bytes], Awaitable[None]]) -> None:
        while await self._is_due.wait():
            self._is_due.clear()
            batch, self._waiting = self._waiting, []
            await send(framed(batch))


class CallSender:
    """The pod's end. It calls the peers' HTTP API, as a run on processes does."""

    def __init__(self, api_token: str | None, threads: Executor) -> None:
        self._new_client = partial(ThreadedClient, token=api_token, threads=threads)
        self._clients: dict[str, ThreadedClient] = {}
        self._under_way: dict[int, asyncio.Task[None]] = {}
        self._answers = Batches()

    async def serve(self, stream: Stream) -> None:
        try:
            await until_one_ends(self._take_calls(stream), self._answers.keep_sending(stream.write))
        finally:
            for client in self._clients.values():
                client.close()

    async def _take_calls(self, stream: Stream) -> None:
        try:
            while True:
                for order in await receive(stream.read_exactly, list[Call | Cancel]):
                    if isinstance(order, Call):
                        self._under_way[order.number] = asyncio.create_task(self._make(order))
                    elif task := self._under_way.pop(order.number, None):
                        task.cancel()
        finally:
            for task in (tasks := list(self._under_way.values())):
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _make(self, call: Call) -> None:
        def answer(result: object = None) -> None:
            self._answers.add(Answer(call.number, Outcome.of(result), began_at, time.time()))

        if call.address not in self._clients:
            self._clients[call.address] = self._new_client(call.address)
        signature, method = SIGNATURES[call.name], getattr(self._clients[call.address], call.name)
        arguments = msgspec.convert(call.arguments, signature.arguments)
        began_at = time.time()
        try:
            if not signature.opens_block:
                return answer(await method(*arguments, timeout=call.timeout_s))
            async with method(*arguments, timeout=call.timeout_s) as events:
                answer()
                if events is None:
                    await asyncio.Event().wait()
                async for event in events:
                    answer(event)
        except OverlayError as error:
            answer(error)
        finally:
            self._under_way.pop(call.number, None)
