"""Reads and writes at the peer that a key's requests arrive at.

The coordinator is one replica among five, so it goes on without a copy if it has no room for one.
"""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from overlay.core.arcs import includes
from overlay.core.bounds import Backoff
from overlay.core.entries import ENTRY_QUERY, HOLDING, PUT, Entry, Question, Stamp
from overlay.core.errors import OverlayError, Refused, StorageError, TooLarge, Unavailable
from overlay.core.limits import DEFAULT_TIMEOUT_S
from overlay.core.messages import Forward, encode
from overlay.core.ring import claim
from overlay.node.routing.interface import SILENT, STAND_IN_AFTER_S, AsyncResponder, Routing
from overlay.node.runtime import Runtime
from overlay.node.services.store.legacy.anti_entropy import without_epoch
from overlay.node.services.store.legacy.copies import Copies
from overlay.node.services.store.legacy.ownership import Ownership
from overlay.node.services.store.legacy.replica import LocalReplica
from overlay.node.services.store.local_storage import LocalStorage
from overlay.node.services.store.owner import FOUND

_POLL_S = 0.05
_backoff = partial(Backoff, first_s=_POLL_S, max_s=0.5, factor=1.5)
_NO_CONFLICT = encode(0)
_TOO_FEW_STORED = "too few of its replicas stored it"

_Calls = dict[str, "asyncio.Future[bytes]"]
_Stamps = dict[str, Stamp | None]
"""What each replica holds, by its id."""


