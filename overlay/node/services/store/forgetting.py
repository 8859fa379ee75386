"""Spreads an operator's word that a peer is gone for good, from ring to ring round the circle."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from overlay.core.errors import InvalidInput, OverlayError, Unavailable
from overlay.core.messages import Forward, encode
from overlay.core.views import PEER_ID
from overlay.node.routing.forwarding.router import MessageRouter
from overlay.node.routing.neighbors.link_manager import LinkManager
from overlay.node.routing.neighbors.table import SILENT, Table

_MAX_FORGOTTEN = 1024
_SEARCH_S = 2.0
_PASS_ON_S = 5.0


class Forgetting:
    def __init__(self, table: Table, links: LinkManager, router: MessageRouter) -> None:
        self._table = table
        self._router = router
        self.forgotten: dict[str, None] = {}
        """A peer that links again after all is struck off this list."""
        self.changed: Callable[[], None] = lambda: None
        links.linked.append(lambda neighbor: self.forgotten.pop(neighbor.id, None))
        router.serve("forget", self._heard)

    async def forget(self, peer_id: str, timeout_s: float) -> None:
        """Returns once this peer's ring has been told."""
        try:
            await self._router.call(peer_id, "lookup", b"", min(_SEARCH_S, timeout_s / 2))
        except OverlayError:
            pass
        else:
            raise InvalidInput(f"{peer_id} is running; only a peer that is gone can be forgotten")
        told = self._spread(peer_id, timeout_s / 2)
        outcomes = await asyncio.gather(*told, return_exceptions=True)
        errors = [outcome for outcome in outcomes if isinstance(outcome, BaseException)]
        if errors and len(errors) == len(outcomes):
            raise Unavailable(f"no neighbour could be told: {errors[0]}")

    def _heard(self, request: Forward) -> bytes:
        if (peer_id := PEER_ID.decode(request.payload)) not in self.forgotten:
            for call in self._spread(peer_id, _PASS_ON_S):
                call.add_done_callback(_ignore_failure)
        return b""

    def _spread(self, peer_id: str, timeout_s: float) -> "list[asyncio.Future[bytes]]":
        table, neighbor = self._table, self._table.get(peer_id)
        if peer_id == table.id or (neighbor is not None and neighbor.health != SILENT):
            return []
        self.forgotten[peer_id] = None
        if len(self.forgotten) > _MAX_FORGOTTEN:
            del self.forgotten[next(iter(self.forgotten))]
        self.changed()
        others = [n for n in (*table.ring, *table.gateways) if n.health != SILENT]
        return [self._router.call(n.id, "forget", encode(peer_id), timeout_s) for n in others]


def _ignore_failure(call: "asyncio.Future[bytes]") -> None:
    with suppress(OverlayError, asyncio.CancelledError):
        call.result()
