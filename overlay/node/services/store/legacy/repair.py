"""Makes keys follow ownership, with no help from readers or writers.

An owner reconciles its arc with each of its replicas whenever either changes, and now and then. A
replica without room is tried less and less often, and holds up no other. An owner without room has
its replicas give each other what it cannot pass on itself.
"""

import logging
from collections.abc import Callable
from math import inf

from overlay.core.arcs import difference, intersection
from overlay.core.entries import OwnerStatus
from overlay.core.errors import OverlayError, StorageError, TooLarge
from overlay.core.messages import SPREAD_SERVICE, Forward, encode
from overlay.node.routing.interface import SILENT, AsyncResponder, Routing
from overlay.node.runtime import Runtime
from overlay.node.services.store.legacy.anti_entropy import AntiEntropy
from overlay.node.services.store.legacy.hand_off import HandOff
from overlay.node.services.store.legacy.ownership import Ownership, Replica
from overlay.node.services.store.local_storage import LocalStorage

_DEBOUNCE_S = 0.2
_IDLE_DEBOUNCE_S = 1.5
"""A peer that holds nothing, and is asked for nothing, can wait for its ring to stop changing."""
_MAX_IDLE_WAIT_S = 10.0
_URGENT_S = 0.01
_AUDIT_EVERY_S = 60.0
_WARN_EVERY_S = 600.0
_ORPHANED_AFTER_S = 60.0
"""If nobody has had the history of an arc after this long at rest, all its replicas are gone."""
_ORPHANED_AFTER_LOSS_S = 5.0
"""The same, for a peer that has just gained the arc by losing a neighbour."""

log = logging.getLogger("overlay.store")


