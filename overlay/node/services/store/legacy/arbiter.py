"""Decides the conditional writes that arrive at a key's owner, and writes the winners.

The old store spreads any version that one replica has, so a write that loses must never reach it.
A write wins, in a round of `paxos`, if neither the key nor the last winner is past its base. A
winner that has not reached the key yet is written there by whoever comes next. A request that
comes again finds itself among the last winners.
"""

import asyncio
from weakref import WeakValueDictionary

from msgspec.structs import replace

from overlay.core.coordination import (
    CONDITIONAL_WRITE,
    MAX_WINNERS,
    ConditionalWrite,
    Decisions,
    Proposal,
)
from overlay.core.entries import RESERVED_PREFIX, EntryQuery, stamp_of
from overlay.core.errors import Unavailable
from overlay.core.limits import KIB
from overlay.core.messages import Forward, encode
from overlay.core.versions import version_of
from overlay.node.routing.interface import AsyncResponder
from overlay.node.runtime import Runtime
from overlay.node.services.store.legacy.caller import REGISTER_LIFETIME_S, LegacyCaller
from overlay.node.services.store.legacy.paxos import Register

_MAX_DECIDING_S = 60.0
_STATE_BYTES = 4 * KIB
"""Room for all of a state but its value."""


class Arbiter:
    def __init__(self, runtime: Runtime, keys: LegacyCaller) -> None:
        self._runtime = runtime
        self._max_inline_bytes = max(0, runtime.limits.max_payload_bytes - _STATE_BYTES)
        self._keys = keys
        self._nonce = keys.nonce
        self._turns: WeakValueDictionary[bytes, asyncio.Lock] = WeakValueDictionary()
        self.services: dict[str, AsyncResponder] = {"compare-and-set": self._asked}

    async def _asked(self, request: Forward) -> bytes:
        write = CONDITIONAL_WRITE.decode(request.payload)
        timeout_s = min(_MAX_DECIDING_S, request.timeout_ms / 1000)
        deciding = self._decide(write, self._runtime.now() + 0.97 * timeout_s)
        return encode(await self._runtime.within(timeout_s, deciding, "the key's replicas"))

    async def _decide(self, write: ConditionalWrite, deadline: float) -> bool | None:
        """Whether it has won. None if so many have won since that nobody remembers."""
        register = Register(self._keys, write.key, self._runtime.now, deadline)
        turn = self._turns.setdefault(write.key, asyncio.Lock())
        async with turn:
            if await self._stored_version(write.key, deadline) <= write.base:
                return await self._hold_rounds(write, register, deadline)
        # The key has moved on, so this write has lost unless it has come before.
        if not (has_won := _has_won(write, await register.read())):
            return has_won
        async with turn:
            return await self._hold_rounds(write, register, deadline)

    async def _hold_rounds(
        self, write: ConditionalWrite, register: Register, deadline: float
    ) -> bool | None:
        runtime, key = self._runtime, write.key
        proposal, began_at = await self._staged(write.proposal, deadline), runtime.now()
        while True:
            ballot = await register.prepare(self._nonce().to_bytes(10))
            state, stored = ballot.state, await self._stored_version(key, deadline)
            if max((stored, *state.winners[-1:])) <= write.base:
                state = Decisions((*state.winners, proposal.version)[-MAX_WINNERS:], proposal)
            if await register.accept(ballot, state):
                break
            await runtime.sleep(runtime.jitter(min(1.0, 0.01 + runtime.now() - began_at)))
        if has_won := _has_won(write, state):
            await self._commit(key, write.proposal, deadline)
        latest = state.latest
        if latest is not None and latest.version > stored and latest.version != proposal.version:
            await self._commit(key, await self._unstaged(latest, deadline), deadline)
        return has_won

    async def _stored_version(self, key: bytes, deadline: float) -> bytes:
        entry = await self._keys.read(EntryQuery(key, with_value=False), deadline)
        return version_of(stamp_of(entry))

    async def _commit(self, key: bytes, winner: Proposal, deadline: float) -> None:
        await self._keys.write_as(
            winner.version, key, winner.value, winner.ttl_s, deadline, lasting=True
        )

    async def _staged(self, proposal: Proposal, deadline: float) -> Proposal:
        """A value that is too large to share an entry with the state gets one of its own."""
        version, value = proposal.version, proposal.value
        if value is None or len(value) <= self._max_inline_bytes:
            return proposal
        key = _staging_key(version)
        await self._keys.write_as(
            version, key, value, 2 * REGISTER_LIFETIME_S, deadline, lasting=False
        )
        return replace(proposal, value=b"", is_staged=True)

    async def _unstaged(self, proposal: Proposal, deadline: float) -> Proposal:
        if not proposal.is_staged:
            return proposal
        key = _staging_key(proposal.version)
        if (value := await self._keys.get(key, True, deadline - self._runtime.now())) is None:
            raise Unavailable("the value of an earlier conditional write is lost; put a new one")
        return replace(proposal, value=value, is_staged=False)


def _has_won(write: ConditionalWrite, state: Decisions) -> bool | None:
    version, winners = write.proposal.version, state.winners
    if version in winners:
        return True
    return None if len(winners) == MAX_WINNERS and version < winners[0] else False


def _staging_key(version: bytes) -> bytes:
    return RESERVED_PREFIX + b"staged/" + version
