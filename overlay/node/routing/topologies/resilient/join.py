"""Joining a resilient network, and wiring up the parts that keep a peer in it."""

import asyncio
from collections import deque

from overlay.core.errors import OverlayError
from overlay.core.limits import Limits
from overlay.core.messages import SURVEY_REPLY, WalkPacket, WalkReport, encode
from overlay.core.radius import is_outdated
from overlay.core.records import PeerRecord
from overlay.core.ring import position_of_id, theta_of
from overlay.node.ports import Transport
from overlay.node.routing.forwarding.next_hop import RingNextHop
from overlay.node.routing.forwarding.router import MessageRouter
from overlay.node.routing.neighbors.circuits import Circuits
from overlay.node.routing.neighbors.detours import Detours
from overlay.node.routing.neighbors.dials import Dials
from overlay.node.routing.neighbors.failure_detector import FailureDetector
from overlay.node.routing.neighbors.link_manager import LinkManager
from overlay.node.routing.neighbors.table import Table
from overlay.node.routing.topologies.bootstrap import Bootstrap
from overlay.node.routing.topologies.exploration_walk import CLIMB_TIMEOUT_S, Explorer
from overlay.node.routing.topologies.partition_merge import PartitionMerge
from overlay.node.routing.topologies.resilient.core_size import CoreSize
from overlay.node.routing.topologies.resilient.link_upkeep import LinkUpkeep, is_lawful
from overlay.node.routing.topologies.resilient.missing_peers import MissingPeers
from overlay.node.routing.topologies.resilient.radius_control import RadiusControl
from overlay.node.routing.topologies.resilient.size_estimate import SizeEstimate
from overlay.node.runtime import Runtime
from overlay.node.stats import Stats

WALK_TIMEOUT_S = 2 * CLIMB_TIMEOUT_S + 1

_ADMISSION_WINDOW_S = 0.2
_JOIN_POLL_S = 0.1


class ResilientMembership:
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
        circuits: Circuits,
    ) -> None:
        self._runtime = runtime
        self._detector = detector
        self._router = router
        self._bootstrap = bootstrap
        self._table = table
        dials = Dials(runtime, transport, table)
        self._detours = detours = Detours(runtime, dials, table, links, detector, circuits)
        self.missing = MissingPeers(runtime, dials, table, links, detector, detours)
        self.upkeep = LinkUpkeep(
            runtime, limits, table, links, detector, router, self.missing, circuits
        )
        detours.concluded = self.upkeep.review_candidates
        self._estimate = SizeEstimate(runtime, table, links, detector, router, self.upkeep)
        self._radius = RadiusControl(
            runtime, stats, table, detector, router, self.upkeep, self._estimate
        )
        self._core_size = CoreSize(runtime, table, detector, router, self.upkeep, self._estimate)
        self._merge = PartitionMerge(
            runtime, table, links, bootstrap, lambda: WalkPacket(explore=False), self._met
        )
        self._explorer = Explorer(runtime, transport, limits, table, detector, router)
        self._admitted_at: deque[float] = deque()
        self.vitals = self._estimate.vitals
        self.accepts = circuits.accepts = is_lawful
        router.next_hop = RingNextHop(table, self.upkeep.is_sure_owner)

    @property
    def settled(self) -> bool:
        return self.upkeep.settled and self._radius.settled and self._core_size.settled

    async def join(self) -> None:
        runtime = self._runtime
        while True:
            report = await self._bootstrap.enter()
            if report is None:
                self._radius.place(1, [])
                break
            self._radius.place(report.size + 1, report.records)
            with self._detours.entering_through(self._bootstrap.seen):
                await self._until_linked()
            if self._table.neighbors:
                break
            self._bootstrap.note_unreachable(report.records)
            await runtime.sleep(runtime.jitter(_JOIN_POLL_S))
        self.upkeep.start()
        self._merge.start(lambda: self._estimate.size)
        self._detector.ticked += self._radius.tick, self._core_size.tick

    async def _until_linked(self) -> None:
        progress = asyncio.Event()
        self.upkeep.reconciled.append(progress.set)
        try:
            while not self.upkeep.has_links:
                timer = self._runtime.clock.call_later(_JOIN_POLL_S, progress.set)
                try:
                    await progress.wait()
                finally:
                    timer.cancel()
                progress.clear()
                self.upkeep.chase_answers()
        finally:
            self.upkeep.reconciled.remove(progress.set)

    def _met(self, report: WalkReport) -> None:
        """Another peer has said who is near us in its network."""
        strangers = any(r.id not in self._table and r.id != self._table.id for r in report.records)
        grown = report.size > self._estimate.size and is_outdated(
            self._table.own.record, report.size
        )
        if strangers and grown:
            # With the radius of a small network, we would have to link to most of a large one.
            self._radius.place(report.size, report.records, "resized")
        else:
            self.upkeep.consider(report.records)

    async def walk_received(self, sender: str, packet: WalkPacket) -> WalkReport:
        if packet.visited:
            return await self._explorer.climb(packet, self._estimate.size)
        if packet.explore and not self._admit():
            return WalkReport("busy")
        position = position_of_id(sender)
        newcomer = PeerRecord(sender, self._table.own.record.address, 0.0, theta_of(position), 0.0)
        climb = WalkReport("done")
        if packet.explore:
            climb = await self._explorer.climb(WalkPacket(), self._estimate.size)
        if climb.state != "done":
            return WalkReport("busy")
        try:
            call = self._router.call(position, "survey", encode(newcomer), CLIMB_TIMEOUT_S)
            survey = SURVEY_REPLY.decode(await call)
        except OverlayError:
            return WalkReport("busy")
        records = list(dict.fromkeys(survey.records + climb.records))
        return WalkReport(
            "done", climb.size if packet.explore else survey.size, records, climb.visited
        )

    def _admit(self) -> bool:
        """Let the swarm grow in steps. A crowd that all saw it tiny would all join its core."""
        now, admitted = self._runtime.now(), self._admitted_at
        while admitted and admitted[0] < now - _ADMISSION_WINDOW_S - self._detector.slack_s:
            admitted.popleft()
        if len(admitted) >= max(8, self._estimate.size / 3):
            return False
        admitted.append(now)
        return True