class Repair:
    def __init__(
        self,
        runtime: Runtime,
        routing: Routing,
        storage: LocalStorage,
        ownership: Ownership,
        anti_entropy: AntiEntropy,
        hand_off: HandOff,
    ) -> None:
        self._table = routing.table
        self._routing = routing
        self._runtime = runtime
        self._storage = storage
        self._ownership = ownership
        self._anti_entropy = anti_entropy
        self._hand_off = hand_off
        self._ring_is_ready = routing.ring.is_ready
        self._started = False
        self._review_alarm = runtime.alarm(self._review)
        self._retry_alarm = runtime.alarm(self._changed)
        self._audit_alarm = runtime.alarm(self._audit)
        self._reconciling: dict[str, None] = {}
        self._quiet_until = 0.0
        self._due_by = inf
        """When the review that is being put off must take place."""
        ownership.changed.append(self._changed)
        self.is_in_charge: Callable[[], bool] = bool
        self.services: dict[str, AsyncResponder] = {"estate": self._status_asked}

    def start(self) -> None:
        self._started = True
        self._review()
        self._audit_alarm.set(self._runtime.jitter(_AUDIT_EVERY_S))

    def _changed(self) -> None:
        if self._started:
            # On a starved machine every peer seems paused, and eager repair would starve it more.
            self._review_alarm.set(self._delay_s() + self._routing.slack_s)

    def _delay_s(self) -> float:
        if not self._storage.index.items:
            return _IDLE_DEBOUNCE_S
        just_lost_one = self._runtime.now() - self._ownership.lost_replica_at < _DEBOUNCE_S
        return _URGENT_S if just_lost_one else _DEBOUNCE_S

    def hurry(self) -> None:
        """Repair soon, since a request has found this peer unsure of its keys."""
        if self._started:
            self._due_by = -inf
            self._review_alarm.set(_DEBOUNCE_S / 4 + self._routing.slack_s)

    def _audit(self) -> None:
        self._audit_alarm.set(self._runtime.jitter(_AUDIT_EVERY_S))
        if self._storage.index.items and self._ownership.replicas:
            self._ownership.note_behind(self._runtime.rng.choice(list(self._ownership.replicas)))

    def _review(self) -> None:
        if self._anti_entropy.leaving:
            return
        if not self._ring_is_ready():
            self._review_alarm.set(min(_DEBOUNCE_S, self._delay_s()))
            return
        if not self.is_in_charge():
            self._hand_off.consider()
            return
        now = self._runtime.now()
        if (wait_s := self._idle_wait_s(now)) > _URGENT_S:
            self._review_alarm.set(wait_s)
            return
        self._due_by = inf
        for replica in self._ownership.unreconciled():
            peer_id = replica.neighbor.id
            if now < replica.retry_at:
                self._retry_alarm.set(replica.retry_at - now)
            elif peer_id not in self._reconciling and replica.neighbor.health != SILENT:
                self._reconciling[peer_id] = None
                self._runtime.spawn(self._reconcile(replica))
        self._adopt_orphans(now)
        self._hand_off.consider()

    def _idle_wait_s(self, now: float) -> float:
        """An owner that knows its arc to be empty has nothing to repair while its ring changes."""
        ownership = self._ownership
        if self._storage.index.items or difference(ownership.owned, ownership.history):
            return 0.0
        self._due_by = min(self._due_by, now + _MAX_IDLE_WAIT_S)
        return min(ownership.changed_at + _IDLE_DEBOUNCE_S, self._due_by) - now

    def _adopt_orphans(self, now: float) -> None:
        ownership = self._ownership
        orphans = difference(ownership.owned, ownership.history)
        for replica in ownership.replicas.values():
            if not orphans or difference(ownership.owned, replica.compared):
                return
            orphans = difference(orphans, replica.history)
        if orphans:
            lost_one = now - ownership.lost_replica_at < _ORPHANED_AFTER_S
            patience_s = _ORPHANED_AFTER_LOSS_S if lost_one else _ORPHANED_AFTER_S
            if now - ownership.changed_at >= patience_s and not ownership.missing.is_cut_off:
                log.info("no replica of %s's keys is left; starting afresh", self._table.id)
                ownership.gain_history(orphans)
            self._review_alarm.set(1.0)

    async def _reconcile(self, replica: Replica) -> None:
        ownership, peer_id = self._ownership, replica.neighbor.id
        if replica.pulled != ownership.owned:
            ownership.forget_pulled(replica)
        arcs, doubts, replica.behind = ownership.owned, ownership.doubts, False
        try:
            comparison = await self._anti_entropy.pull(peer_id, arcs)
            replica.compared, replica.history = arcs, comparison.theirs
            if comparison.refusal is not None:
                ownership.forget_pulled(replica)
                await self._spread(replica)
            elif doubts == ownership.doubts:
                replica.pulled = intersection(arcs, ownership.owned)
                ownership.update()
            await self._anti_entropy.push(peer_id, comparison)
            if comparison.refusal is not None:
                raise comparison.refusal
            replica.backoff.reset()
        except OverlayError as error:
            replica.behind = True
            if isinstance(error, StorageError | TooLarge):
                self._back_off(replica, error)
        finally:
            del self._reconciling[peer_id]
            ownership.update()

    async def _spread(self, replica: Replica) -> None:
        if SPREAD_SERVICE in replica.neighbor.features:
            others = [each for each in self._ownership.replicas if each != replica.neighbor.id]
            await self._anti_entropy.ask_to_give(replica.neighbor.id, others, self._ownership.owned)

    def _back_off(self, replica: Replica, error: OverlayError) -> None:
        now = self._runtime.now()
        replica.retry_at = now + replica.backoff.next_s()
        if now >= self._quiet_until:
            self._quiet_until = now + _WARN_EVERY_S
            # A size limit is somebody's choice. A full peer needs attention.
            level = logging.INFO if isinstance(error, TooLarge) else logging.WARNING
            ids = self._table.id, replica.neighbor.id
            log.log(level, "%s and %s cannot hold the same keys: %s", *ids, error)

    async def _status_asked(self, request: Forward) -> bytes:
        ownership = self._ownership
        replicas, pending = ownership.replicas.values(), ownership.unreconciled()
        lacking = [r for r in replicas if r in pending or r.neighbor.id in self._reconciling]
        safe = (
            all(replica.backoff.attempts for replica in lacking)
            and 2 * len(lacking) <= len(replicas)
            and not self._anti_entropy.leaving
        )
        return encode(OwnerStatus(self._table.id, ownership.owned, list(ownership.replicas), safe))
