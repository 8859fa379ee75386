"""A graceful exit. The peer is done when views without it have been agreed for all its keys.

It tells its ring that it is leaving, so that each owner there wants other replicas. If those are
leaving too, it asks its neighbours whom they know that stays.
"""

import asyncio
import logging

from overlay.core.errors import OverlayError
from overlay.core.messages import Forward, encode
from overlay.core.ring import claim
from overlay.core.views import MEMBERS, Member
from overlay.node.routing.interface import RESPONSIVE, SILENT, Routing
from overlay.node.runtime import Runtime
from overlay.node.services.store.index import Index
from overlay.node.services.store.placement import Placement
from overlay.node.services.store.reconfiguration import Reconfiguration
from overlay.node.services.store.reviews import Reviews
from overlay.node.services.store.view_record import ViewRecord

_ENOUGH_STAYERS = 3
_MAX_STAYERS = 8
_SEARCH_ROUNDS = 6
"""Each brings word from one link further off, and hardly any two peers are that many apart."""
_ROUND_S = 0.03
_ANSWER_S = 1.0
_MAX_FRUITLESS_S = 5.0
_MAX_STUCK_S = 2.0
_MAX_SILENCE_S = 20.0
"""Time enough for silent neighbours to be dropped. Until then, nobody moves the keys they own."""

log = logging.getLogger("overlay.store")


class Departure:
    def __init__(
        self,
        runtime: Runtime,
        routing: Routing,
        placement: Placement,
        record: ViewRecord,
        index: Index,
        reconfiguration: Reconfiguration,
        reviews: Reviews,
    ) -> None:
        self._runtime = runtime
        self._table = routing.table
        self._routing = routing
        self._placement = placement
        self._record = record
        self._index = index
        self._reconfiguration = reconfiguration
        self._reviews = reviews
        self._stayers: dict[str, Member] = {}
        self._leavers: set[str] = set()
        self._is_leaving = False
        routing.serve("leaving", self._heard_of_leaver)

    async def leave(self) -> None:
        """Hand over for as long as that makes progress, and warn of the keys that are left."""
        runtime, self._is_leaving = self._runtime, True
        began_at = fruitful_at = runtime.now()
        try:
            while await self._find_stayers():
                self._placement.leave_to(list(self._stayers.values()))
                arcs = self._record.naming_me()
                progress = {*await self._reviews.offer(arcs), self._reconfiguration.progress}
                if not self._record.naming_me() and "working" not in progress:
                    return
                sees_silence = any(n.health == SILENT for n in self._table.ring)
                may_wait = runtime.now() - began_at < _MAX_SILENCE_S
                is_waiting = may_wait and (sees_silence or "standing in" in progress)
                if is_waiting or "working" in progress or arcs != self._record.naming_me():
                    fruitful_at = runtime.now()
                is_stuck = progress - {"done"} == {"stuck"}
                if runtime.now() - fruitful_at > (_MAX_STUCK_S if is_stuck else _MAX_FRUITLESS_S):
                    return
                await runtime.sleep(_ROUND_S)
        finally:
            self._report()

    async def _find_stayers(self) -> bool:
        """Tell the ring, and find who would take the keys. False if nobody would."""
        table = self._table
        asking = [*(neighbor.id for neighbor in table.ring), *self._stayers]
        for rounds in range(1, _SEARCH_ROUNDS + 1):
            named = await self._ask_all(asking)
            if len(self._stayers) < _ENOUGH_STAYERS:
                await self._ask_all([i for i in named if i not in (*asking, *self._leavers)])
            knows_all = self._knows_all and self._leavers.issuperset(
                set(named) - self._stayers.keys()
            )
            if len(self._stayers) >= _ENOUGH_STAYERS or knows_all or (self._stayers and rounds > 2):
                break
            asking = [*(neighbor.id for neighbor in table.ring), *self._placement.best_linked]
            await self._runtime.sleep(_ROUND_S)
        return bool(self._stayers)

    @property
    def _knows_all(self) -> bool:
        return len(self._table.ring) < 6

    async def _ask_all(self, peer_ids: list[str]) -> list[str]:
        """Tell these peers, and return the ids of those that are said to stay."""
        named = await asyncio.gather(*map(self._ask, dict.fromkeys(peer_ids)))
        nearest = sorted(self._stayers, key=lambda i: claim(i, self._table.position))
        self._stayers = {i: self._stayers[i] for i in nearest[:_MAX_STAYERS]}
        ids = {member.id for members in named for member in members} - {self._table.id}
        return sorted(ids, key=lambda i: claim(i, self._table.position))[: 2 * _MAX_STAYERS]

    async def _ask(self, peer_id: str) -> tuple[Member, ...]:
        neighbor, timeout_s = self._table.get(peer_id), _ANSWER_S + self._placement.round_trip_s
        if neighbor is not None and not neighbor.store_instance:
            return ()
        call = self._routing.call(peer_id, "leaving", b"", timeout_s)
        try:
            members = MEMBERS.decode(await call)
        except OverlayError:
            if neighbor is None or neighbor.health != RESPONSIVE or peer_id not in self._table:
                self._stayers.pop(peer_id, None)
            return ()
        if members and members[0].id == peer_id:
            self._stayers[peer_id] = members[0]
        else:
            self._stayers.pop(peer_id, None)
            self._leavers.add(peer_id)
            self._placement.note_leaver(peer_id)
        return members

    async def _heard_of_leaver(self, request: Forward) -> bytes:
        """Note a leaver, and name peers that stay. If this one does, it is the first."""
        self._placement.note_leaver(request.origin)
        if self._is_leaving:
            self._stayers.pop(request.origin, None)
            return encode(list(self._stayers.values())[:_MAX_STAYERS])
        return encode([self._record.member, *self._placement.staying_ring[:_MAX_STAYERS]])

    def _report(self) -> None:
        """Warn of the keys whose view still names this peer, unless all its members close too."""
        me, at_risk, closing = self._record.member, 0, 0
        for piece in self._record.pieces:
            if piece.view is not None and piece.names(me):
                count = sum(not item.rank.dead for item in self._index.within(piece.span))
                others = {member.id for member in piece.view.members} - {me.id}
                if self._stayers or not (self._knows_all and self._leavers.issuperset(others)):
                    at_risk += count
                else:
                    closing += count
        if at_risk:
            log.warning(
                "%s leaves with %d keys at risk: no peer that stays has taken its place as their "
                "replica, so they are lost if their other replicas go too",
                me.id,
                at_risk,
            )
        elif closing:
            log.info("%s closes with %d keys, and no peer stays to take them", me.id, closing)
