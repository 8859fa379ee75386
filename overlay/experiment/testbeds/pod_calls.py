"""Hands a run's calls to the workers in the pods, which make and time them."""

import asyncio
import socket
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from concurrent.futures import Executor
from contextlib import asynccontextmanager, closing, suppress
from functools import partial
from itertools import count
from math import inf
from typing import Any

from overlay.core.errors import Unreachable
from overlay.experiment.stopwatch import current_stopwatch
from overlay.swarm import Member, SwarmError
from overlay.swarm.backends.framing import framed, receive
from overlay.swarm.backends.kubernetes.forwarder_client import ForwarderClient
from overlay.swarm.backends.kubernetes.messages import SILENCE_S, RelayCalls, Show, View
from overlay.swarm.backends.local.worker_calls import SIGNATURES, Answer, Batches, Call, Cancel
from overlay.swarm.state import Worker
from overlay.system.streams import send_to, until_one_ends

TRANSIT_S = SILENCE_S + 5
"""By then a connection to a pod has brought an answer, or has been given up."""


class PodCalls:
    def __init__(self, forwarder: ForwarderClient, threads: Executor) -> None:
        self._forwarder, self._threads = forwarder, threads
        self._streams: dict[Worker, _WorkerStream] = {}
        self._connections: dict[str, str] = {}
        self._check(forwarder.request(Show(), View))

    @property
    def pods(self) -> int:
        return len(self._connections)

    def peer(self, member: Member) -> "_PeerInPod":
        worker = member.worker
        assert worker is not None
        if worker not in self._streams:
            connect = partial(self._on_thread, self._forwarder.connect, worker.pod)
            self._streams[worker] = _WorkerStream(worker, connect)
        return _PeerInPod(self._streams[worker], member.index)

    async def check_connections(self) -> None:
        """Raise `SwarmError` if one to a living pod has broken, since that has failed calls."""
        self._check(await self._on_thread(self._forwarder.request, Show(), View))

    async def close(self) -> None:
        for task in (tasks := [stream.task for stream in self._streams.values()]):
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def _check(self, view: View) -> None:
        for name, pod in view.items():
            if (
                pod.connection
                and self._connections.setdefault(name, pod.connection) != pod.connection
            ):
                raise SwarmError(
                    f"the connection to pod {name} through the API server broke, "
                    "so calls have failed through no fault of the peers; run it again"
                )

    def _on_thread(self, work: Callable[..., Any], *arguments: object) -> Awaitable[Any]:
        return asyncio.get_running_loop().run_in_executor(self._threads, work, *arguments)


class _WorkerStream:
    """Once it has broken, each call raises `Unreachable`."""

    def __init__(self, worker: Worker, connect: Callable[[], Awaitable[socket.socket]]) -> None:
        self._numbers = count()
        self._orders = Batches()
        self._listeners: dict[int, Callable[[Answer | None], None]] = {}
        self._least_lag_s = inf
        """From our clock as a call leaves, to the pod's as it arrives."""
        self.task = asyncio.create_task(self._serve(worker, connect))

    async def call(self, index: int, name: str, *arguments: object, timeout: float) -> Any:
        watch, left_at = current_stopwatch(), time.time()
        before_s = watch and watch.spent_s
        answered: asyncio.Future[Answer | None] = asyncio.get_running_loop().create_future()

        def listen(answer: Answer | None) -> None:
            if not answered.done():
                answered.set_result(answer)

        number = self._order(index, name, arguments, timeout, listen)
        try:
            answer = _given(await answered)
        finally:
            del self._listeners[number]
        self._least_lag_s = min(self._least_lag_s, lag_s := answer.began_at - left_at)
        if watch is not None:  # calls that a task makes side by side count once
            spent_s = (before_s or 0.0) + answer.ended_at - answer.began_at
            watch.sent_at = answer.began_at if watch.spent_s is None else watch.sent_at
            watch.spent_s = max(watch.spent_s or 0.0, spent_s)
            watch.late_s = max(watch.late_s, lag_s - self._least_lag_s)
        return answer.outcome.result(SIGNATURES[name].result)

    @asynccontextmanager
    async def block(
        self, index: int, name: str, *arguments: object, timeout: float
    ) -> AsyncIterator[AsyncIterator[Any]]:
        async def events() -> AsyncIterator[Any]:
            while answer := _given(await answers.get()):
                if watch := current_stopwatch():
                    watch.answered_at = answer.ended_at
                yield answer.outcome.result(SIGNATURES[name].result)

        answers = asyncio.Queue[Answer | None]()
        number = self._order(index, name, arguments, timeout, answers.put_nowait)
        try:
            _given(await answers.get()).outcome.result(None)
            yield events()
        finally:
            del self._listeners[number]
            self._orders.add(Cancel(number))

    def _order(
        self,
        index: int,
        name: str,
        arguments: object,
        timeout_s: float,
        listen: Callable[[Answer | None], None],
    ) -> int:
        self._listeners[number := next(self._numbers)] = listen
        if self.task.done():
            listen(None)
        else:
            self._orders.add(Call(number, index, name, arguments, timeout_s))
        return number

    async def _serve(self, worker: Worker, connect: Callable[[], Awaitable[socket.socket]]) -> None:
        async def take_answers() -> None:
            while True:
                for answer in await receive(reader.readexactly, list[Answer]):
                    if listen := self._listeners.get(answer.number):
                        listen(answer)

        try:
            with suppress(SwarmError):
                reader, writer = await asyncio.open_connection(sock=await connect())
                with closing(writer):
                    writer.write(framed(RelayCalls(worker)))
                    sending = self._orders.keep_sending(partial(send_to, writer))
                    await until_one_ends(sending, take_answers())
        finally:
            for listen in self._listeners.values():
                listen(None)


class _PeerInPod:
    """A `CalledPeer`."""

    def __init__(self, stream: _WorkerStream, index: int) -> None:
        self._stream, self._index = stream, index

    def __getattr__(self, name: str) -> Any:
        make = self._stream.block if SIGNATURES[name].opens_block else self._stream.call
        return partial(make, self._index, name)


def _given(answer: Answer | None) -> Answer:
    if answer is None:
        raise Unreachable("the peer's process or pod does not answer")
    return answer
