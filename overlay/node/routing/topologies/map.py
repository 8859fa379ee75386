"""One node of a given map: fixed coordinates, and a link to each of its bootstrap addresses."""

from functools import partial

from msgspec.structs import replace

from overlay.core.forwarding import Algorithm
from overlay.core.messages import Vitals
from overlay.node.routing.forwarding.next_hop import greedy_next_hop
from overlay.node.routing.substrate import Substrate
from overlay.node.routing.topologies.given_links import GivenLinks
from overlay.node.routing.topologies.membership import Membership


class MapMembership(Membership):
    def __init__(self, base: Substrate, r: float, theta: float, forwarding: Algorithm) -> None:
        self._table, self._links = base.table, GivenLinks(base)
        self._record = replace(base.table.own.record, r=r, theta=theta, disc_radius=r)
        self.next_hop = partial(greedy_next_hop, base.table, forwarding)

    def vitals(self) -> Vitals:
        return Vitals(len(self._table), 0.0, len(self._table) + 1.0)

    async def join(self) -> None:
        self._table.move_self(self._record)
        await self._links.link()