class Coordinator:
    def __init__(
        self,
        runtime: Runtime,
        routing: Routing,
        storage: LocalStorage,
        ownership: Ownership,
        local: LocalReplica,
        hurry_repair: Callable[[], None],
    ) -> None:
        self._limits = runtime.limits
        self._routing = routing
        self._runtime = runtime
        self._table = routing.table
        self._storage = storage
        self._local = local
        self._ownership = ownership
        self._hurry_repair = hurry_repair
        self._ring_is_ready = routing.ring.is_ready
        self.acknowledged: list[Callable[[Entry], None]] = []
        self.services: dict[str, AsyncResponder] = {
            "get": self._get,
            "get-entry": self._get_entry,
            "put": self._put,
        }

    async def _get(self, request: Forward) -> bytes:
        key, position = request.payload, int(request.target[:16], 16)
        entry = await self._read_by_quorum(key, position, self._deadline(request))
        return b"" if entry is None or entry.stamp.dead else FOUND + entry.value

    async def _get_entry(self, request: Forward) -> bytes:
        query, position = ENTRY_QUERY.decode(request.payload), int(request.target[:16], 16)
        entry = await self._read_by_quorum(query.key, position, self._deadline(request))
        return encode(entry and Entry(entry.key, entry.stamp, entry.value * query.with_value))

    async def _read_by_quorum(self, key: bytes, position: int, deadline: float) -> Entry | None:
        newest, stamps = await self._consult(key, position, deadline)
        entry = await self._storage.read(key)
        if entry is None or (newest is not None and newest.stamp.rank > entry.stamp.rank):
            entry = newest
        if entry is not None:
            await self._write_back(entry, stamps, position, deadline)
        return entry

    async def _write_back(
        self, entry: Entry, stamps: _Stamps, position: int, deadline: float
    ) -> None:
        """Put what was read on a majority if there is room, so that no later read goes back."""
        version = entry.stamp.rank.version
        holding = [i for i, stamp in stamps.items() if stamp and stamp.rank.version >= version]
        if not self._ownership.is_majority(holding, position):
            with suppress(StorageError, TooLarge):
                await self._replicate(entry, position, deadline)

    async def _put(self, request: Forward) -> bytes:
        put, deadline = PUT.decode(request.payload), self._deadline(request)
        entry, position = put.entry, int(request.target[:16], 16)
        if not self._storage.admits(entry):
            raise Refused("the key is that of a signed value, which only its writer can change")
        if put.final:
            await self._write(entry, position, deadline)
            return _NO_CONFLICT
        conflict = _conflict(entry, {"": self._storage.stamp_of(entry.key)})
        # A conflict must name the greatest counter. Without one, the replicas' answers will tell.
        if conflict or not self._ownership.is_sure(position):
            conflict = _conflict(entry, (await self._consult(entry.key, position, deadline))[1])
        conflict = conflict or await self._write(entry, position, deadline)
        return encode(conflict) if conflict else _NO_CONFLICT

    async def _write(self, entry: Entry, position: int, deadline: float) -> int:
        """Replicate an entry, and return the greater counter that some replica has, or 0."""
        conflict = _conflict(entry, await self._replicate(entry, position, deadline))
        for listener in () if conflict else self.acknowledged:
            listener(entry)
        return conflict

    def _deadline(self, request: Forward) -> float:
        """Early enough that the caller learns why, rather than just timing out."""
        return self._runtime.now() + request.timeout_ms / 1000 * 0.97

    async def _consult(
        self, key: bytes, position: int, deadline: float
    ) -> tuple[Entry | None, _Stamps]:
        """The replicas' newest entry if it outranks ours, which is then updated; and all stamps."""
        storage, ownership, own_id = self._storage, self._ownership, self._table.id
        backoff = _backoff()
        while True:
            self._hurry_repair()
            holders = await self._steady_holders(position, deadline)
            question = encode(Question(key, known := storage.stamp_of(key)))
            calls = {
                peer_id: self._routing.call(peer_id, "ask", question, self._timeout_s(deadline))
                for peer_id in holders
                if peer_id != own_id and not self._is_silent(peer_id)
            }
            try:
                while waiting := [
                    c for p, c in calls.items() if not (c.done() or self._is_silent(p))
                ]:
                    await self._pause(deadline, "a replica did not answer", waiting)
                held = {p: HOLDING.decode(answer) for p, answer in _answers(calls).items()}
            finally:
                for call in calls.values():
                    call.cancel()
            has_history = includes(ownership.history, position) or any(
                h.has_history for h in held.values()
            )
            majority = ownership.is_majority([own_id, *held], position)
            if majority and has_history and holders == ownership.holders(position):
                break
            why = "its replicas are all new" if majority else "too few of its replicas answered"
            await self._pause(deadline, why, pause_s=backoff.next_s())
        newer = [
            Entry(key, h.stamp, h.value)
            for h in held.values()
            if h.stamp is not None and (known is None or h.stamp.rank > known.rank)
        ]
        newest = max(newer, key=lambda entry: entry.stamp.rank, default=None)
        if newest is not None:
            with suppress(StorageError, TooLarge):
                await storage.merge([without_epoch(newest)])
        stamps = {peer_id: holding.stamp for peer_id, holding in held.items()}
        if newest is not None and not self._holds(newest) and includes(ownership.owned, position):
            ownership.doubt()
        return newest, {own_id: storage.stamp_of(key), **stamps}

    def _holds(self, entry: Entry) -> bool:
        item = self._storage.get(entry.key)
        return item is not None and item.rank >= entry.stamp.rank

    async def _replicate(self, entry: Entry, position: int, deadline: float) -> _Stamps:
        """Store `entry` on a majority. Returns what those replicas now have."""
        own_id, ownership = self._table.id, self._ownership
        copies = Copies(self._routing, entry, ownership.note_behind)
        while True:
            holders = await self._steady_holders(position, deadline, writing=True)
            seniors = self._send_copies(copies, entry, holders, position, deadline)
            own_refusal = await self._store_here(entry)
            while holders == ownership.holders(position):
                if 2 * (len(copies.stamps) + 1) > len(holders) and all(
                    peer_id in copies.stamps or self._is_away(peer_id) for peer_id in seniors
                ):
                    stamps = {p: stamp for p, stamp in copies.stamps.items() if p in holders}
                    if own_refusal is None:
                        stamps[own_id] = self._storage.stamp_of(entry.key)
                    if self._is_acknowledged(stamps, holders, position):
                        return stamps
                if not copies.unanswered:
                    copies.forget_failures(own_refusal)
                    await self._pause(deadline, _TOO_FEW_STORED)
                    break
                await self._pause(deadline, _TOO_FEW_STORED, list(copies.unanswered))

    def _send_copies(
        self, copies: Copies, entry: Entry, holders: list[str], position: int, deadline: float
    ) -> list[str]:
        """Send the copies, and return the peers ahead of this one, which must get the write."""
        own_id, timeout_s = self._table.id, self._timeout_s(deadline)
        able = [peer_id for peer_id in holders if self._can_store(peer_id, entry)]
        if 2 * len(able) <= len(holders):
            raise TooLarge("the key or value is over the limit of too many of its replicas")
        seniors = [] if holders[0] == own_id else _seniors(able, own_id, position)
        for peer_id in able:
            if peer_id == own_id:
                continue
            if peer_id in seniors or not self._is_silent(peer_id):
                copies.send(peer_id, timeout_s)
            else:
                self._ownership.note_behind(peer_id)
        return seniors

    def _is_acknowledged(self, stamps: _Stamps, holders: list[str], position: int) -> bool:
        """A replica with no room for a tombstone holds nothing, which is enough if all answered."""
        stored = [i for i, stamp in stamps.items() if stamp or len(stamps) == len(holders)]
        return self._ownership.is_majority(stored, position)

    async def _store_here(self, entry: Entry) -> OverlayError | None:
        try:
            await self._local.store(entry, self._table.id)
        except OverlayError as error:
            return error
        return None

    def _can_store(self, peer_id: str, entry: Entry) -> bool:
        sizes, limits = (len(entry.key), len(entry.value)), self._limits
        if (neighbor := self._table.get(peer_id)) is not None:
            return neighbor.can_store(*sizes)
        return sizes[0] <= limits.max_key_bytes and sizes[1] <= limits.max_payload_bytes

    def _timeout_s(self, deadline: float) -> float:
        """Of a request to a replica."""
        return max(DEFAULT_TIMEOUT_S, deadline - self._runtime.now())

    async def _steady_holders(
        self, position: int, deadline: float, writing: bool = False
    ) -> list[str]:
        """A key's replicas, once it is worth asking them."""
        own_id, ownership, backoff = self._table.id, self._ownership, _backoff()
        while True:
            holders, why = ownership.holders(position), "its replicas are changing"
            if self._ring_is_ready():
                if own_id not in holders:
                    raise Unavailable("the key has just passed to other peers")
                if ownership.missing and not ownership.is_majority(holders, position):
                    why = "this peer has lost touch with too many of its replicas"
                    backoff.next_s()
                elif not writing or holders[0] == own_id or self._may_stand_in(holders, position):
                    return holders
            await self._pause(deadline, why, pause_s=backoff.pause_s)

    def _may_stand_in(self, holders: list[str], position: int) -> bool:
        seniors = _seniors(holders, self._table.id, position)
        return all(self._is_away(p) or not self._is_silent(p) for p in seniors)

    def _is_silent(self, peer_id: str) -> bool:
        neighbor = self._table.get(peer_id)
        return neighbor is None or neighbor.health == SILENT

    def _is_away(self, peer_id: str) -> bool:
        """Silent for so long that, if it was paused, it is certain to notice when it resumes.

        An owner of the first release takes no lease, and relies on that.
        """
        neighbor = self._table.get(peer_id)
        if neighbor is None:
            return True
        since = neighbor.heartbeat.probed_at
        return since is not None and self._runtime.now() - since >= STAND_IN_AFTER_S

    async def _pause(
        self,
        deadline: float,
        why: str,
        calls: "Sequence[asyncio.Future[Any]]" = (),
        pause_s: float = _POLL_S,
    ) -> None:
        if (left_s := deadline - self._runtime.now()) > 0:
            await self._runtime.first(calls, min(pause_s, left_s + 0.001))
        if self._runtime.now() >= deadline:
            raise Unavailable(f"the key is unavailable: {why}")


def _conflict(entry: Entry, stamps: _Stamps) -> int:
    """The greatest counter among the stamps that outrank another version than `entry`, or 0."""
    ours = entry.stamp.rank.version
    return max((s.counter for s in stamps.values() if s and s.rank.version > ours), default=0)


def _seniors(holders: list[str], own_id: str, position: int) -> list[str]:
    return [peer_id for peer_id in holders if claim(peer_id, position) < claim(own_id, position)]


def _answers(calls: _Calls) -> dict[str, bytes]:
    return {p: c.result() for p, c in calls.items() if c.done() and c.exception() is None}
