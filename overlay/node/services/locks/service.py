"""Takes locks for this peer's users, and hands them on when it leaves."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

from overlay.core.errors import NotRunning
from overlay.core.locks import STANDING, Claim, LockRequest, Standing, hash_of_lock, lock_key
from overlay.core.messages import encode
from overlay.core.ring import position_of_key
from overlay.node.recipes.lock import Lease, Lock
from overlay.node.recipes.timing import Timing
from overlay.node.routing.interface import Routing
from overlay.node.runtime import Runtime, Signal
from overlay.node.service import Service
from overlay.node.services.keyspace import Keyspace
from overlay.node.services.locks.block import Block
from overlay.node.services.locks.owner import LockOwner

_CLOSED = "the peer has been closed"


class Locks(Service):
    def __init__(self, runtime: Runtime, routing: Routing, keys: Keyspace, timing: Timing) -> None:
        self._runtime = runtime
        self._routing = routing
        self._timing = timing
        self._blocks: dict[Lease, Block | None] = {}
        """This peer's claims. One that still waits has no block yet."""
        self._releases: dict[asyncio.Task[None], None] = {}
        self._ended = Signal(runtime)
        self._is_leaving = False
        LockOwner(runtime, routing, keys)
        routing.paused.append(self._look_at_blocks)
        routing.ticked.append(lambda: self._blocks)  # A holder must notice a pause at once.

    async def ask(
        self, name: bytes, patient: bool, claim: Claim | str, timeout_s: float
    ) -> Standing:
        """Send a claim, or the id of one to release, to the lock's owner."""
        if self._is_leaving and isinstance(claim, Claim):
            raise NotRunning(_CLOSED)
        request = LockRequest(hash_of_lock(name), claim)
        position, deadline = position_of_key(lock_key(name)), self._runtime.now() + timeout_s
        reply = await self._routing.call_owner(position, "lock", encode(request), deadline, patient)
        return STANDING.decode(reply)

    @asynccontextmanager
    async def hold(self, name: bytes, claim: Claim, timeout_s: float | None) -> AsyncIterator[Lock]:
        lease = Lease(name, claim, partial(self.ask, name, True), self._timing)
        self._blocks[lease] = None
        try:
            await lease.acquire(timeout_s)
            if self._is_leaving:
                raise NotRunning(_CLOSED)
            self._blocks[lease] = block = Block(self._runtime, lease)
            async with block.guarded():
                yield Lock(lease)
        finally:
            patience_s, release = lease.end(), self._release(lease)
            if patience_s:
                await self._runtime.first([release], patience_s)

    async def leave(self) -> None:
        """End the blocks, and hand their locks on. A waiter gives up its place."""
        self._is_leaving = True
        for lease, block in list(self._blocks.items()):
            if block is None:
                self._release(lease)
        self.halt()
        while self._blocks or self._releases:
            await self._ended.wait(self.leave_timeout_s)

    def halt(self) -> None:
        for lease in self._blocks:
            lease.lose(_CLOSED)
        self._look_at_blocks()

    def _look_at_blocks(self) -> None:
        for block in filter(None, self._blocks.values()):
            block.look()

    def _release(self, lease: Lease) -> "asyncio.Task[None]":
        """Release in a task of its own, which a second cancellation of the user's does not end."""
        self._blocks.pop(lease, None)
        self._releases[release := self._runtime.spawn(lease.release())] = None
        release.add_done_callback(self._released)
        return release

    def _released(self, release: "asyncio.Task[None]") -> None:
        del self._releases[release]
        self._ended.notify()
