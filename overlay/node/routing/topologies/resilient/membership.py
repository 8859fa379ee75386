"""Joining a resilient network, and wiring up the parts that keep a peer in it."""

from bisect import bisect_left

from overlay.core.errors import OverlayError
from overlay.core.messages import RELAY, SURVEY_REPLY, Vitals, WalkPacket, WalkReport, encode
from overlay.core.radius import is_outdated
from overlay.core.records import PeerRecord
from overlay.core.ring import position_of_id, theta_of
from overlay.node.routing.joining.contact_sample import ContactSample
from overlay.node.routing.joining.exploration_walk import CLIMB_TIMEOUT_S
from overlay.node.routing.joining.partition_merge import PartitionMerge
from overlay.node.routing.neighbors.circuits import Circuits
from overlay.node.routing.neighbors.detours import Detours
from overlay.node.routing.neighbors.missing_peers import MissingPeers
from overlay.node.routing.neighbors.table import Neighbor
from overlay.node.routing.reach.service import Reach
from overlay.node.routing.shortcuts.service import Shortcuts
from overlay.node.routing.substrate import Substrate
from overlay.node.routing.topologies.membership import Membership, Ring
from overlay.node.routing.topologies.resilient.core_size import CoreSize
from overlay.node.routing.topologies.resilient.link_upkeep import LinkUpkeep, is_lawful
from overlay.node.routing.topologies.resilient.next_hop import GpgfThenRing
from overlay.node.routing.topologies.resilient.radius_control import RadiusControl
from overlay.node.routing.topologies.resilient.size_estimate import SizeEstimate
from overlay.node.runtime import Signal

_ADMISSION_WINDOW_S = 0.2
_JOIN_POLL_S = 0.1


class ResilientMembership(Membership):
    features = (RELAY,)

    def __init__(self, base: Substrate) -> None:
        runtime, table, links = base.runtime, base.table, base.links
        detector, router, bootstrap = base.detector, base.router, base.bootstrap
        self._runtime, self._table, self._detector, self._router = runtime, table, detector, router
        self._bootstrap, self._explorer = bootstrap, base.explorer
        circuits = Circuits(runtime, table, links, detector, base.keyring, self.accepts)
        self._detours = detours = Detours(runtime, base.dials, table, links, detector, circuits)
        missing = MissingPeers(runtime, base.dials, table, links, detector, detours)
        self._upkeep = upkeep = LinkUpkeep(runtime, table, links, detector, missing, circuits.holds)
        upkeep.reconciled += router.retry_waiting, detector.note_activity
        detours.concluded = upkeep.review_candidates
        self._estimate = estimate = SizeEstimate(runtime, table, links, detector, router, upkeep)
        self._radius = RadiusControl(runtime, table, detector, router, upkeep, estimate)
        self._core_size = CoreSize(runtime, table, detector, router, upkeep, estimate)
        self._merge = PartitionMerge(
            runtime, table, links, bootstrap, lambda: WalkPacket(explore=False), self._met
        )
        self._starts_settled = False
        self._admitted_at: list[float] = []
        self.reach: Reach = Reach(base, self._join_in_full)
        self._shortcuts = shortcuts = Shortcuts(base, circuits.holds, self.size_estimate)
        sample = ContactSample(
            runtime, table, links, detector, router, bootstrap, self.size_estimate
        )
        self.parts = self.reach, shortcuts, sample
        self.ring = Ring(upkeep.ring_is_ready, upkeep.is_sure_owner, missing)
        self.next_hop = GpgfThenRing(table, upkeep.is_sure_owner, shortcuts).step

    def vitals(self) -> Vitals:
        return self._estimate.vitals()

    def accepts(self, record: PeerRecord) -> bool:
        return is_lawful(record)

    def is_shortcut(self, neighbor: Neighbor) -> bool:
        return self._shortcuts.includes(neighbor)

    @property
    def settled(self) -> bool:
        parts = self._upkeep, self._radius, self._core_size
        return self._table.is_outbound_only or all(part.settled for part in parts)

    async def join(self) -> None:
        await self.reach.join()

    def take_place(self, record: PeerRecord, size: int) -> None:
        self._table.move_self(record)
        self._estimate.adopt(size)
        self._starts_settled = True

    def assume_settled(self) -> None:
        self._upkeep.assume_right_links()
        self._detector.spread_heartbeats()

    def size_estimate(self) -> float:
        if self._table.is_outbound_only and (gateways := self._table.gateways):
            return gateways[0].heartbeat.vitals.size
        return super().size_estimate()

    async def _join_in_full(self) -> None:
        runtime = self._runtime
        while not self._starts_settled:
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
        self._upkeep.start()
        self._merge.start(lambda: self._estimate.size)
        self._detector.ticked += self._radius.tick, self._core_size.tick

    async def _until_linked(self) -> None:
        progress = Signal(self._runtime)
        self._upkeep.reconciled.append(progress.notify)
        try:
            while not self._upkeep.has_links:
                await progress.wait(_JOIN_POLL_S)
                self._upkeep.chase_answers()
        finally:
            self._upkeep.reconciled.remove(progress.notify)

    def _met(self, report: WalkReport) -> None:
        """Link to those whom another peer has named as near this one in its network."""
        strangers = any(r.id not in self._table and r.id != self._table.id for r in report.records)
        grown = report.size > self._estimate.size and is_outdated(
            self._table.own.record, report.size
        )
        if strangers and grown:
            # With the radius of a small network, we would have to link to most of a large one.
            self._radius.place(report.size, report.records, "resized")
        else:
            self._upkeep.consider(report.records)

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
        del admitted[: bisect_left(admitted, now - _ADMISSION_WINDOW_S - self._detector.slack_s)]
        if len(admitted) >= max(8, self._estimate.size / 3):
            return False
        admitted.append(now)
        return True
