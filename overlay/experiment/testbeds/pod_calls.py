"""Hands a run's calls to the pods, which send and time them."""

import asyncio
import socket
import time
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import Executor
from contextlib import asynccontextmanager, closing, contextmanager, suppress
from functools import partial
from itertools import count
from math import inf
from typing import Any

from overlay.core.errors import Unreachable
from overlay.experiment.stopwatch import current_stopwatch
from overlay.swarm import SwarmError
from overlay.swarm.backends.kubernetes.messages import SendCalls, framed, receive
from overlay.swarm.backends.kubernetes.multiplexing import send_to, until_one_ends
from overlay.swarm.backends.kubernetes.remote_calls import SIGNATURES, Answer, Batches, Call, Cancel

_Answers = asyncio.Queue[Answer | None]


class PodCalls:
    """The calls of one pod's peers. Once its stream has broken, each raises `Unreachable`."""

    def __init__(
        self, connect: Callable[[], socket.socket], api_token: str | None, threads: Executor
    ) -> None:
        self._connect = partial(asyncio.get_running_loop().run_in_executor, threads, connect)
        self._numbers = count()
        self._orders = Batches()
        self._waiting: dict[int, _Answers] = {}
        self._least_lag_s = inf
        """From our clock as a call leaves to the pod's as it is sent."""
        self.stream = asyncio.create_task(self._serve(api_token))

    async def is_cut_off_in_error(self) -> bool:
        """Whether the stream has broken although the pod lives, so that failures were ours."""
        with suppress(SwarmError):
            if self.stream.done():
                self.stream.result()
                (await self._connect()).close()
                return True
        return False

    async def call(self, address: str, name: str, *arguments: object, timeout: float) -> Any:
        watch, left_at = current_stopwatch(), time.time()
        before_s = watch and watch.spent_s
        with self._ordered(address, name, arguments, timeout) as answers:
            answer = await _next(answers)
        self._least_lag_s = min(self._least_lag_s, lag_s := answer.began_at - left_at)
        if watch is not None:  # calls that a task makes side by side count once
            spent_s = (before_s or 0.0) + answer.ended_at - answer.began_at
            watch.sent_at = answer.began_at if watch.spent_s is None else watch.sent_at
            watch.spent_s = max(watch.spent_s or 0.0, spent_s)
            watch.late_s = max(watch.late_s, lag_s - self._least_lag_s)
        return answer.outcome.result(SIGNATURES[name].result)

    @asynccontextmanager
    async def block(
        self, address: str, name: str, *arguments: object, timeout: float
    ) -> AsyncIterator[AsyncIterator[Any]]:
        async def events() -> AsyncIterator[Any]:
            while answer := await _next(answers):
                if watch := current_stopwatch():
                    watch.answered_at = answer.ended_at
                yield answer.outcome.result(SIGNATURES[name].result)

        with self._ordered(address, name, arguments, timeout) as answers:
            (await _next(answers)).outcome.result(None)
            yield events()

    @contextmanager
    def _ordered(
        self, address: str, name: str, arguments: object, timeout_s: float
    ) -> Iterator[_Answers]:
        number = next(self._numbers)
        answers = self._waiting[number] = _Answers()
        if self.stream.done():
            answers.put_nowait(None)
        else:
            self._orders.add(Call(number, address, name, arguments, timeout_s))
        try:
            yield answers
        finally:
            del self._waiting[number]
            if SIGNATURES[name].opens_block:
                self._orders.add(Cancel(number))

    async def _serve(self, api_token: str | None) -> None:
        async def take_answers() -> None:
            while True:
                for answer in await receive(reader.readexactly, list[Answer]):
                    if answers := self._waiting.get(answer.number):
                        answers.put_nowait(answer)

        try:
            with suppress(SwarmError):
                reader, writer = await asyncio.open_connection(sock=await self._connect())
                with closing(writer):
                    writer.write(framed(SendCalls(api_token)))
                    sending = self._orders.keep_sending(partial(send_to, writer))
                    await until_one_ends(sending, take_answers())
        finally:
            for answers in self._waiting.values():
                answers.put_nowait(None)


class PodClient:
    """Has the calls of `ThreadedClient`, for one peer of a pod."""

    def __init__(self, calls: PodCalls, address: str) -> None:
        self._calls, self._address = calls, address

    def __getattr__(self, name: str) -> Any:
        make = self._calls.block if SIGNATURES[name].opens_block else self._calls.call
        return partial(make, self._address, name)


async def _next(answers: _Answers) -> Answer:
    if (answer := await answers.get()) is None:
        raise Unreachable("the peer's pod does not answer")
    return answer
