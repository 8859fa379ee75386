"""Sends a request to a named handler on another peer, and runs this peer's own handlers."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Coroutine
from inspect import isawaitable
from typing import Any

from overlay.core.errors import HandlerError, NoSuchHandler, TooLarge
from overlay.core.limits import Limits
from overlay.core.messages import CALL, Call, Forward, encode
from overlay.core.records import Message
from overlay.node.requests.at_most_once import AtMostOnce
from overlay.node.routing.router import MessageRouter, Target
from overlay.node.runtime import Runtime
from overlay.node.service import Service

Handler = Callable[[Message], Awaitable[bytes]]

log = logging.getLogger("overlay.node")


class Requests(Service):
    def __init__(self, runtime: Runtime, limits: Limits, router: MessageRouter) -> None:
        self._router = router
        self._once = AtMostOnce(runtime, limits)
        self._limits = limits
        self.handlers: dict[str, Handler] = {}
        self._released: asyncio.Event | None = None
        router.serve("call", self._called)

    def send(self, target: Target, call: Call, timeout_s: float) -> "asyncio.Future[bytes]":
        return self._router.call(target, "call", encode(call), timeout_s)

    def hold(self) -> None:
        """Until `release`, a request for a handler that is not there yet waits for it."""
        self._released = asyncio.Event()

    def release(self) -> None:
        released, self._released = self._released, None
        if released is not None:
            released.set()

    async def leave(self) -> None:
        await self._once.drain()

    def _called(
        self, request: Forward
    ) -> "bytes | asyncio.Future[bytes] | Coroutine[Any, Any, bytes]":
        call = CALL.decode(request.payload)
        if call.handler not in self.handlers:
            if self._released is not None:
                return self._serve_after(self._released, request)
            raise NoSuchHandler(f"{request.target} has no handler named {call.handler!r}")
        if len(call.payload) > (limit := self._limits.max_payload_bytes):
            size = len(call.payload)
            raise TooLarge(
                f"the payload has {size} bytes; the limit of {request.target} is {limit}"
            )
        message = Message(request.origin, call.payload)
        return self._once.run(request, lambda: self._run(call.handler, message))

    async def _serve_after(self, released: asyncio.Event, request: Forward) -> bytes:
        await released.wait()
        answer = self._called(request)
        return answer if isinstance(answer, bytes) else await asyncio.shield(answer)

    async def _run(self, name: str, message: Message) -> bytes:
        try:
            reply: object = self.handlers[name](message)
            if isawaitable(reply):
                reply = await reply
        except (Exception, asyncio.CancelledError) as error:
            task = asyncio.current_task()
            if task is not None and task.cancelling():
                raise
            log.info("the handler %r raised", name, exc_info=True)
            raise HandlerError(f"handler {name!r} raised {type(error).__name__}: {error}") from None
        if reply is None:
            return b""
        if not isinstance(reply, bytes | bytearray | memoryview):
            raise HandlerError(f"handler {name!r} returned {type(reply).__name__}, not bytes")
        body = bytes(reply)
        if len(body) > self._limits.max_payload_bytes:
            raise HandlerError(
                f"handler {name!r} returned {len(body)} bytes; "
                f"the limit is {self._limits.max_payload_bytes}"
            )
        return body
