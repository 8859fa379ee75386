"""Spreads an operator's word that a peer is gone for good, from ring to ring round the circle."""

import asyncio
from collections.abc import Callable

from overlay.core.bounds import BoundedDict
from overlay.core.errors import InvalidInput, OverlayError, PeerNotFound, Unavailable, Unsupported
from overlay.core.messages import Forward, encode
from overlay.core.views import MEMBER, Member
from overlay.node.routing.interface import SILENT, Neighbor, Routing
from overlay.node.services.store.view_record import ViewRecord

_MAX_FORGOTTEN = 1024
_SEARCH_S = 2.0
_PASS_ON_S = 5.0


class Forgetting:
    def __init__(self, routing: Routing, record: ViewRecord) -> None:
        self._table = routing.table
        self._routing = routing
        self._record = record
        self.forgotten = BoundedDict[str, int](_MAX_FORGOTTEN)
        """By id, the instance that is spared, or 0. One that links after all is struck off."""
        self.changed: Callable[[], None] = lambda: None
        routing.linked.append(self._linked)
        routing.serve("forget", self._heard)
        routing.serve("successor", self._asked_if_successor)

    def includes(self, member: Member) -> bool:
        return self.forgotten.get(member.id, member.instance) != member.instance

    async def forget(self, peer_id: str, timeout_s: float) -> None:
        """Tell this peer's ring. Of a peer that has come back empty, its old copy is forgotten."""
        try:
            reply = await self._routing.call(
                peer_id, "successor", b"", min(_SEARCH_S, timeout_s / 2)
            )
        except Unsupported:
            reply = b""
        except OverlayError as error:
            if self._table.is_outbound_only and not isinstance(error, PeerNotFound):
                raise  # It is no replica itself, and may be unable to tell any.
            reply = encode(Member(peer_id, 0))
        if not reply:
            raise InvalidInput(f"{peer_id} is running; only a peer that is gone can be forgotten")
        told = self._spread(Member(peer_id, MEMBER.decode(reply).instance), timeout_s / 2)
        outcomes = await asyncio.gather(*told, return_exceptions=True)
        errors = [outcome for outcome in outcomes if isinstance(outcome, BaseException)]
        if errors and len(errors) == len(outcomes):
            raise Unavailable(f"no neighbour could be told: {errors[0]}")

    async def _asked_if_successor(self, request: Forward) -> bytes:
        """Name this peer's copy of the store, if a view still names an earlier one."""
        me, views = self._record.member, [p.view for p in self._record.pieces if p.view]
        has_predecessor = any(m.id == me.id and m != me for view in views for m in view.everyone)
        return encode(me) if has_predecessor else b""

    def _linked(self, neighbor: Neighbor) -> None:
        if self.includes(Member(neighbor.id, neighbor.store_instance)):
            del self.forgotten[neighbor.id]

    async def _heard(self, request: Forward) -> bytes:
        spared = MEMBER.decode(request.payload)
        if self.forgotten.get(spared.id) != spared.instance:
            for call in self._spread(spared, _PASS_ON_S):
                call.add_done_callback(asyncio.Future.exception)
        return b""

    def _spread(self, spared: Member, timeout_s: float) -> "list[asyncio.Future[bytes]]":
        table, neighbor = self._table, self._table.get(spared.id)
        is_running = spared.id == table.id or (neighbor is not None and neighbor.health != SILENT)
        if is_running and not spared.instance:
            return []
        self.forgotten[spared.id] = spared.instance
        self.changed()
        others = [n for n in (*table.ring, *table.gateways) if n.health != SILENT]
        return [self._routing.call(n.id, "forget", encode(spared), timeout_s) for n in others]
