"""Keeps a shortcut to a member of the core that is a short round trip away.

Most routes cross the core, whose members all link to each other. Entering it nearby makes the first
hop almost free. To dial them all would cost too much, so a few neighbours serve as *landmarks*, and
say how far they are from each member. A member can be near this peer only if every landmark is
about as far from both.
"""

import asyncio
from collections.abc import Iterable
from contextlib import suppress
from heapq import nsmallest
from math import inf

from overlay.core.bounds import Backoff, BoundedDict
from overlay.core.errors import OverlayError
from overlay.core.messages import MAX_NEARBY, NEARBY, SECONDS, Forward, encode
from overlay.core.records import PeerRecord
from overlay.node.routing.forwarding.router import MessageRouter
from overlay.node.routing.neighbors.table import RESPONSIVE, Neighbor, Table
from overlay.node.routing.shortcuts.holder import Holder
from overlay.node.routing.shortcuts.round_trips import RoundTrips
from overlay.node.runtime import Runtime

_WORTH_S = 0.008
"""The least that a shortcut must save."""
_LANDMARKS = 3
_TRIES = 3
_MAX_TRIED = 64
_CALL_TIMEOUT_S = 5.0
_POLL_S = 0.2

_Gaps = dict[PeerRecord, float]
"""For each member that a landmark named: the least that its round trip from here can be."""


class NearbyCore:
    def __init__(
        self,
        runtime: Runtime,
        table: Table,
        router: MessageRouter,
        round_trips: RoundTrips,
        holder: Holder,
    ) -> None:
        self._runtime = runtime
        self._table = table
        self._router = router
        self._round_trips = round_trips
        self._latency_s = round_trips.latency_s
        self._holder = holder
        self._held: Neighbor | None = None
        self._tried = BoundedDict[str, None](_MAX_TRIED)
        self._search: asyncio.Task[None] | None = None
        self._backoff = Backoff(first_s=20.0, max_s=300.0)
        """Of the searches since the nearest member was last lost."""
        self._again = runtime.alarm(self._review)
        round_trips.changed.append(self._review)
        router.serve("core-latencies", self._asked)

    @property
    def settled(self) -> bool:
        return bool(self._backoff.attempts) or not self._is_wanted

    @property
    def _is_wanted(self) -> bool:
        return bool(self._round_trips.typical_s) and not self._table.own.record.in_core

    def _review(self) -> None:
        held = self._held
        if held and not (self._is_wanted and self._table.holds(held) and held.record.in_core):
            self._keep(None)
            self._tried.clear()
            self._backoff.reset()
            self._again.cancel()
        is_idle = not self._again.is_set and (self._search is None or self._search.done())
        if is_idle and self._is_wanted and self._round_trips.settled:
            self._search = self._runtime.spawn(self._look_for_nearer())

    async def _look_for_nearer(self) -> None:
        told: dict[Neighbor, _Gaps] = {}
        for _ in range(_TRIES):
            if self._nearest_member_s() < 2 * _WORTH_S:
                break
            landmarks = nsmallest(
                _LANDMARKS, self._measured(), lambda n: (not n.record.in_core, self._latency_s[n])
            )
            new = [landmark for landmark in landmarks if landmark not in told]
            told.update(zip(new, await asyncio.gather(*map(self._ask, new)), strict=True))
            if (candidate := self._most_promising(told.values())) is None:
                break
            await self._try(candidate)
        self._again.set(self._runtime.jitter(self._backoff.next_s()))

    async def _ask(self, landmark: Neighbor) -> _Gaps:
        own_s = self._latency_s.get(landmark, 0.0)
        with suppress(OverlayError):
            call = self._router.call(landmark.id, "core-latencies", encode(own_s), _CALL_TIMEOUT_S)
            return {record: abs(own_s - its_s) for record, its_s in NEARBY.decode(await call)}
        return {}

    def _most_promising(self, told: Iterable[_Gaps]) -> PeerRecord | None:
        least_s: _Gaps = {}
        for record, gap_s in (each for gaps in told for each in gaps.items()):
            if not (record.id in self._table or record.id in self._tried):
                least_s[record] = max(gap_s, least_s.get(record, 0.0))
        best = min(least_s, key=least_s.__getitem__, default=None)
        return best if best and least_s[best] + _WORTH_S < self._nearest_member_s() else None

    async def _try(self, record: PeerRecord) -> None:
        self._tried[record.id] = None
        if (member := await self._holder.hold(record, self, relay=True)) is None:
            return
        deadline = self._runtime.now() + _CALL_TIMEOUT_S
        while member not in self._latency_s and self._runtime.now() < deadline:
            await self._runtime.sleep(_POLL_S)
        saved_s = self._nearest_member_s(member) - self._latency_s.get(member, inf)
        if member.record.in_core and saved_s > _WORTH_S:
            self._keep(member)
        else:
            self._holder.let_go(member.id, self)

    def _keep(self, member: Neighbor | None) -> None:
        if self._held is not None and (member is None or member.id != self._held.id):
            self._holder.let_go(self._held.id, self)
        self._held = member

    def _measured(self) -> list[Neighbor]:
        return [n for n in self._table.neighbors if n in self._latency_s and n.health == RESPONSIVE]

    def _nearest_member_s(self, besides: Neighbor | None = None) -> float:
        members = (n for n in self._measured() if n.record.in_core and n is not besides)
        return min((self._latency_s[n] for n in members), default=inf)

    async def _asked(self, request: Forward) -> bytes:
        asker_s = SECONDS.decode(request.payload)
        members = (n for n in self._measured() if n.record.in_core and n.id != request.origin)
        likeliest = nsmallest(MAX_NEARBY, members, lambda n: abs(self._latency_s[n] - asker_s))
        return encode([(member.record, self._latency_s[member]) for member in likeliest])
