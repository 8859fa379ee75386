"""The shortcuts, assembled."""

from collections.abc import Callable

from overlay.core.limits import Limits
from overlay.node.ports import Transport
from overlay.node.routing.forwarding.router import MessageRouter
from overlay.node.routing.neighbors.failure_detector import FailureDetector
from overlay.node.routing.neighbors.link_manager import LinkManager
from overlay.node.routing.neighbors.table import Neighbor, Table
from overlay.node.routing.shortcuts.direct_links import DirectLinks
from overlay.node.routing.shortcuts.holder import Holder
from overlay.node.routing.shortcuts.nearby_core import NearbyCore
from overlay.node.routing.shortcuts.round_trips import RoundTrips
from overlay.node.runtime import Runtime
from overlay.node.service import Service


class Shortcuts(Service):
    needs_ring = True

    def __init__(
        self,
        runtime: Runtime,
        transport: Transport,
        limits: Limits,
        table: Table,
        links: LinkManager,
        detector: FailureDetector,
        router: MessageRouter,
        release_if_unneeded: Callable[[Neighbor], None],
        size: Callable[[], float],
    ) -> None:
        self._round_trips = RoundTrips(runtime, table, links, detector, router)
        holder = Holder(
            runtime,
            transport,
            limits,
            table,
            links,
            detector,
            router,
            release_if_unneeded,
            size,
            lambda: self._round_trips.is_wide,
        )
        self.includes = holder.is_shortcut
        self._nearby_core = NearbyCore(runtime, table, router, self._round_trips, holder)
        DirectLinks(runtime, table, router, holder)

    @property
    def settled(self) -> bool:
        return self._round_trips.settled and self._nearby_core.settled

    async def start(self) -> None:
        self._round_trips.start()
