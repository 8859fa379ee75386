"""The store, assembled, and its life cycle."""

from collections.abc import Sequence
from hashlib import blake2b
from math import inf

from overlay.core.arcs import WHOLE
from overlay.core.messages import LEASES, SPREAD_SERVICE
from overlay.core.partition_policy import OnPartition
from overlay.core.views import Member
from overlay.node.ports import Disk
from overlay.node.routing.interface import Routing
from overlay.node.runtime import Runtime
from overlay.node.service import Service
from overlay.node.services.store.caller import Caller
from overlay.node.services.store.coordinator import Coordinator
from overlay.node.services.store.departure import Departure
from overlay.node.services.store.elections import Elections
from overlay.node.services.store.expiry_clock import ExpiryClock
from overlay.node.services.store.forgetting import Forgetting
from overlay.node.services.store.going_on import GoingOn
from overlay.node.services.store.key_lists import KeyLists
from overlay.node.services.store.leases import Grants, Leases
from overlay.node.services.store.legacy.bridge import Bridge
from overlay.node.services.store.legacy.caller import LegacyCaller
from overlay.node.services.store.legacy.protocol import LegacyProtocol
from overlay.node.services.store.local_storage import LocalStorage
from overlay.node.services.store.owner import Owner
from overlay.node.services.store.placement import Placement
from overlay.node.services.store.poll import Polls
from overlay.node.services.store.quorums import Quorums
from overlay.node.services.store.reconciliation import Reconciliation
from overlay.node.services.store.reconfiguration import Reconfiguration
from overlay.node.services.store.replica import Replica
from overlay.node.services.store.reviews import Reviews
from overlay.node.services.store.view_record import ViewRecord


class Store(Service):
    features = (LEASES, SPREAD_SERVICE)
    leave_timeout_s = inf
    needs_ring = True

    def __init__(
        self,
        runtime: Runtime,
        routing: Routing,
        disk: Disk | None,
        on_partition: OnPartition,
        remembered: Sequence[str],
    ) -> None:
        self._runtime = runtime
        self._table, self._missing = routing.table, routing.ring.missing
        self._had_neighbors = bool(remembered)
        # Peers may share a seed, so whatever must differ between them is not drawn from it.
        name = f"{routing.id} {runtime.incarnation}".encode()
        run = int.from_bytes(blake2b(name, digest_size=8).digest())
        self._clock = ExpiryClock(runtime, routing, disk)
        self.storage = storage = LocalStorage(runtime, disk, self._clock)
        self.record = record = ViewRecord(runtime, disk, Member(routing.id, run >> 3 | 1))
        self._grants = Grants(runtime)
        self._replica = replica = Replica(routing, record, storage, self._grants)
        placement = Placement(runtime, routing, record)
        polls = Polls(runtime, routing, placement)
        reconciliation = Reconciliation(polls, placement, record, storage)
        forgetting = Forgetting(routing, record)
        self._going_on = GoingOn(runtime, routing, on_partition, placement, forgetting, remembered)
        replica.has_former_ring = self._going_on.has_former_ring
        self._elections = elections = Elections(
            runtime, polls, placement, record, reconciliation, self._going_on, run
        )
        leases = Leases(runtime, polls, placement, record)
        quorums = Quorums(polls, placement, record, storage, replica)
        coordinator = Coordinator(runtime, storage, elections, leases, quorums)
        owner = Owner(runtime, storage, placement, coordinator)
        self._reconfiguration = reconfiguration = Reconfiguration(
            runtime, routing, placement, record, storage.index, elections, reconciliation
        )
        self._reviews = reviews = Reviews(
            runtime, routing, placement, record, storage.index, elections, reconfiguration
        )
        self._departure = Departure(
            runtime, routing, placement, record, storage.index, reconfiguration, reviews
        )
        self.keys = Caller(runtime, routing, storage, coordinator, owner, run >> 1)
        key_lists = KeyLists(runtime, placement, elections, quorums)
        routing.serve("scan", key_lists.serve, for_callers=True)
        self.forget = forgetting.forget
        reconciliation.rewrite, forgetting.changed = owner.rewrite, elections.hurry
        storage.stored.append(elections.note_use)
        replica.accepted.append(reviews.note_accepted)
        routing.paused += elections.note_pause, lambda: leases.void(elections.terms)

        old_caller = LegacyCaller(runtime, self.keys, routing.id, run)
        self.keys.fallback = old_caller.fall_back

        def start_legacy() -> LegacyProtocol:
            return LegacyProtocol(
                runtime, routing, storage, record, reviews, old_caller, coordinator.acknowledged
            )

        self._legacy = Bridge(routing, placement, replica, owner, reviews, start_legacy)
        routing.ring.missing.gave_up.append(lambda: self._legacy.note_partition(self._going_on))

    @property
    def settled(self) -> bool:
        return self._reconfiguration.settled and self._reviews.settled

    @property
    def is_cut_off(self) -> bool:
        return self._missing.is_cut_off or self._elections.stuck_since is not None

    async def load(self) -> None:
        await self.storage.load()
        has_a_past = self._had_neighbors or bool(self.storage.index.items)
        await self.record.load(has_a_past)
        if self.storage.index.items:
            self._elections.note_use()
        views = [piece.view for piece in self.record.known(WHOLE) if piece.view]
        if any(view.everyone != (self.record.member,) for view in views):
            self._grants.assume_one()
        self._going_on.has_restarted = has_a_past or bool(views)

    async def start(self) -> None:
        """Return once the peer holds its keys."""
        is_first = not (self._table.neighbors or self.record.known(WHOLE))
        if is_first and not self._had_neighbors:
            self._elections.found()
        self._going_on.started_at = self._runtime.now()
        await self._clock.settle()
        await self._legacy.start(claims_history=is_first and self._had_neighbors)
        await self._reviews.join()

    async def leave(self) -> None:
        self._replica.keeps_keys = True
        await self._clock.save()
        await self._departure.leave()
        await self._legacy.leave()
