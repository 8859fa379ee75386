"""Makes keys follow ownership, with no help from readers or writers.

An owner reconciles its arc with each of its replicas whenever either changes, and now and then. A
replica without room is tried less and less often, and holds up no other. An owner without room has
its replicas give each other what it cannot pass on itself.
"""

import logging
from collections.abc import Callable

from overlay.core.arcs import WHOLE, difference, intersection
from overlay.core.entries import Estate
from overlay.core.errors import OverlayError, StorageError, TooLarge
from overlay.core.messages import SPREAD_SERVICE, Forward, encode
from overlay.node.parts import Parts
from overlay.node.store.handoff import HandOff
from overlay.node.store.leases import Lease
from overlay.node.store.reconciler import Reconciler
from overlay.node.store.shelf import Shelf
from overlay.node.store.standing import Replica, Standing
from overlay.node.table import SILENT

_DEBOUNCE_S = 0.2
_IDLE_DEBOUNCE_S = 1.5
"""A peer that holds nothing, and is asked for nothing, can wait for its ring to stop changing."""
_URGENT_S = 0.01
_MAX_RETRY_S = 30.0
_AUDIT_EVERY_S = 60.0
_WARN_EVERY_S = 600.0
_ORPHANED_AFTER_S = 60.0
"""If nobody has vouched for an arc after this long at rest, all its replicas are gone."""
_ORPHANED_AFTER_LOSS_S = 5.0
"""The same, for a peer that has just gained the arc by losing a neighbour."""

log = logging.getLogger("overlay.store")


class Repair:
    def __init__(
        self,
        parts: Parts,
        shelf: Shelf,
        standing: Standing,
        reconciler: Reconciler,
        lease: Lease,
        hand_off: HandOff,
        ring_is_ready: Callable[[], bool],
    ) -> None:
        self._parts = parts
        self._runtime = runtime = parts.runtime
        self._shelf = shelf
        self.standing = standing
        self._reconciler = reconciler
        self._lease = lease
        self._hand_off = hand_off
        self._ring_is_ready = ring_is_ready
        self._started = False
        self._review_alarm = runtime.alarm(self._review)
        self._retry_alarm = runtime.alarm(self._changed)
        self._audit_alarm = runtime.alarm(self._audit)
        self._reconciling: dict[str, None] = {}
        self._quiet_until = 0.0
        standing.changed.append(self._changed)
        parts.router.serve("estate", self._estate_asked)

    def start(self) -> None:
        self._started = True
        if not (self._parts.table.neighbors or self.standing.missing):
            self.standing.vouch(WHOLE)
        self._review()
        self._audit_alarm.set(self._runtime.jitter(_AUDIT_EVERY_S))

    def _changed(self) -> None:
        if self._started:
            # On a starved machine every peer seems paused, and eager repair would starve it more.
            self._review_alarm.set(self._delay_s() + self._parts.liveness.slack_s)

    def _delay_s(self) -> float:
        if not self._shelf.index.items:
            return _IDLE_DEBOUNCE_S
        just_lost_one = self._runtime.now() - self.standing.bereaved_at < _DEBOUNCE_S
        return _URGENT_S if just_lost_one else _DEBOUNCE_S

    def hurry(self) -> None:
        """A request has found this peer unsure of its keys."""
        if self._started:
            self._review_alarm.set(_DEBOUNCE_S / 4 + self._parts.liveness.slack_s)

    def _audit(self) -> None:
        self._audit_alarm.set(self._runtime.jitter(_AUDIT_EVERY_S))
        if self._shelf.index.items and self.standing.replicas:
            self.standing.note_behind(self._runtime.rng.choice(list(self.standing.replicas)))

    def _review(self) -> None:
        if self._reconciler.leaving:
            return
        if not self._ring_is_ready():
            self._review_alarm.set(min(_DEBOUNCE_S, self._delay_s()))
            return
        now = self._runtime.now()
        for replica in self.standing.unreconciled():
            peer_id = replica.neighbor.id
            if now < replica.retry_at:
                self._retry_alarm.set(replica.retry_at - now)
            elif peer_id not in self._reconciling and replica.neighbor.health != SILENT:
                self._reconciling[peer_id] = None
                self._runtime.spawn(self._reconcile(replica))
        self._adopt_orphans(now)
        self._hand_off.consider()

    def _adopt_orphans(self, now: float) -> None:
        standing = self.standing
        orphans = difference(standing.owned, standing.vouched)
        for replica in standing.replicas.values():
            if not orphans or difference(standing.owned, replica.compared):
                return
            orphans = difference(orphans, replica.vouched)
        if orphans:
            bereaved = now - standing.bereaved_at < _ORPHANED_AFTER_S
            patience_s = _ORPHANED_AFTER_LOSS_S if bereaved else _ORPHANED_AFTER_S
            if now - standing.changed_at >= patience_s and not standing.missing.is_cut_off:
                log.info("no replica of %s's keys is left; starting afresh", self._parts.table.id)
                standing.vouch(orphans)
            self._review_alarm.set(1.0)

    async def _reconcile(self, replica: Replica) -> None:
        standing, peer_id = self.standing, replica.neighbor.id
        if replica.heard != standing.owned:
            self._lease.claim(replica)
        arcs, doubts, replica.behind = standing.owned, standing.doubts, False
        try:
            comparison = await self._reconciler.pull(peer_id, arcs)
            replica.compared, replica.vouched = arcs, comparison.theirs
            if comparison.refusal is not None:
                standing.forget_heard(replica)
                await self._spread(replica)
            elif doubts == standing.doubts:
                replica.heard = intersection(arcs, standing.owned)
                standing.reckon()
            await self._reconciler.push(peer_id, comparison)
            if comparison.refusal is not None:
                raise comparison.refusal
            replica.retry_s = 0.0
        except OverlayError as error:
            replica.behind = True
            if isinstance(error, StorageError | TooLarge):
                self._back_off(replica, error)
        finally:
            del self._reconciling[peer_id]
            standing.reckon()

    async def _spread(self, replica: Replica) -> None:
        if SPREAD_SERVICE in replica.neighbor.features:
            others = [each for each in self.standing.replicas if each != replica.neighbor.id]
            await self._reconciler.ask_to_give(replica.neighbor.id, others, self.standing.owned)

    def _back_off(self, replica: Replica, error: OverlayError) -> None:
        now = self._runtime.now()
        replica.retry_s = min(_MAX_RETRY_S, 2 * replica.retry_s + 0.5)
        replica.retry_at = now + replica.retry_s
        if now >= self._quiet_until:
            self._quiet_until = now + _WARN_EVERY_S
            # A size limit is somebody's choice. A full peer needs attention.
            level = logging.INFO if isinstance(error, TooLarge) else logging.WARNING
            ids = self._parts.table.id, replica.neighbor.id
            log.log(level, "%s and %s cannot hold the same keys: %s", *ids, error)

    def _estate_asked(self, request: Forward) -> bytes:
        standing = self.standing
        replicas, pending = standing.replicas.values(), standing.unreconciled()
        lacking = [r for r in replicas if r in pending or r.neighbor.id in self._reconciling]
        safe = (
            all(replica.retry_s for replica in lacking)
            and 2 * len(lacking) <= len(replicas)
            and not self._reconciler.leaving
        )
        return encode(Estate(self._parts.table.id, standing.owned, list(standing.replicas), safe))
