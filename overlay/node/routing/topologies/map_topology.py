"""One node of a given map: fixed coordinates, and a link to each of its bootstrap addresses."""

import asyncio

from msgspec.structs import replace

from overlay.core.errors import OverlayError, Refused
from overlay.core.messages import Vitals, WalkPacket, WalkReport
from overlay.core.records import PeerRecord
from overlay.core.topology import MapTopology
from overlay.node.ports import Transport
from overlay.node.routing.forwarding.next_hop import GreedyNextHop
from overlay.node.routing.forwarding.router import MessageRouter
from overlay.node.routing.neighbors.failure_detector import FailureDetector
from overlay.node.routing.neighbors.link_manager import CloseReason, LinkManager
from overlay.node.routing.neighbors.table import Neighbor, Table
from overlay.node.routing.topologies.bootstrap import Bootstrap
from overlay.node.runtime import Runtime

_MAX_PAUSE_S = 10.0


class MapMembership:
    def __init__(
        self,
        runtime: Runtime,
        transport: Transport,
        table: Table,
        links: LinkManager,
        detector: FailureDetector,
        router: MessageRouter,
        bootstrap: Bootstrap,
        topology: MapTopology,
    ) -> None:
        self._runtime = runtime
        self._transport = transport
        self._table = table
        self._detector = detector
        self._bootstrap = bootstrap
        self._topology = topology
        self._address_of: dict[str, str] = {}
        """The peers that this one dialled, and so must dial again."""
        links.unlinked.append(self._unlinked)
        router.next_hop = GreedyNextHop(table, topology.forwarding)

    @property
    def settled(self) -> bool:
        return True

    def vitals(self) -> Vitals:
        return Vitals(len(self._table), 0.0, len(self._table) + 1.0)

    def accepts(self, record: PeerRecord) -> bool:
        return True

    async def walk_received(self, sender: str, packet: WalkPacket) -> WalkReport:
        return WalkReport("busy")

    async def join(self) -> None:
        table, where = self._table, self._topology
        table.move_self(
            replace(table.own.record, r=where.r, theta=where.theta, disc_radius=where.r)
        )
        spawn = self._runtime.spawn
        await asyncio.gather(*(spawn(self._link(name)) for name in self._bootstrap.addresses))

    def _unlinked(self, neighbor: Neighbor, why: CloseReason) -> None:
        if why != "replaced" and neighbor.id in self._address_of:
            self._runtime.spawn(self._link(self._address_of.pop(neighbor.id), pause_s=0.2))

    async def _link(self, address: str, pause_s: float = 0.0) -> None:
        runtime = self._runtime
        while True:
            await runtime.sleep(runtime.jitter(pause_s))
            try:
                dialing = self._transport.dial(address)
                peer_id = await runtime.within(self._detector.dial_timeout_s, dialing, address)
            except Refused:
                raise
            except OverlayError:
                pass
            else:
                if peer_id in self._table:
                    self._address_of[peer_id] = address
                    return
            pause_s = min(_MAX_PAUSE_S, 2 * pause_s + 0.1)
