"""One peer's protocol, assembled, and its life cycle. Real and simulated peers both run it."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import deepcopy
from types import MappingProxyType

from overlay.core.errors import OverlayError, Timeout
from overlay.core.messages import Goodbye
from overlay.core.partition_policy import OnPartition
from overlay.core.records import PeerRecord
from overlay.core.strategy import Params, Strategy
from overlay.core.views import Piece
from overlay.node.arguments import checked_timeout
from overlay.node.calls import Calls
from overlay.node.ports import Disk, Keyring, Transport
from overlay.node.routing.forwarding.steering import Steerer
from overlay.node.routing.host import NodeHost
from overlay.node.routing.interface import Routing
from overlay.node.routing.joining.bootstrap import JoinOptions
from overlay.node.routing.substrate import Substrate
from overlay.node.routing.topologies.declarations import ResilientTopology, Topology
from overlay.node.runtime import Runtime
from overlay.node.service import Service
from overlay.node.services.store.index import Index
from overlay.node.services.store.service import Store
from overlay.system.strategy_file import load_strategy

_MAX_CONTACTS = 48

log = logging.getLogger("overlay.node")


class Node(Calls):
    def __init__(
        self,
        runtime: Runtime,
        transport: Transport,
        keyring: Keyring,
        options: JoinOptions,
        topology: Topology | None = None,
        disk: Disk | None = None,
        on_partition: OnPartition = "continue",
    ) -> None:
        self.id, self.stats, self.on_partition = options.peer_id, runtime.stats, on_partition
        self.joined = self._is_full_member = False
        """`joined` is true once the peer has its links and its keys, until it begins to leave."""
        self.failed: list[Callable[[], object]] = []
        self._base = base = Substrate(runtime, transport, keyring, options)
        self._runtime, self._table = runtime, base.table
        self._links, self._router = base.links, base.router
        topology = topology or ResilientTopology()
        self._membership = membership = topology.build(base)
        routing, store = Routing(base, membership.ring), None
        if topology.has_store:
            store = Store(runtime, routing, disk, on_partition, options.remembered)
        super().__init__(runtime, routing, keyring, topology, store, membership.look_up)
        self._services = [membership, *membership.parts, *self._services, base.isolation]
        self.host = NodeHost(base, membership, (f for s in self._services for f in s.features))
        if (strategy := load_strategy(topology.forwarding)) is not None:
            self.host.ask_for_loads()
            self.steer_by(strategy, topology.params)
        self.hold_requests, self.release_requests = self._requests.hold, self._requests.release

        # The lower layers call upwards only through these.
        runtime.fail, base.links.greeting = self._fail, self.host.greeting
        base.router.next_hop, base.detector.own_vitals = membership.next_hop, membership.vitals
        if membership.reach is not None:
            membership.reach.joined_in_full = self._start_in_full
        if store is not None:
            base.isolation.affected = self._coordination.describe_streams

    def steer_by(self, strategy: Strategy, params: Params) -> None:
        """Let a strategy choose the hops of callers' requests from now on."""
        base, rule, metric = self._base, self._membership.next_hop, self._membership.metric
        params = MappingProxyType(deepcopy(dict(params)))
        steerer = Steerer(base.runtime, base.table, base.meter, rule, metric, strategy, params)
        base.router.steer = steerer.step
        base.meter.serve_strategy()

    @property
    def routing_error(self) -> str | None:
        """The first failure of a user's strategy or topology on this peer."""
        return self._runtime.routing_error

    @property
    def failure(self) -> OverlayError | None:
        """Why the node has stopped itself, if it has."""
        return self._admission.failure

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
        return [n.record for n in self._table.neighbors if not self._membership.is_shortcut(n)]

    @property
    def linked_ids(self) -> list[str]:
        """Those of its neighbours and its shortcuts."""
        return [neighbor.id for neighbor in self._table.neighbors]

    @property
    def shortcuts(self) -> list[PeerRecord]:
        return [n.record for n in self._table.neighbors if self._membership.is_shortcut(n)]

    @property
    def ready(self) -> bool:
        """Whether the peer has joined, is not leaving, and can serve calls.

        An outbound-only peer needs a gateway for that. A full one stays ready when it is alone,
        or a health check would end the last copy of its keys.
        """
        return self.joined and not (self._table.is_outbound_only and self._base.isolation.is_alone)

    @property
    def isolated(self) -> bool:
        """Whether it has lost touch with all its neighbours, or with all its gateways."""
        return self._base.isolation.is_isolated

    @property
    def settled(self) -> bool:
        """Whether no change to the coordinates or the links is under way."""
        return self.ready and all(service.settled for service in self._running)

    @property
    def size_estimate(self) -> float:
        return self._membership.size_estimate()

    @property
    def in_flight(self) -> int:
        """Requests that this peer has sent, relayed or is serving, and that await their reply."""
        return self._router.in_flight

    @property
    def cut_off(self) -> bool:
        """Whether the peer is waiting for a majority of some key's replicas."""
        return self.store is not None and self.store.is_cut_off

    @property
    def holdings(self) -> Index:
        """The entries that this peer holds, as an owner or a replica. Not to be changed."""
        return Index() if self.store is None else self.store.storage.index

    def contacts(self) -> list[str]:
        """Addresses to save, and to pass as `remembered` at the next start."""
        table = self._table
        by_radius = sorted(table.neighbors, key=lambda n: n.r)
        linked = [n.record.address for n in (*table.gateways, *table.ring, *by_radius)]
        entry = self._base.bootstrap
        known = [*linked, *entry.addresses, *entry.lost, *reversed(entry.sample)]
        return list(dict.fromkeys(known))[:_MAX_CONTACTS]

    def take_place(self, record: PeerRecord, size: int) -> None:
        """Begin a settled start: see `sim.settled`. The links come next."""
        self._membership.take_place(record, size)
        self.host.store_instance = self.store.record.member.instance if self.store else 0

    def assume_settled(self, views: Sequence[Piece]) -> None:
        """End a settled start, with the replicas of the keys near this peer."""
        self._membership.assume_settled()
        if self.store is not None:
            self.store.record.accept(views)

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
        self.host.store_instance = self.store.record.member.instance if self.store else 0
        self._base.detector.start()
        try:
            await self._runtime.within(timeout_s, self._membership.join(), "")
        except Timeout:
            raise self._base.bootstrap.failure(timeout_s) from None
        self.host.is_entry = self._admission.is_open = True
        for service in self._running:
            await service.start()
        if not self._table.is_outbound_only:
            await self._start_in_full()
        self.joined = True
        log.info("%s joined with %d links", self.id, len(self.neighbors))

    async def _start_in_full(self) -> None:
        self._is_full_member = True
        self._base.duplicates.note_joined(True)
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
                self.joined = self.host.is_entry = self._admission.is_open = False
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
        self.joined = self.host.is_entry = self._admission.is_open = False
        self._base.duplicates.note_joined(False)
        self._runtime.halt()
        self._admission.abandon()
        self._router.abandon()
        self._links.close_all()
        for service in self._services:
            service.halt()

    def _fail(self, error: OverlayError) -> None:
        if not self._runtime.stopped:
            if self.joined:
                log.error("%s stops: %s", self.id, error)
            self._admission.failure = error
            self.halt()
            for listener in self.failed:
                listener()
