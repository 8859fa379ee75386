"""One node of a given map: fixed coordinates, and a link to each of its bootstrap addresses."""

import asyncio
from functools import partial

from msgspec.structs import replace

from overlay.core.bounds import Backoff
from overlay.core.errors import OverlayError, Refused
from overlay.core.forwarding import Algorithm
from overlay.core.messages import Vitals
from overlay.node.routing.forwarding.next_hop import greedy_next_hop
from overlay.node.routing.neighbors.link_manager import CloseReason
from overlay.node.routing.neighbors.table import Neighbor
from overlay.node.routing.substrate import Substrate
from overlay.node.routing.topologies.membership import Membership


class MapMembership(Membership):
    def __init__(self, base: Substrate, r: float, theta: float, forwarding: Algorithm) -> None:
        self._runtime, self._table, self._dials = base.runtime, base.table, base.dials
        self._addresses = base.bootstrap.addresses
        self._record = replace(base.table.own.record, r=r, theta=theta, disc_radius=r)
        self._address_of: dict[str, str] = {}
        """The peers that this one dialled, and so must dial again."""
        self.next_hop = partial(greedy_next_hop, base.table, forwarding)
        base.links.unlinked.append(self._unlinked)

    def vitals(self) -> Vitals:
        return Vitals(len(self._table), 0.0, len(self._table) + 1.0)

    async def join(self) -> None:
        self._table.move_self(self._record)
        await asyncio.gather(*(self._runtime.spawn(self._link(name)) for name in self._addresses))

    def _unlinked(self, neighbor: Neighbor, why: CloseReason) -> None:
        if why != "replaced" and neighbor.id in self._address_of:
            self._runtime.spawn(self._link(self._address_of.pop(neighbor.id), pause_s=0.2))

    async def _link(self, address: str, pause_s: float = 0.0) -> None:
        await self._runtime.sleep(self._runtime.jitter(pause_s))
        backoff = Backoff(first_s=2 * pause_s + 0.1, max_s=10.0)
        while True:
            try:
                if (peer_id := await self._dials.start(address)) in self._table:
                    self._address_of[peer_id] = address
                    return
            except Refused:
                raise
            except OverlayError:
                pass
            await self._runtime.back_off(backoff)
