"""What a topology that is a class can use of its peer: links, calls and timers."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from contextvars import ContextVar
from dataclasses import dataclass
from inspect import isawaitable
from math import isfinite, tau
from typing import Any, TypeVar, overload

from overlay.core.errors import OverlayError
from overlay.core.geometry import MAX_RADIUS
from overlay.core.limits import DEFAULT_TIMEOUT_S
from overlay.core.messages import PEER_RECORD, Call, encode
from overlay.core.records import PeerRecord
from overlay.core.ring import CIRCLE
from overlay.core.strategy import Params
from overlay.node.routing.neighbors.table import SILENT
from overlay.node.routing.substrate import Substrate
from overlay.node.routing.topologies.custom.links import Links
from overlay.node.routing.topologies.custom.remote_methods import is_remote, signature_of

T = TypeVar("T")

METHOD_SERVICE = "topology-call"
ROUTE_SERVICE = "topology-route"


@dataclass(slots=True)
class Tally:
    messages: int = 0


user_lookup: ContextVar[Tally | None] = ContextVar("user_lookup", default=None)
"""Set while a topology's `locate` runs for a user. Its calls are then counted, and no upkeep."""


class LocalNode:
    """Use it in place of the clock, the random source and the sockets, so that a seed replays."""

    def __init__(self, base: Substrate, links: Links, params: Params) -> None:
        self._runtime, self._table, self._router = base.runtime, base.table, base.router
        self._links = links
        self.id, self.position = base.table.id, base.table.position
        self.params = params
        self.rng, self.now, self.sleep = base.runtime.rng, base.runtime.now, base.runtime.sleep

    @property
    def record(self) -> PeerRecord:
        return self._table.own.record

    @property
    def neighbors(self) -> list[PeerRecord]:
        """The peers that it has a link to and that answer, in the order of their ids."""
        return [each.record for each in self._table.neighbors if each.health != SILENT]

    def keep(self, peers: Iterable[PeerRecord]) -> None:
        """Hold links to these peers, in place of those named before, and watch them for failure."""
        self._links.keep(peers)

    def move(self, r: float, theta: float) -> None:
        """Take new coordinates, and tell the neighbours."""
        if not (0 <= r <= MAX_RADIUS and isfinite(theta)):
            raise ValueError(f"coordinates need 0 ≤ r ≤ {MAX_RADIUS:g} and a finite angle")
        self._links.move(float(r), float(theta) % tau)

    @overload
    def call(
        self,
        peer: PeerRecord,
        method: Callable[..., Awaitable[T]],
        *arguments: object,
        timeout: float = ...,
    ) -> "asyncio.Task[T]": ...
    @overload
    def call(
        self, peer: PeerRecord, method: Callable[..., T], *arguments: object, timeout: float = ...
    ) -> "asyncio.Task[T]": ...
    def call(
        self,
        peer: PeerRecord,
        method: Callable[..., Any],
        *arguments: object,
        timeout: float = DEFAULT_TIMEOUT_S,
    ) -> "asyncio.Task[Any]":
        """Call one of the topology's `@remote` methods on a peer, which is dialled if need be.

        It is sent even if nobody awaits it, and may arrive twice. It raises `OverlayError`.
        """
        if not (isinstance(peer, PeerRecord) and is_remote(method)):
            raise TypeError("call takes a peer's record and a method that is marked @remote")
        payload, tally = encode(Call(method.__name__, encode(arguments))), user_lookup.get()
        decode, deadline = signature_of(method).result.decode, self.now() + timeout

        async def exchange() -> Any:
            if peer.id not in self._table:
                await self._runtime.within(timeout, self._links.require(peer), peer.address)
            left_s = max(0.001, deadline - self.now())
            sent = self._router.call(peer.id, METHOD_SERVICE, payload, left_s, tally is not None)
            counted = tally or Tally()
            counted.messages += 1
            reply = await sent
            counted.messages += 1
            return decode(reply)

        return self._runtime.spawn(exchange())

    async def find(self, position: int, *, timeout: float = DEFAULT_TIMEOUT_S) -> PeerRecord:
        """The peer at which a message for this position arrives. Raises `OverlayError`."""
        reply = await self._router.call(position % CIRCLE, ROUTE_SERVICE, b"", timeout)
        return PEER_RECORD.decode(reply)

    def spawn(self, work: Coroutine[Any, Any, T]) -> "asyncio.Task[T]":
        """Run a coroutine in the background, until it ends or the peer stops."""
        token = user_lookup.set(None)
        try:
            return self._runtime.spawn(work, self._ended)
        finally:
            user_lookup.reset(token)

    def every(self, period_s: float, work: Callable[[], object]) -> None:
        """Call a function, or await it, about so often until the peer stops."""
        if not period_s >= 0.001:
            raise ValueError(f"a period must be at least 1 ms, not {period_s!r}")

        async def repeat() -> None:
            while True:
                await self.sleep(self._runtime.jitter(period_s))
                try:
                    if isawaitable(result := work()):
                        await result
                except (Exception, SystemExit) as error:
                    self.failure(error)

        self.spawn(repeat())

    def failure(self, error: BaseException) -> OverlayError:
        """Report an error of the topology's own, and return what a caller is to get for it."""
        if isinstance(error, OverlayError):
            return error
        return self._runtime.routing_failed(f"the topology of {self.id}", error)

    def _ended(self, task: "asyncio.Task[Any]") -> None:
        if not task.cancelled() and (error := task.exception()) is not None:
            self.failure(error)
