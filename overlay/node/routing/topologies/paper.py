"""The paper's growing model, live: walk the whole network, draw, and link to all within R."""

import asyncio
from functools import partial
from math import tau

from msgspec.structs import replace

from overlay.core.forwarding import Algorithm
from overlay.core.geometry import cosh_distance
from overlay.core.messages import Pong, Vitals, WalkPacket, WalkReport
from overlay.core.placement import disc_radius, radius_at_quantile
from overlay.core.records import PeerRecord
from overlay.node.routing.forwarding.next_hop import greedy_next_hop
from overlay.node.routing.joining.exploration_walk import FULL_WALK_TIMEOUT_S
from overlay.node.routing.joining.partition_merge import PartitionMerge
from overlay.node.routing.substrate import Substrate
from overlay.node.routing.topologies.membership import Membership

_ANNOUNCE_AFTER_S = 0.05
_MAX_DIALS = 16
_MAX_DRAWS = 1000
"""A walk over a small island gives a disc too small to reach it; another walk must be tried."""


class PaperMembership(Membership):
    def __init__(self, base: Substrate, alpha: float, c: float, forwarding: Algorithm) -> None:
        runtime, table, links = base.runtime, base.table, base.links
        self._runtime, self._table, self._dials = runtime, table, base.dials
        self._bootstrap, self._explorer = base.bootstrap, base.explorer
        self._bootstrap.walk_timeout_s = FULL_WALK_TIMEOUT_S
        self._alpha, self._c = alpha, c
        self._size = 1.0
        self._arriving = False
        self._merge = PartitionMerge(
            runtime, table, links, base.bootstrap, self._ask_if_isolated, self._met
        )
        # The walk steers by degree, so neighbours hear of each change.
        self._announcement = runtime.alarm(self._announce)
        links.linked.append(lambda _: self._announcement.set(_ANNOUNCE_AFTER_S))
        links.unlinked.append(lambda *_: self._announcement.set(_ANNOUNCE_AFTER_S))
        self.next_hop = partial(greedy_next_hop, table, forwarding)

    @property
    def settled(self) -> bool:
        return not self._arriving and not self._announcement.is_set

    def vitals(self) -> Vitals:
        return Vitals(len(self._table), 0.0, self._size)

    async def walk_received(self, sender: str, packet: WalkPacket) -> WalkReport:
        if self._arriving and not self._table.neighbors:
            return WalkReport("starting")
        return await self._explorer.explore(packet)

    async def join(self) -> None:
        while not self._table.neighbors:
            report = await self._bootstrap.enter()
            await self._arrive(report.records if report else [])
            if report is None:
                break
            if not self._table.neighbors:
                self._bootstrap.note_unreachable(report.records)
                await self._runtime.sleep(self._runtime.jitter(0.2))
        self._merge.start(lambda: self._size)

    def _ask_if_isolated(self) -> WalkPacket | None:
        return None if self._table.neighbors else WalkPacket()

    def _met(self, report: WalkReport) -> None:
        if not self._table.neighbors and not self._arriving:
            self._runtime.stats.moves["rejoined"] += 1
            self._arriving = True
            self._runtime.spawn(self._arrive(report.records))

    async def _arrive(self, found: list[PeerRecord]) -> None:
        self._arriving = True
        try:
            within = self._draw([record for record in found if record.id != self._table.id])
            for start in range(0, len(within), _MAX_DIALS):
                dials = (self._dials.start(r.address) for r in within[start : start + _MAX_DIALS])
                await asyncio.gather(*dials, return_exceptions=True)
        finally:
            self._arriving = False

    def _draw(self, found: list[PeerRecord]) -> list[PeerRecord]:
        """Take coordinates, drawing again while nobody is within R. Returns those who are."""
        rng, alpha = self._runtime.rng, self._alpha
        self._size = len(found) + 1.0
        disc = disc_radius(self._size, alpha, self._c)
        reach = cosh_distance(0, 0, disc, 0)
        for _ in range(_MAX_DRAWS):
            r, theta = radius_at_quantile(rng.random(), alpha, disc), rng.random() * tau
            within = [p for p in found if cosh_distance(r, theta, p.r, p.theta) <= reach]
            if within or not found:
                break
        self._table.move_self(replace(self._table.own.record, r=r, theta=theta, disc_radius=disc))
        return within

    def _announce(self) -> None:
        news = Pong(self.vitals())
        for neighbor in self._table.neighbors:
            neighbor.link.send(news)
