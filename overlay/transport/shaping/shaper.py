"""Stands between a node and its real transport, and applies the conditions to all that crosses."""

import asyncio
from random import Random

from msgspec.structs import replace

from overlay.core.conditions import HANDSHAKE_LEGS, NetworkConditions, trips_s
from overlay.core.errors import Unreachable
from overlay.core.limits import Limits
from overlay.core.messages import Hello, WalkPacket, WalkReport, encode
from overlay.core.ring import position_of_id
from overlay.node.ports import Clock, Host, Link, Receiver, Transport
from overlay.transport.shaping.capacity import Capacity
from overlay.transport.shaping.shaped_link import ShapedLink

_LOOK_FOR_HEALING_S = 0.1


class Shaper:
    """The node's `Transport`, and the real transport's `Host`.

    A peer's site is known only from the handshake. So the real exchange comes first, and its result
    is then held for as long as it would have taken.
    """

    host: Host
    """Set once the node exists, which is before any link can."""

    def __init__(
        self,
        transport: Transport,
        clock: Clock,
        limits: Limits,
        peer_id: str,
        conditions: NetworkConditions,
        rng: Random,
    ) -> None:
        self.resolve, self.dial_back = transport.resolve, transport.dial_back
        self._transport = transport
        self._clock = clock
        self._rng = rng
        self._capacity = Capacity(clock, limits)
        self._site = position_of_id(peer_id) >> 32 if conditions.site is None else conditions.site
        self._links: dict[ShapedLink, None] = {}
        self.change(conditions)

    def change(self, conditions: NetworkConditions) -> None:
        """Apply new conditions, to open links too. The peer keeps its site."""
        self.conditions = conditions.for_site(self._site)
        self._capacity.set(conditions.peer_bandwidth_bps(self._site))
        for link in self._links:
            link.apply(self.conditions)

    def close(self) -> None:
        for link in list(self._links):
            link.abort()

    async def dial(self, address: str) -> str:
        try:
            peer_id = await self._transport.dial(address)
        except Unreachable:
            await self._travel(2, None)
            raise
        for link in reversed(self._links):
            if link.peer_id == peer_id and link.dialed:
                try:
                    await link.opened.wait()
                except asyncio.CancelledError:
                    if not link.opened.is_set():
                        link.abort()
                    raise
                break
        return peer_id

    async def walk(self, address: str, packet: WalkPacket) -> tuple[str, WalkReport]:
        try:
            peer_id, report = await self._transport.walk(address, replace(packet, site=self._site))
        except Unreachable:
            await self._travel(2, None)
            raise
        if report.site is None:
            await self._travel(HANDSHAKE_LEGS + 1, None, packet, report)
        return peer_id, report

    def greeting(self) -> Hello | None:
        hello = self.host.greeting()
        return hello and replace(hello, site=self._site)

    def link_opened(self, link: Link, theirs: Hello, ours: Hello) -> Receiver | None:
        shaped = ShapedLink(link, theirs, self._clock, self._rng, self._capacity, self._ended)
        self._links[shaped] = None
        shaped.apply(self.conditions)
        shaped.open(self.host, ours)
        return shaped

    def dialed_back(self, token: int) -> None:
        self.host.dialed_back(token)

    async def walk_received(self, sender: str, packet: WalkPacket) -> WalkReport:
        await self._travel(HANDSHAKE_LEGS, packet.site, packet)
        report = await self.host.walk_received(sender, replace(packet, site=None))
        await self._travel(1, packet.site, report)
        return replace(report, site=self._site)

    def _ended(self, link: ShapedLink) -> None:
        self._links.pop(link, None)

    async def _travel(self, trips: int, site: int | None, *messages: object) -> None:
        if site == self._site:
            return
        if conditions := self.conditions.between(site, self._site):
            await asyncio.sleep(trips_s(trips, conditions, self._rng, len(encode(messages))))
        while messages and self.conditions.separates(site, self._site):
            await asyncio.sleep(_LOOK_FOR_HEALING_S)
