"""Sends a request to a named handler on another peer, and runs this peer's own handlers."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from inspect import isawaitable

from overlay.core.errors import (
    HandlerError,
    NoSuchHandler,
    PeerNotFound,
    Refused,
    TooLarge,
    Unavailable,
    describe,
)
from overlay.core.messages import CALL, Call, Forward, encode
from overlay.core.records import Message
from overlay.node.routing.interface import Routing, Target
from overlay.node.runtime import Runtime
from overlay.node.service import Service
from overlay.node.services.requests.at_most_once import AtMostOnce

Handler = Callable[[Message], Awaitable[bytes]]

log = logging.getLogger("overlay.node")


class Requests(Service):
    def __init__(self, runtime: Runtime, routing: Routing) -> None:
        self._runtime = runtime
        self._id = routing.id
        self._routing = routing
        self._once = AtMostOnce(runtime)
        self._limits = runtime.limits
        self._handlers: dict[str, tuple[Handler, bool]] = {}
        self._released: asyncio.Event | None = None
        routing.serve(
            "call", self._called, for_users=True, bound_to_run=True, final_refusals=[PeerNotFound]
        )

    def handle(self, name: str, handler: Handler, is_private: bool) -> None:
        self._handlers[name] = handler, is_private

    def send(self, target: Target, call: Call, timeout_s: float) -> "asyncio.Future[bytes]":
        return self._routing.call(target, "call", encode(call), timeout_s)

    def hold(self) -> None:
        """Make requests for a handler that is not there yet wait until `release`."""
        self._released = asyncio.Event()

    def release(self) -> None:
        released, self._released = self._released, None
        if released is not None:
            released.set()

    async def leave(self) -> None:
        await self._once.drain()

    async def until_released(self) -> None:
        if self._released is not None:
            await self._released.wait()

    @property
    def remembers_since(self) -> float:
        return self._once.complete_since

    def claim(self, sender: str, serial: int, sent_after: float) -> None:
        """Let the handler of a stream run once, as `serve` does. Raises `OverlayError`."""
        self._check_memory(name := f"{sender} streams", serial, sent_after)
        self._once.claim(name, serial)

    async def serve(self, call: Call, sender: str, serial: int, sent_after: float | None) -> bytes:
        """Run a request's handler, unless it has run. Raises `OverlayError`.

        `sender` and `serial` name the request. Only a private one has `sent_after`, a time before
        it was first sent.
        """
        if call.handler not in self._handlers:
            await self.until_released()
        verified = sent_after is not None
        # Anybody can name a sender in a plain request, and must not get a private reply by that.
        name = f"{sender} verified" if verified else sender
        if sent_after is not None:
            self._check_memory(name, serial, sent_after)
        if call.handler not in self._handlers:
            raise NoSuchHandler(f"{self._id} has no handler named {call.handler!r}")
        handler, is_private = self._handlers[call.handler]
        if is_private and not verified:
            raise Refused(f"the handler {call.handler!r} of {self._id} takes only private requests")
        if (size := len(call.payload)) > (limit := self._limits.max_payload_bytes):
            raise TooLarge(f"the payload has {size} bytes; the limit of {self._id} is {limit}")
        message = Message(sender, call.payload, verified)
        return await self._once.run(name, serial, lambda: self._run(call.handler, handler, message))

    def _check_memory(self, name: str, serial: int, sent_after: float) -> None:
        if sent_after < self.remembers_since and not self._once.knows(name, serial):
            raise Unavailable(
                f"{self._id} has restarted, or has had too many callers to remember this one; "
                "the handler may have run before"
            )

    async def _called(self, request: Forward) -> bytes:
        call = CALL.decode(request.payload)
        return await self.serve(call, request.origin, request.serial, None)

    async def _run(self, name: str, handler: Handler, message: Message) -> bytes:
        try:
            reply: object = handler(message)
            if isawaitable(reply):
                reply = await reply
        except (Exception, BaseExceptionGroup, asyncio.CancelledError) as error:
            if isinstance(error, asyncio.CancelledError) and self._runtime.stopped:
                raise
            log.exception("the handler %r raised", name)
            raise HandlerError(f"handler {name!r} raised {describe(error)}") from None
        if reply is None:
            return b""
        if not isinstance(reply, bytes | bytearray | memoryview):
            fault = f"{type(reply).__name__}, not bytes"
        elif len(body := bytes(reply)) > (limit := self._limits.max_payload_bytes):
            fault = f"{len(body)} bytes; the limit is {limit}"
        else:
            return body
        log.error("the handler %r returned %s", name, fault)
        raise HandlerError(f"handler {name!r} returned {fault}")
