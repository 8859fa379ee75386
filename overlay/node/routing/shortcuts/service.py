"""The shortcuts, assembled."""

from collections.abc import Callable

from overlay.node.routing.neighbors.holds import Holds
from overlay.node.routing.shortcuts.direct_links import DirectLinks
from overlay.node.routing.shortcuts.holder import Holder
from overlay.node.routing.shortcuts.nearby_core import NearbyCore
from overlay.node.routing.shortcuts.round_trips import RoundTrips
from overlay.node.routing.substrate import Substrate
from overlay.node.service import Service


class Shortcuts(Service):
    needs_ring = True

    def __init__(self, base: Substrate, holds: Holds, size: Callable[[], float]) -> None:
        runtime, table, router = base.runtime, base.table, base.router
        self.round_trips = RoundTrips(runtime, base.dials, table, base.links, base.detector, router)
        holder = Holder(base, holds, self.round_trips, size)
        self.includes = holder.is_shortcut
        self._nearby_core = NearbyCore(runtime, table, router, self.round_trips, holder)
        self.owned_arcs = DirectLinks(runtime, table, router, self.round_trips, holder).owned_arcs

    @property
    def settled(self) -> bool:
        return self.round_trips.settled and self._nearby_core.settled

    async def start(self) -> None:
        self.round_trips.start()
