"""The paper's growing model, live: walk the whole network, draw, and link to all within R."""

import asyncio
from math import tau

from msgspec.structs import replace

from overlay.core.geometry import cosh_distance
from overlay.core.limits import Limits
from overlay.core.messages import Pong, Vitals, WalkPacket, WalkReport
from overlay.core.placement import disc_radius, radius_at_quantile
from overlay.core.records import PeerRecord
from overlay.core.topology import PaperTopology
from overlay.node.ports import Transport
from overlay.node.routing.forwarding.next_hop import GreedyNextHop
from overlay.node.routing.forwarding.router import MessageRouter
from overlay.node.routing.neighbors.failure_detector import FailureDetector
from overlay.node.routing.neighbors.link_manager import LinkManager
from overlay.node.routing.neighbors.table import Table
from overlay.node.routing.topologies.bootstrap import Bootstrap
from overlay.node.routing.topologies.exploration_walk import Explorer
from overlay.node.routing.topologies.partition_merge import PartitionMerge
from overlay.node.runtime import Runtime
from overlay.node.stats import Stats

_ANNOUNCE_AFTER_S = 0.05
_MAX_DIALS = 16
_MAX_DRAWS = 1000
"""A walk over a small island gives a disc too small to reach it; another walk must be tried."""


class PaperMembership:
    def __init__(
        self,
        runtime: Runtime,
        transport: Transport,
        limits: Limits,
        stats: Stats,
        table: Table,
        links: LinkManager,
        detector: FailureDetector,
        router: MessageRouter,
        bootstrap: Bootstrap,
        topology: PaperTopology,
    ) -> None:
        self._runtime = runtime
        self._transport = transport
        self._stats = stats
        self._detector = detector
        self._bootstrap = bootstrap
        self._table = table
        self._topology = topology
        self._size = 1.0
        self._arriving = False
        self._explorer = Explorer(runtime, transport, limits, table, detector, router)
        self._merge = PartitionMerge(
            runtime, table, links, bootstrap, self._ask_if_isolated, self._met
        )
        # The walk steers by degree, so neighbours hear of each change.
        self._announcement = runtime.alarm(self._announce)
        links.linked.append(lambda _: self._announcement.set(_ANNOUNCE_AFTER_S))
        links.unlinked.append(lambda *_: self._announcement.set(_ANNOUNCE_AFTER_S))
        router.next_hop = GreedyNextHop(table, topology.forwarding)

    @property
    def settled(self) -> bool:
        return not self._arriving and not self._announcement.is_set

    def vitals(self) -> Vitals:
        return Vitals(len(self._table), 0.0, self._size)

    def accepts(self, record: PeerRecord) -> bool:
        return True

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
            self._stats.moves["rejoined"] += 1
            self._arriving = True
            self._runtime.spawn(self._arrive(report.records))

    async def _arrive(self, found: list[PeerRecord]) -> None:
        self._arriving = True
        try:
            within = self._draw([record for record in found if record.id != self._table.id])
            for start in range(0, len(within), _MAX_DIALS):
                dials = (self._dial(r.address) for r in within[start : start + _MAX_DIALS])
                await asyncio.gather(*dials, return_exceptions=True)
        finally:
            self._arriving = False

    async def _dial(self, address: str) -> None:
        dialing = self._transport.dial(address)
        await self._runtime.within(self._detector.dial_timeout_s, dialing, address)

    def _draw(self, found: list[PeerRecord]) -> list[PeerRecord]:
        """Take coordinates, drawing again while nobody is within R. Returns those who are."""
        rng, alpha = self._runtime.rng, self._topology.alpha
        self._size = len(found) + 1.0
        disc = disc_radius(self._size, alpha, self._topology.c)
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
