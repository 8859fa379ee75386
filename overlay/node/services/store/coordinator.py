"""The one path of every read and write: the operations on a key take turns at its coordinator.

A turn finds the key's agreed state, applies all operations that are waiting, and has a quorum store
the result. While the coordinator's own copy is clean, finding the state costs no message.
"""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from overlay.core.entries import Entry, Stamp
from overlay.core.errors import OverlayError, Unavailable
from overlay.core.ring import position_of_key
from overlay.core.writes import Applied
from overlay.node.runtime import Runtime
from overlay.node.services.store.elections import Elections
from overlay.node.services.store.index import Item
from overlay.node.services.store.leases import Leases
from overlay.node.services.store.local_storage import LocalStorage
from overlay.node.services.store.quorums import Quorums
from overlay.node.services.store.term import TOO_FEW, Term

_POLL_S = 0.05
_MAY_HAVE_WORKED = "it cannot be told whether this write took effect"


@dataclass(slots=True, eq=False)
class Operation:
    apply: Callable[[Entry | None], Applied]
    """It may be called again, with a later state."""
    deadline: float
    needs_value: bool = False
    value_bytes: int = 0
    """Of what it would store."""
    found: Entry | None = None
    """An entry from a replica that it may make the state."""
    term: Term | None = None
    """If given, the operation fails when that ends."""
    was_proposed: bool = False
    reply: "asyncio.Future[bytes]" = field(init=False)

    def is_over(self, now: float) -> bool:
        return self.deadline <= now or (self.term is not None and not self.term.arcs)


@dataclass(slots=True)
class _Queue:
    waiting: list[Operation]
    why: str = TOO_FEW
    """What to tell those whose time is up."""


class Coordinator:
    def __init__(
        self,
        runtime: Runtime,
        storage: LocalStorage,
        elections: Elections,
        leases: Leases,
        quorums: Quorums,
    ) -> None:
        self._runtime = runtime
        self._check_clock = runtime.wall_clock.check
        self._storage = storage
        self._elections = elections
        self._leases = leases
        self._quorums = quorums
        self._queues: dict[bytes, _Queue] = {}
        self._deadline_alarm = runtime.alarm(self._expire)
        self.acknowledged: list[Callable[[Entry], None]] = []

    def submit(self, key: bytes, position: int, operation: Operation) -> "asyncio.Future[bytes]":
        operation.reply = asyncio.get_running_loop().create_future()
        if (queue := self._queues.get(key)) is not None:
            queue.waiting.append(operation)
        else:
            self._queues[key] = queue = _Queue([operation])
            self._runtime.spawn(self._serve(key, position, queue))
        if not self._deadline_alarm.is_set:
            self._deadline_alarm.set(_POLL_S)
        return operation.reply

    def may_read_here(self, key: bytes, position: int, item: Item | None) -> bool:
        """Whether `item`, this peer's copy of the key, is its agreed state at this moment."""
        self._check_clock()
        term = self._elections.term_at(position)
        return (
            term is not None
            and term.is_clean
            and key not in self._queues
            and self._leases.is_held(term)
            and (item is None or self._storage.is_certain(item))
        )

    async def peek(self, keys: Sequence[bytes]) -> dict[bytes, Stamp | None]:
        """The agreed stamp of each of these keys that needs no quorum read."""
        for term in [term for term in self._elections.terms if term.is_clean]:
            await self._leases.acquire(term)
        return {
            key: self._storage.stamp_of(key)
            for key in keys
            if self.may_read_here(key, position_of_key(key), self._storage.get(key))
        }

    async def _serve(self, key: bytes, position: int, queue: _Queue) -> None:
        try:
            while batch := [each for each in queue.waiting if not each.reply.done()]:
                queue.waiting = batch[:]
                try:
                    if (term := self._elections.term_at(position)) is not None:
                        await self._take_turn(term, key, position, batch)
                    elif self._elections.demand(position):
                        queue.why = self._elections.obstacle
                        await self._elections.news()
                    else:
                        _fail(batch, Unavailable("the key has just passed to other peers"))
                except Unavailable as error:
                    queue.why = str(error)
                    if self._elections.term_at(position) is term:
                        await self._runtime.sleep(_POLL_S)
                except OverlayError as error:
                    _fail(batch, error)
        finally:
            del self._queues[key]
            for operation in queue.waiting:
                operation.reply.cancel()

    async def _take_turn(
        self, term: Term, key: bytes, position: int, batch: list[Operation]
    ) -> None:
        storage, quorums = self._storage, self._quorums
        item = storage.get(key)
        if is_local := term.is_clean and (item is None or storage.is_certain(item)):
            needs_value = any(operation.needs_value for operation in batch)
            found, is_agreed = await storage.read(key) if needs_value else storage.head(key), True
        else:
            found, is_agreed = await quorums.read(term, key, position)
        view, state, outcomes = term.require_view(position), found, []
        for operation in batch:
            if refusal := quorums.size_refusal(view, len(key), operation.value_bytes):
                outcome: bytes | OverlayError = refusal
            else:
                state, outcome = operation.apply(state)
            if operation.was_proposed and isinstance(outcome, OverlayError):
                # A refusal promises no effect, but the first proposal may linger on a minority.
                outcome = Unavailable(_MAY_HAVE_WORKED)
            outcomes.append(outcome)
        if state is not None and (state is not found or not is_agreed):
            for operation in batch:
                operation.was_proposed = True
            if found is not None and found.stamp.rank >= state.stamp.rank:
                term.next_attempt()
            deadline = max(operation.deadline for operation in batch)
            is_found = state is found or any(state is operation.found for operation in batch)
            is_alone = len(self._queues) == 1
            stored = await quorums.write(term, state, position, deadline, is_found, is_alone)
            for listener in self.acknowledged:
                listener(stored)
        elif is_local:
            self._check_clock()
            await self._leases.acquire(term)
            term.require_view(position)
        for operation, outcome in zip(batch, outcomes, strict=True):
            _settle(operation, outcome)

    def _expire(self) -> None:
        now = self._runtime.now()
        for queue in self._queues.values():
            if late := [each for each in queue.waiting if each.is_over(now + _POLL_S)]:
                _fail(late, Unavailable(f"the key is unavailable: {queue.why}"))
                queue.waiting = [each for each in queue.waiting if not each.reply.done()]
        if self._queues:
            self._deadline_alarm.set(_POLL_S)


def _fail(operations: list[Operation], error: OverlayError) -> None:
    for operation in operations:
        _settle(operation, error)


def _settle(operation: Operation, outcome: bytes | OverlayError) -> None:
    if operation.reply.done():
        return
    if isinstance(outcome, bytes):
        operation.reply.set_result(outcome)
    else:
        operation.reply.set_exception(outcome)
