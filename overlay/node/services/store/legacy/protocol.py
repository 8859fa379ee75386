"""The old protocol, assembled, and how positions pass between it and the views.

A peer has either the history of a position or a view of it. When an owner that keeps no views
compares its keys with this peer's, the views there become history. When a coordinator installs a
view, the history goes. Until then it lets an election do without a quorum, so `reviews` keeps
offering it to the owner.
"""

from collections.abc import Callable
from contextlib import suppress

from overlay.core.arcs import WHOLE, Arcs, difference, includes, intersection, owned_by, union
from overlay.core.entries import DIGEST, Entry
from overlay.core.errors import OverlayError, Unavailable
from overlay.core.messages import Forward
from overlay.core.views import arcs_of
from overlay.node.routing.interface import AsyncResponder, Routing
from overlay.node.runtime import Runtime
from overlay.node.services.store.legacy.anti_entropy import AntiEntropy
from overlay.node.services.store.legacy.arbiter import Arbiter
from overlay.node.services.store.legacy.caller import LegacyCaller
from overlay.node.services.store.legacy.catch_up import CatchUp
from overlay.node.services.store.legacy.coordinator import Coordinator
from overlay.node.services.store.legacy.hand_off import HandOff
from overlay.node.services.store.legacy.ownership import Ownership
from overlay.node.services.store.legacy.read_leases import Promises
from overlay.node.services.store.legacy.repair import Repair
from overlay.node.services.store.legacy.replica import LocalReplica
from overlay.node.services.store.local_storage import LocalStorage
from overlay.node.services.store.reviews import Reviews
from overlay.node.services.store.term import CHANGING
from overlay.node.services.store.view_record import ViewRecord

_HAND_OVER_S = 60.0
_POLL_S = 0.05


class LegacyProtocol:
    def __init__(
        self,
        runtime: Runtime,
        routing: Routing,
        storage: LocalStorage,
        record: ViewRecord,
        reviews: Reviews,
        caller: LegacyCaller,
        acknowledged: list[Callable[[Entry], None]],
    ) -> None:
        self._runtime = runtime
        self._table = routing.table
        self._record = record
        self.is_in_charge: Callable[[], bool] = bool
        """Whether a replica of this peer's own keys is an old peer."""
        self._ownership = ownership = Ownership(runtime, routing)
        self._anti_entropy = sync = AntiEntropy(runtime, routing, storage, ownership)
        self._hand_off = HandOff(
            runtime, routing, storage, ownership, sync, record.naming_me, reviews
        )
        self._hand_off.found_viewless = self._convert
        self._repair = repair = Repair(runtime, routing, storage, ownership, sync, self._hand_off)
        self._catch_up = CatchUp(runtime, routing.table, storage, ownership, sync, record.naming_me)
        local = LocalReplica(storage, ownership, Promises(runtime, routing))
        coordinator = Coordinator(runtime, routing, storage, ownership, local, repair.hurry)
        coordinator.acknowledged = acknowledged
        parts = sync, repair, local, coordinator, Arbiter(runtime, caller)
        self.services: dict[str, AsyncResponder] = {
            name: responder for part in parts for name, responder in part.services.items()
        }
        self.services["digest"] = self._digest_received
        self.gained = ownership.gained
        self.gained.append(record.dissolve)
        repair.is_in_charge = self._take_charge
        ownership.refresh()

    @property
    def history(self) -> Arcs:
        return self._ownership.history

    def history_by_owner(self) -> Arcs:
        """The history of other peers' positions, in spans that seem to have one owner each."""
        ids = self._ownership.ids
        others = [owned_by(index, ids) for index, i in enumerate(ids) if i != self._table.id]
        return [span for owned in others for span in intersection(self.history, owned)]

    async def serve_as_owner(self, request: Forward) -> bytes:
        """Serve a request, but send the caller back as soon as views or another owner take over."""
        position = int(request.target[:16], 16)
        ownership, task = (
            self._ownership,
            self._runtime.spawn(self.services[request.service](request)),
        )
        was_owner = includes(ownership.owned, position)
        try:
            while not task.done():
                if not self.is_in_charge() or was_owner > includes(ownership.owned, position):
                    raise Unavailable(CHANGING)
                await self._runtime.first([task], _POLL_S)
        finally:
            task.cancel()
        return task.result()

    async def catch_up(self) -> None:
        if self.is_in_charge():
            await self._catch_up.fetch()
            self._repair.start()
            await self._catch_up.await_history()

    def start(self) -> None:
        self._repair.start()

    async def leave(self) -> None:
        if self.history or self.is_in_charge():
            with suppress(OverlayError):
                await self._runtime.within(_HAND_OVER_S, self._hand_off.hand_over(), "")

    def hand_off(self) -> None:
        self._hand_off.consider()

    def claim_viewless(self, arcs: Arcs) -> None:
        self._ownership.gain_history(difference(arcs, arcs_of(self._record.known(WHOLE))))

    def give_way(self, arcs: Arcs) -> None:
        """Drop the history where a coordinator has installed views, which may be far off by now."""
        self._hand_off.consider()
        if intersection(self.history, arcs):
            self._ownership.history = difference(self.history, arcs)
            self._ownership.doubt()

    def _take_charge(self) -> bool:
        if is_in_charge := self.is_in_charge():
            self._convert(self._ownership.owned)
        return is_in_charge

    def _convert(self, arcs: Arcs) -> None:
        record = self._record
        held = [p for p in record.known(arcs) if p.view and record.member in p.view.members]
        record.dissolve(arcs)
        self._ownership.gain_history(arcs_of(held))

    async def _digest_received(self, request: Forward) -> bytes:
        """Compare, and end the views if the sender owns the keys. Others compare wider arcs."""
        digest, ids = DIGEST.decode(request.payload), self._ownership.ids
        arcs, sender = union([(digest.first, digest.last)], []), self._table.get(request.origin)
        if sender is not None and sender.id in ids:
            owned = intersection(arcs, owned_by(ids.index(sender.id), ids))
            if not sender.store_instance:
                self._convert(intersection(owned, self._ownership.replicated))
            elif owned == arcs:
                self._convert(arcs)
        return await self._anti_entropy.services["digest"](request)
