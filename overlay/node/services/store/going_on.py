"""Decides when the store gives up its promise and goes on without a majority, and says so."""

import logging
from collections.abc import Mapping, Sequence
from math import inf

from overlay.core.arcs import replicas_of
from overlay.core.errors import OverlayError, PeerNotFound
from overlay.core.partition_policy import OnPartition
from overlay.core.ring import RING_SIDE
from overlay.core.views import View
from overlay.node.routing.interface import GO_ON_ALONE_S, Routing
from overlay.node.runtime import Runtime
from overlay.node.services.store.findings import Finding
from overlay.node.services.store.forgetting import Forgetting
from overlay.node.services.store.legacy.former_ring import FormerRing
from overlay.node.services.store.placement import Placement
from overlay.node.services.store.term import ids_of

_AFTER_START_S = 7.0
"""How long a peer that has just started waits for others, if some copy of the keys is at hand."""
_ORPHANED_AFTER_LOSS_S = 5.0
"""How long an owner that has just lost a neighbour waits for anybody to bring its keys."""
_MAX_WAIT_S = 45.0

log = logging.getLogger("overlay.store")


class GoingOn:
    def __init__(
        self,
        runtime: Runtime,
        routing: Routing,
        policy: OnPartition,
        placement: Placement,
        forgetting: Forgetting,
        remembered: Sequence[str],
    ) -> None:
        self._now = runtime.now
        self._stats = runtime.stats
        self._policy = policy
        self._placement = placement
        self._missing = routing.ring.missing
        self._forgetting = forgetting
        self._former_ring = FormerRing(routing.table, remembered)
        self.started_at = runtime.now()
        self.has_restarted = False
        self._linked_at = -inf

    def has_former_ring(self) -> bool:
        """Whether an upgraded peer need wait no longer for the ring that it remembers."""
        return self._former_ring.is_back(but_one=self._now() - self.started_at >= _AFTER_START_S)

    def allows(self, found: Finding, errors: Mapping[str, OverlayError], stuck_s: float) -> bool:
        """Whether to go on where an election has found no quorum for that long."""
        placement = self._placement
        if placement.is_leaving or not placement.ring_is_ready():
            return False
        if self._is_forgotten(found, stuck_s):
            return True
        uptime_s = self._now() - self.started_at
        if not found.views and found.upgraded:  # No replicas have been agreed on yet.
            return self._may_begin(found, min(uptime_s, stuck_s + 1)) and not self._missing
        if self._policy == "wait":
            return False
        if any(placement.is_linked(member.id) for member in found.absent):
            self._linked_at = self._now()  # The way may be slow, but it is not cut.
        if min(stuck_s, self._now() - self._linked_at) >= _MAX_WAIT_S:
            return True
        # Silent neighbours count as missing for `GO_ON_ALONE_S`, and those with closed ports don't.
        answered = {member.id for member in found.held}
        absent = [member.id for member in found.absent if member.id not in answered]
        if self._missing or not all(isinstance(errors.get(i), PeerNotFound) for i in absent):
            return False
        is_new = self.has_restarted or not all(map(self._missing.is_refused, absent))
        if found.survivors:
            return not is_new or uptime_s >= _AFTER_START_S
        if self.has_restarted and uptime_s < GO_ON_ALONE_S:
            return False
        has_lost_one = self._now() - placement.lost_one_at < _MAX_WAIT_S
        return stuck_s >= (_ORPHANED_AFTER_LOSS_S if has_lost_one else GO_ON_ALONE_S)

    def announce(self, given_up: list[Finding]) -> None:
        self._stats.partitions += 1
        absent = sorted({member.id for found in given_up for member in found.absent})
        log.warning(
            "%s goes on without a majority of some keys' replicas%s; %s, and if those peers are "
            "running, the network is partitioned and its sides will not see each other's writes",
            self._placement.own_id,
            f" ({', '.join(peer_id[:8] for peer_id in absent)})" if absent else "",
            "their latest writes may be lost"
            if all(found.survivors or self._has_copy(found) for found in given_up)
            else "keys with no replica left here read as None",
        )

    def announce_second_network(self) -> None:
        self._stats.partitions += 1
        log.warning(
            "%s founded a network and took writes, but an older one has now reached it; each key "
            "keeps the write with the greater version. Give the peer a bootstrap address",
            self._placement.own_id,
        )

    def _may_begin(self, found: Finding, waited_s: float) -> bool:
        """Whether to begin views although a remembered ring does not seem to be back."""
        if self._has_copy(found):
            return waited_s >= _AFTER_START_S
        if self._policy != "wait":
            return waited_s >= GO_ON_ALONE_S
        # The contacts may be out of date, so a full ring that has stopped changing must do.
        is_full = len(self._placement.staying_ring) == 2 * RING_SIDE
        return is_full and min(waited_s, self._now() - self._placement.changed_at) >= _MAX_WAIT_S

    def _has_copy(self, found: Finding) -> bool:
        """Whether this peer has the keys from before views."""
        return self._placement.own_id in ids_of(found.upgraded) and self._former_ring.held_every_key

    def _is_forgotten(self, found: Finding, stuck_s: float) -> bool:
        """Whether the peers that an operator has declared gone are all that a quorum lacks."""
        forgotten = self._forgetting.forgotten
        if not forgotten:
            return False
        if not found.survivors and stuck_s < _ORPHANED_AFTER_LOSS_S:
            return False
        if not found.views:
            ids = sorted({*forgotten, *(member.id for member in found.held)})
            former = replicas_of(found.span[0], ids)
            return 2 * sum(peer_id in forgotten for peer_id in former) > len(former)
        return all(self._remainder_agrees(found, view) for view in found.views)

    def _remainder_agrees(self, found: Finding, view: View) -> bool:
        gone = {member for member in found.absent if self._forgetting.includes(member)}
        for group in (view.members, view.incoming):
            left = [member for member in group if member not in gone]
            if left and 2 * sum(member in found.held for member in left) <= len(left):
                return False
        return True
