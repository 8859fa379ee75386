"""A run's calls, made and timed by the worker of their peer, for a harness that is far away.

They come in batches, on one stream, and none waits for the answer to another.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import msgspec
from msgspec import Struct

from overlay.core.errors import OverlayError
from overlay.core.records import Announcement, PeerRecord, Route, TopicMessage, VersionedValue
from overlay.swarm.backends.framing import Outcome, framed, receive
from overlay.system.streams import send_to, until_one_ends

if TYPE_CHECKING:
    from overlay.peer import Peer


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
    "watch": Signature(tuple[bytes], VersionedValue | None, opens_block=True),
    "announce": Signature(tuple[str, bytes], None, opens_block=True),
    "subscribe": Signature(tuple[str], TopicMessage, opens_block=True),
}
"""Those of the calls of `Peer` that a run makes."""


class Call(Struct, frozen=True, array_like=True, tag=0):
    number: int
    index: int
    """Of the peer."""
    name: str
    arguments: Any
    timeout_s: float


class Cancel(Struct, frozen=True, array_like=True, tag=1):
    number: int


class Answer(Struct, frozen=True, array_like=True):
    """A block has one when it is entered, and one for each event."""

    number: int
    outcome: Outcome
    began_at: float
    """When the call reached the pod, so that its wait for a busy worker counts."""
    ended_at: float
    """Both are by the wall clock of the worker's machine."""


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


class CallMaker:
    """The worker's end. Each batch comes with the time at which it reached the pod."""

    def __init__(self, peer_at: Callable[[int], "Peer"]) -> None:
        self._peer_at = peer_at
        self._under_way: dict[int, asyncio.Task[None]] = {}
        self._answers = Batches()

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        answering = self._answers.keep_sending(partial(send_to, writer))
        try:
            await until_one_ends(self._take_calls(reader), answering)
        finally:
            for task in (tasks := list(self._under_way.values())):
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _take_calls(self, reader: asyncio.StreamReader) -> None:
        while True:
            began_at, orders = await receive(reader.readexactly, tuple[float, list[Call | Cancel]])
            for order in orders:
                if isinstance(order, Call):
                    self._under_way[order.number] = asyncio.create_task(self._make(order, began_at))
                elif task := self._under_way.pop(order.number, None):
                    task.cancel()

    async def _make(self, call: Call, began_at: float) -> None:
        def answer(result: object = None) -> None:
            self._answers.add(Answer(call.number, Outcome.of(result), began_at, time.time()))

        signature = SIGNATURES[call.name]
        arguments = msgspec.convert(call.arguments, signature.arguments)
        try:
            made = getattr(self._peer_at(call.index), call.name)(*arguments, timeout=call.timeout_s)
            if not signature.opens_block:
                return answer(await made)
            async with made as events:
                answer()
                if signature.result is None:
                    await asyncio.Event().wait()
                async for event in events:
                    answer(event)
        except OverlayError as error:
            answer(error)
        finally:
            self._under_way.pop(call.number, None)
