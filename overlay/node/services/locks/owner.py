"""Serves the claims and releases of the locks that this peer owns."""

import asyncio

from overlay.core.entries import Entry
from overlay.core.errors import OverlayError, Overloaded
from overlay.core.locks import (
    LOCK_PREFIX,
    LOCK_REQUEST,
    MAX_PLACE_S,
    Claim,
    LockRequest,
    LockState,
    apply,
    state_of,
)
from overlay.core.messages import Forward, encode
from overlay.core.versions import value_of
from overlay.core.writes import Applied
from overlay.node.routing.interface import Routing
from overlay.node.runtime import Runtime
from overlay.node.services.keyspace import Keyspace

_MIN_WAIT_S = 0.01


class LockOwner:
    def __init__(self, runtime: Runtime, routing: Routing, keys: Keyspace) -> None:
        self._runtime = runtime
        self._keys = keys
        self._turns: dict[tuple[bytes, str], asyncio.Future[None]] = {}
        """By the lock's key and the claim's id: what each claim that waits here is woken by."""
        self._max_turns = max(1, runtime.limits.max_in_flight // 2)
        keys.acknowledged.append(self._acknowledged)
        routing.serve("lock", self._serve, perishable=True, for_callers=True)

    async def _serve(self, forward: Forward) -> bytes:
        request = LOCK_REQUEST.decode(forward.payload)
        claim = request.claim
        if isinstance(claim, Claim) and claim.waits:
            state = await self._queue(forward, request, claim)
        else:
            state = await self._apply(forward, request)
        return encode(state.standing(claim.id if isinstance(claim, Claim) else claim))

    async def _queue(self, forward: Forward, request: LockRequest, claim: Claim) -> LockState:
        """Apply a claim, and if it has to wait, return at its turn or when its place is due."""
        runtime, waiter = self._runtime, (LOCK_PREFIX + request.name_hash, claim.id)
        due_at = runtime.now() + min(claim.ttl_s / 4, MAX_PLACE_S / 4, forward.timeout_ms / 2000)
        # From before the write, since the release may share it.
        turn = self._turns[waiter] = asyncio.get_running_loop().create_future()
        try:
            state = await self._apply(forward, request)
            if not state.standing(claim.id).granted:
                if len(self._turns) > self._max_turns:
                    raise Overloaded("too many claims are waiting at the lock's owner")
                wait_s = min(state.longest_wait_s(claim.id), due_at - runtime.now())
                await runtime.first([turn], max(_MIN_WAIT_S, wait_s))
            return state
        finally:
            if self._turns.get(waiter) is turn:
                del self._turns[waiter]

    async def _apply(self, forward: Forward, request: LockRequest) -> LockState:
        state = LockState()

        def change(entry: Entry | None) -> Applied:
            nonlocal state
            clock_us = self._runtime.wall_clock.microseconds()
            try:
                entry, state = apply(request, forward.origin, clock_us, entry)
            except OverlayError as error:
                return entry, error
            return entry, b""

        await self._keys.transform(forward, LOCK_PREFIX + request.name_hash, change)
        return state

    def _acknowledged(self, entry: Entry) -> None:
        if self._turns and entry.key.startswith(LOCK_PREFIX):
            turn = self._turns.get((entry.key, state_of(value_of(entry)).whose_turn or ""))
            if turn is not None and not turn.done():
                turn.set_result(None)
