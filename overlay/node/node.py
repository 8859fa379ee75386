"""One peer's protocol, assembled. The real peer and the simulator both run this class."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from random import Random

from msgspec.structs import replace

from overlay.core.errors import OverlayError, Timeout
from overlay.core.limits import Limits
from overlay.core.messages import (
    DUPLICATE_IDS,
    RELAY,
    DuplicateId,
    Forward,
    Goodbye,
    Hello,
    Run,
    Vitals,
    WalkPacket,
    WalkReport,
    encode,
)
from overlay.core.partition_policy import OnPartition
from overlay.core.records import PeerRecord, Route
from overlay.core.ring import position_of_id, theta_of
from overlay.core.topology import MapTopology, PaperTopology, ResilientTopology, Topology
from overlay.node.arguments import (
    checked_timeout,
)
from overlay.node.calls import Calls
from overlay.node.ports import Clock, Disk, Keyring, Link, Receiver, Transport
from overlay.node.routing.forwarding.admission import Admission
from overlay.node.routing.forwarding.router import MessageRouter
from overlay.node.routing.neighbors.circuits import Circuits
from overlay.node.routing.neighbors.failure_detector import FailureDetector
from overlay.node.routing.neighbors.link_manager import LinkManager
from overlay.node.routing.neighbors.table import Table
from overlay.node.routing.reach.service import Reach
from overlay.node.routing.shortcuts.service import Shortcuts
from overlay.node.routing.topologies.bootstrap import Bootstrap
from overlay.node.routing.topologies.contact_sample import ContactSample
from overlay.node.routing.topologies.dial_back import DialBack
from overlay.node.routing.topologies.duplicate_ids import DuplicateCheck
from overlay.node.routing.topologies.exploration_walk import FULL_WALK_TIMEOUT_S
from overlay.node.routing.topologies.interface import Membership
from overlay.node.routing.topologies.isolation import Isolation
from overlay.node.routing.topologies.map_topology import MapMembership
from overlay.node.routing.topologies.paper_topology import PaperMembership
from overlay.node.routing.topologies.resilient.join import WALK_TIMEOUT_S, ResilientMembership
from overlay.node.runtime import Runtime
from overlay.node.service import Service
from overlay.node.services.coordination import Coordination
from overlay.node.services.privacy.service import Privacy
from overlay.node.services.requests.service import Requests
from overlay.node.services.signed.service import SignedValues
from overlay.node.services.store.index import Index
from overlay.node.services.store.service import Store
from overlay.node.stats import Stats
from overlay.node.wall_clock import WallClock

_MAX_CONTACTS = 48

log = logging.getLogger("overlay.node")


class Node(Calls):
    def __init__(
        self,
        peer_id: str,
        address: str,
        transport: Transport,
        clock: Clock,
        rng: Random,
        keyring: Keyring,
        *,
        topology: Topology | None = None,
        limits: Limits | None = None,
        bootstrap: Sequence[str] = (),
        remembered: Sequence[str] = (),
        disk: Disk | None = None,
        wall_time: Callable[[], float] | None = None,
        incarnation: int | None = None,
        vouches_for_address: bool = True,
        on_partition: OnPartition = "continue",
    ) -> None:
        """`wall_time` reads the seconds since the epoch; without it, `clock` stands in.
        `incarnation` must differ between two runs of one identity, so give it when they may share
        a seed. With `NO_ADDRESS` the peer is outbound-only; `DialBack` says how another is checked.
        """
        self.id = peer_id
        self.topology = topology = topology or ResilientTopology()
        self.limits = limits = limits or Limits()
        self.on_partition = on_partition
        self.stats = stats = Stats()
        self.joined = False
        """True once the peer has its links and its keys, and until it begins to leave."""
        self.failed: list[Callable[[], object]] = []
        self._incarnation = rng.getrandbits(60) if incarnation is None else incarnation
        self._walks = 0

        self._runtime = runtime = Runtime(clock, rng)
        self._started_at = runtime.now()
        wall_clock = WallClock(wall_time or clock.time, clock.time)
        unplaced = PeerRecord(peer_id, address, 0.0, theta_of(position_of_id(peer_id)), 0.0)
        self._table = table = Table(unplaced)
        self._links = links = LinkManager(runtime, table, limits)
        self._detector = detector = FailureDetector(
            runtime, table, links, stats, wall_clock, self._vitals
        )
        self._router = router = MessageRouter(
            runtime, table, links, detector, limits, stats, self._incarnation
        )
        walk_s = FULL_WALK_TIMEOUT_S if isinstance(topology, PaperTopology) else WALK_TIMEOUT_S
        run = Run(True, int(wall_clock.now() * 1000), self._incarnation)
        self._duplicates = duplicates = DuplicateCheck(runtime, transport, peer_id, run, self._fail)
        links.on(DuplicateId, lambda _, frame: duplicates.suspect(frame.address))
        checked = address if isinstance(topology, ResilientTopology) else None
        self._dial_back = dial_back = DialBack(
            runtime, transport, limits, detector, checked, self._incarnation, vouches_for_address
        )
        entry = Bootstrap(
            runtime, transport, duplicates, dial_back, peer_id, bootstrap, remembered, walk_s
        )
        self._bootstrap = entry
        self._membership: Membership
        self._reach: Reach | None = None
        self._admission = Admission(runtime, limits)
        shortcuts = sample = None
        if isinstance(topology, PaperTopology):
            self._membership = PaperMembership(
                runtime, transport, limits, stats, table, links, detector, router, entry, topology
            )
        elif isinstance(topology, MapTopology):
            self._membership = MapMembership(
                runtime, transport, table, links, detector, router, entry, topology
            )
        else:
            circuits = Circuits(runtime, limits, table, links, detector, keyring, self.greeting)
            self._membership = ring = ResilientMembership(
                runtime, transport, limits, stats, table, links, detector, router, entry, circuits
            )
            self._reach = Reach(
                runtime, transport, limits, table, links, detector, router, entry, ring, self._fail
            )
            release, size = ring.upkeep.release_if_unneeded, lambda: self.size_estimate
            shortcuts = Shortcuts(
                runtime, transport, limits, table, links, detector, router, release, size
            )
            sample = ContactSample(runtime, table, links, detector, router, entry, size)
            self._store = Store(
                runtime,
                limits,
                stats,
                wall_clock,
                table,
                links,
                detector,
                router,
                disk,
                ring.missing,
                ring.upkeep.ring_is_ready,
                on_partition=on_partition,
                incarnation=self._incarnation,
                remembered=remembered,
            )
            self._coordination = Coordination(
                *(runtime, limits, stats, table, links, detector, router),
                *(self._admission, self._store.keys, ring.upkeep.is_sure_owner),
                *(self._usable, self._incarnation),
            )
            self._signed = SignedValues(
                runtime, wall_clock, self._store.keys, keyring, stats, peer_id
            )
        self._is_shortcut = shortcuts.includes if shortcuts else lambda neighbor: False
        self._requests = Requests(runtime, limits, router, peer_id)
        by_id = isinstance(topology, ResilientTopology)
        self.privacy = Privacy(
            runtime, limits, table, router, keyring, self._requests, self._incarnation, by_id
        )
        coordinating = self._coordination.services if self._coordination else []
        services = self._reach, self._requests, self.privacy, shortcuts, *coordinating, self._store
        self._isolation = Isolation(table, links, detector, entry, stats, self._describe_streams)
        self._services: list[Service] = [s for s in (*services, sample, self._isolation) if s]
        self._is_full_member = False
        self._features = (DUPLICATE_IDS, *(f for each in self._services for f in each.features))
        self._features += (RELAY,) if by_id else ()
        self.hold_requests, self.release_requests = self._requests.hold, self._requests.release
        router.serve("lookup", self._looked_up)

    @property
    def record(self) -> PeerRecord:
        return self._table.own.record

    @property
    def outbound_only(self) -> bool:
        return self._table.is_outbound_only or not self.record.listens

    @property
    def outbound_peers(self) -> list[str]:
        """Those that this peer is a gateway for."""
        return [n.id for n in self._table.access.values() if not n.link.dialed]

    @property
    def neighbors(self) -> list[PeerRecord]:
        if self._table.is_outbound_only:
            return [n.record for n in self._table.gateways]
        return [n.record for n in self._table.neighbors if not self._is_shortcut(n)]

    @property
    def shortcuts(self) -> list[PeerRecord]:
        return [n.record for n in self._table.neighbors if self._is_shortcut(n)]

    @property
    def ready(self) -> bool:
        """Whether the peer has joined, is not leaving, and can serve calls.

        An outbound-only peer needs a gateway for that. A full one stays ready when it is alone,
        or a health check would end the last copy of its keys.
        """
        return self.joined and not (self._table.is_outbound_only and self._isolation.is_alone)

    @property
    def isolated(self) -> bool:
        """Whether it has lost touch with all its neighbours, or with all its gateways."""
        return self._isolation.is_isolated

    @property
    def settled(self) -> bool:
        """Whether no change to the coordinates or the links is under way."""
        is_placed = self._table.is_outbound_only or self._membership.settled
        return self.ready and is_placed and all(service.settled for service in self._running)

    @property
    def size_estimate(self) -> float:
        if self._table.is_outbound_only and (gateways := self._table.gateways):
            return gateways[0].vitals.size
        return self._membership.vitals().size

    @property
    def in_flight(self) -> int:
        """Requests that this peer has sent, relayed or is serving, and that await their reply."""
        return self._router.in_flight

    @property
    def cut_off(self) -> bool:
        """Whether the peer is waiting for a majority of some key's replicas."""
        ring, store = self._membership, self._store
        if store is None or not isinstance(ring, ResilientMembership):
            return False
        return ring.missing.is_cut_off or store.lacks_a_majority

    @property
    def holdings(self) -> Index:
        """The entries that this peer holds, as an owner or a replica. Not to be changed."""
        return Index() if self._store is None else self._store.storage.index

    def contacts(self) -> list[str]:
        """Addresses to save, and to pass as `remembered` at the next start."""
        table = self._table
        by_radius = sorted(table.neighbors, key=lambda n: n.r)
        linked = [n.record.address for n in (*table.gateways, *table.ring, *by_radius)]
        entry = self._bootstrap
        known = [*linked, *entry.addresses, *entry.lost, *reversed(entry.sample)]
        return list(dict.fromkeys(known))[:_MAX_CONTACTS]

    async def join(self, timeout_s: float) -> None:
        """Link to the network within the time given, then fetch the keys, however long that takes.

        Raises `JoinFailed`, or `Refused` if the bootstrap peers turn this one away or its id is in
        use.
        """
        try:
            await self._runtime.spawn(self._join(checked_timeout(timeout_s)))
        except asyncio.CancelledError:
            if self.failure is None:
                raise
            raise self.failure from None

    async def _join(self, timeout_s: float) -> None:
        for service in self._services:
            await service.load()
        self._detector.start()
        joining = self._reach.join(self._start_in_full) if self._reach else self._membership.join()
        try:
            await self._runtime.within(timeout_s, joining, "")
        except Timeout:
            raise self._bootstrap.failure(timeout_s) from None
        self._linked = True
        for service in self._running:
            await service.start()
        if not self._table.is_outbound_only:
            await self._start_in_full()
        self.joined = True
        log.info("%s joined with %d links", self.id, len(self.neighbors))

    async def _start_in_full(self) -> None:
        self._is_full_member = True
        self._duplicates.note_joined(True)
        for service in self._services:
            if service.needs_ring:
                await service.start()

    @property
    def _running(self) -> list[Service]:
        return [each for each in self._services if self._is_full_member or not each.needs_ring]

    async def leave(self) -> None:
        """Give running handlers a moment, hand over the keys, tell the neighbours, and stop."""
        try:
            if self.joined:
                self.joined = self._linked = False
                for service in self._running:
                    with suppress(OverlayError):
                        await self._runtime.within(service.leave_timeout_s, service.leave(), "")
        finally:
            table = self._table
            # Indirect links first, while their relays still listen.
            for neighbor in sorted(table.neighbors, key=lambda n: n.via is None):
                neighbor.link.send(
                    Goodbye(table.around(neighbor.id) if neighbor in table.ring else [])
                )
            self.halt()
        await self._runtime.stop()

    def halt(self) -> None:
        """Stop at once and tell nobody, as a crash would."""
        self.joined = self._linked = False
        self._duplicates.note_joined(False)
        self._runtime.halt()
        self._admission.abandon()
        self._router.abandon()
        self._links.close_all()
        for service in self._services:
            service.halt()

    def _describe_streams(self) -> str:
        counts = self._coordination.open_streams if self._coordination else {}
        return ", ".join(f"{kind} ({count})" for kind, count in counts.items() if count)

    def _vitals(self) -> Vitals:
        uptime_ms = 1 + int(1000 * (self._runtime.now() - self._started_at))
        return replace(self._membership.vitals(), uptime_ms=uptime_ms)

    def _fail(self, error: OverlayError) -> None:
        if not self._runtime.stopped:
            if self.joined:
                log.error("%s stops: %s", self.id, error)
            self.failure = error
            self.halt()
            for listener in self.failed:
                listener()

    def _looked_up(self, request: Forward) -> bytes:
        return encode(Route(self.record, request.trace or ()))

    # What follows is the `Host` that the transport sees.

    def greeting(self) -> Hello | None:
        table, record, reach = self._table, self.record, self._reach
        if not (table.placed or table.is_outbound_only) or self._runtime.stopped:
            return None
        return Hello(
            record if table.placed else replace(record, r=0.0, disc_radius=0.0),
            *(self._vitals(), self._incarnation, self._features),
            *(self.limits.max_payload_bytes, self.limits.max_key_bytes),
            is_outbound_only=not table.placed,
            takes_outbound=self._linked and reach is not None and reach.has_room,
            store_instance=self._store.record.member.instance if self._store else 0,
        )

    def link_opened(self, link: Link, theirs: Hello, ours: Hello) -> Receiver | None:
        if self._runtime.stopped or theirs.record.id == self.id:
            return None
        if theirs.is_outbound_only or ours.is_outbound_only:
            return self._reach.link_opened(link, theirs, ours) if self._reach else None
        if not (self._table.placed and self._membership.accepts(theirs.record)):
            return None
        return self._links.attach(link, theirs, ours)

    def dialed_back(self, token: int) -> None:
        self._dial_back.arrived(token)

    async def walk_received(self, sender: str, packet: WalkPacket) -> WalkReport:
        table = self._table
        is_entry = self._linked and not table.is_outbound_only
        if not (is_entry or (packet.visited and table.placed)) or sender == self.id:
            self._bootstrap.was_asked |= sender != self.id
            run = self._duplicates.run if sender == self.id else None
            return WalkReport("busy" if table.neighbors or table.access else "starting", run=run)
        if self._walks >= self.limits.max_walks or (packet.address and self._dial_back.is_busy):
            return WalkReport("busy")
        self._walks += 1
        try:
            report = await self._membership.walk_received(sender, packet)
            return replace(
                report, dials_back=report.state == "done" and self._dial_back.serve(packet)
            )
        except OverlayError:
            return WalkReport("busy")
        finally:
            self._walks -= 1
