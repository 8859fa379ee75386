"""The links of a node on a map: one to each of its bootstrap addresses, dialled again if lost."""

import asyncio

from overlay.core.bounds import Backoff
from overlay.core.errors import OverlayError, Refused
from overlay.node.routing.neighbors.link_manager import CloseReason
from overlay.node.routing.neighbors.table import Neighbor
from overlay.node.routing.substrate import Substrate


class GivenLinks:
    def __init__(self, base: Substrate) -> None:
        self._runtime, self._table, self._dials = base.runtime, base.table, base.dials
        self._addresses = base.bootstrap.addresses
        self._address_of: dict[str, str] = {}
        """The peers that this one dialled, and so must dial again."""
        base.links.unlinked.append(self._unlinked)

    async def link(self) -> None:
        """Return once it has them all."""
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
