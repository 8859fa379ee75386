"""Gives away the keys that are no longer this peer's to hold, or all of them when it leaves.

The keys go to their owner, and are forgotten only when the owner says that its replicas have them.
Each step leaves less to do, so it ends.
"""

import asyncio
import logging
from bisect import bisect_left
from collections.abc import Callable

from overlay.core.arcs import (
    REPLICA_SIDE,
    WHOLE,
    Arcs,
    difference,
    includes,
    intersection,
    owned_by,
    split,
    union,
)
from overlay.core.bounds import Backoff
from overlay.core.entries import OWNER_STATUS, OwnerStatus
from overlay.core.errors import OverlayError, StorageFull, TooLarge, Unavailable, Unsupported
from overlay.core.ring import CIRCLE
from overlay.node.routing.interface import RESPONSIVE, Neighbor, Routing
from overlay.node.runtime import Runtime
from overlay.node.services.store.legacy.anti_entropy import AntiEntropy
from overlay.node.services.store.legacy.ownership import Ownership
from overlay.node.services.store.local_storage import LocalStorage
from overlay.node.services.store.reviews import Reviews

_DEBOUNCE_S = 0.2
_DELAY_S = 1.0
_IDLE_DELAY_S = 3.0
"""A peer that holds nothing can wait for its ring to stop changing."""
_MAX_RETRY_S = 30.0
_AT_ONCE = 32

log = logging.getLogger("overlay.store")


class HandOff:
    def __init__(
        self,
        runtime: Runtime,
        routing: Routing,
        storage: LocalStorage,
        ownership: Ownership,
        anti_entropy: AntiEntropy,
        under_views: Callable[[], Arcs],
        reviews: Reviews,
    ) -> None:
        """`under_views` gives the positions where a view names this peer, whose keys must stay."""
        self._under_views = under_views
        self._reviews = reviews
        self.found_viewless: Callable[[Arcs], None] = lambda _: None
        """Called with the positions of an owner that keeps no views."""
        self._table = routing.table
        self._routing = routing
        self._runtime = runtime
        self._storage = storage
        self._ownership = ownership
        self._anti_entropy = anti_entropy
        self._ring_is_ready = routing.ring.is_ready
        self._alarm = runtime.alarm(self._start)
        self._running = False
        self._backoff = Backoff(2 * _DEBOUNCE_S, _MAX_RETRY_S)

    def consider(self) -> None:
        """Begin soon, if there is anything to give away."""
        if self._foreign_position(WHOLE) is not None:
            delay_s = _DELAY_S if self._storage.index.items else _IDLE_DELAY_S
            self._alarm.set(self._runtime.jitter(delay_s))

    @property
    def _kept(self) -> Arcs:
        return union(self._ownership.replicated, self._under_views())

    def _foreign_position(self, within: Arcs) -> int | None:
        """A position that this peer has keys, history or a view for, but does not replicate."""
        foreign = difference(within, self._ownership.replicated)
        for first, _ in intersection(foreign, union(self._ownership.history, self._under_views())):
            return first
        for span in foreign:
            for item in self._storage.index.within(span):
                return item.position
        return None

    def _start(self) -> None:
        if not self._ring_is_ready():
            self._alarm.set(_DEBOUNCE_S)
        elif not self._running:
            self._running = True
            self._runtime.spawn(self._hand_off())

    async def _hand_off(self) -> None:
        try:
            # Usually one newcomer has displaced us. After a crowd, there are many owners to visit.
            left = await self._hand_off_within(WHOLE, 2)
            if self._foreign_position(left) is not None:
                shares = (intersection(left, [part]) for part in split(WHOLE[0], _AT_ONCE))
                await asyncio.gather(*(self._hand_off_within(share, CIRCLE) for share in shares))
        finally:
            self._running = False
        if self._foreign_position(WHOLE) is None:
            self._backoff.reset()
        else:
            self._alarm.set(self._runtime.jitter(self._backoff.next_s()))

    async def _hand_off_within(self, left: Arcs, most_owners: int) -> Arcs:
        """Visit up to so many owners, and return the positions that it did not come to."""
        try:
            for _ in range(most_owners):
                if (position := self._foreign_position(left)) is None:
                    break
                left = difference(left, await self._hand_to_owner(position))
        except OverlayError as error:
            log.debug("a hand-off failed and will be repeated: %s", error)
        return left

    async def _hand_to_owner(self, position: int) -> Arcs:
        """Give a position's owner its keys, and return the positions that were dealt with."""
        ownership, own_id = self._ownership, self._table.id
        try:
            status = await self._owner_status(position)
        except Unsupported:  # It keeps views, and may have replaced one without telling this peer.
            return await self._reviews.offer_votes_to(position)
        owned = union(status.owned, [])
        if status.owner == own_id or not includes(owned, position):
            raise Unavailable("a stand-in answered for the owner")
        self.found_viewless(owned)
        arcs = difference(owned, self._kept)
        items = [item for span in arcs for item in self._storage.index.within(span)]
        try:
            await self._anti_entropy.give(status.owner, arcs)
        except (StorageFull, TooLarge):
            taken = await self._anti_entropy.give_each(status.replicas, arcs)
            if 2 * taken <= len(status.replicas) + 1 or own_id in status.replicas:
                return owned
        else:
            if items:
                after = await self._owner_status(position)
                if not after.safe or after.owner != status.owner or own_id in after.replicas:
                    return owned
                arcs = intersection(arcs, union(after.owned, []))
        arcs = difference(arcs, self._kept)
        ownership.history = difference(ownership.history, arcs)
        await self._storage.forget([i for i in items if includes(arcs, i.position)])
        return owned

    async def _owner_status(self, position: int) -> OwnerStatus:
        return OWNER_STATUS.decode(await self._routing.call(position, "estate", b"", 5.0))

    async def hand_over(self) -> None:
        """Before leaving: give each neighbour what it will replicate without this peer."""
        self._anti_entropy.leaving = True
        table, index = self._table, self._storage.index
        unwilling: set[str] = set()
        while True:
            willing = [
                n for n in table.neighbors if n.health == RESPONSIVE and n.id not in unwilling
            ]
            ids, shares = [neighbor.id for neighbor in willing], {}
            for neighbor in willing:
                arcs = owned_by(bisect_left(ids, neighbor.id), ids, REPLICA_SIDE)
                if any(any(index.within(span)) for span in arcs):
                    shares[neighbor] = arcs
            failed = await asyncio.gather(*map(self._fails_to_take, shares, shares.values()))
            if not any(failed):
                return
            unwilling.update(n.id for n, bad in zip(shares, failed, strict=True) if bad)

    async def _fails_to_take(self, neighbor: Neighbor, arcs: Arcs) -> bool:
        try:
            await self._anti_entropy.unless_silent(
                neighbor, self._anti_entropy.give(neighbor.id, arcs)
            )
        except OverlayError:
            return True
        return False
