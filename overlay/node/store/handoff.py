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
from overlay.core.entries import ESTATE, Estate
from overlay.core.errors import OverlayError, StorageFull, TooLarge, Unavailable
from overlay.core.ring import CIRCLE
from overlay.node.parts import Parts
from overlay.node.store.reconciler import Reconciler
from overlay.node.store.shelf import Shelf, committed
from overlay.node.store.standing import Standing
from overlay.node.table import RESPONSIVE, Neighbor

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
        parts: Parts,
        shelf: Shelf,
        standing: Standing,
        reconciler: Reconciler,
        ring_is_ready: Callable[[], bool],
    ) -> None:
        self._parts = parts
        self._runtime = parts.runtime
        self._shelf = shelf
        self._standing = standing
        self._reconciler = reconciler
        self._ring_is_ready = ring_is_ready
        self._alarm = parts.runtime.alarm(self._start)
        self._running = False
        self._retry_s = _DEBOUNCE_S

    def consider(self) -> None:
        """Begin soon, if there is anything to give away."""
        if self._foreign_position(WHOLE) is not None:
            delay_s = _DELAY_S if self._shelf.index.items else _IDLE_DELAY_S
            self._alarm.set(self._runtime.jitter(delay_s))

    def _foreign_position(self, within: Arcs) -> int | None:
        """A position that this peer has keys or history for, but does not replicate."""
        foreign = difference(within, self._standing.replicated)
        for first, _ in intersection(foreign, self._standing.vouched):
            return first
        for span in foreign:
            for item in self._shelf.index.within(span):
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
            self._retry_s = _DEBOUNCE_S
        else:
            self._retry_s = min(_MAX_RETRY_S, 2 * self._retry_s)
            self._alarm.set(self._runtime.jitter(self._retry_s))

    async def _hand_off_within(self, left: Arcs, most_owners: int) -> Arcs:
        """Returns the positions that it did not come to."""
        try:
            for _ in range(most_owners):
                if (position := self._foreign_position(left)) is None:
                    break
                left = difference(left, await self._hand_to_owner(position))
        except OverlayError as error:
            log.debug("a hand-off failed and will be repeated: %s", error)
        return left

    async def _hand_to_owner(self, position: int) -> Arcs:
        """Returns the positions that were dealt with."""
        standing, own_id = self._standing, self._parts.table.id
        estate = await self._estate_of(position)
        owned = union(estate.owned, [])
        if estate.owner == own_id or not includes(owned, position):
            raise Unavailable("a stand-in answered for the owner")
        arcs = difference(owned, standing.replicated)
        items = [item for span in arcs for item in self._shelf.index.within(span)]
        try:
            await self._reconciler.give(estate.owner, arcs)
        except (StorageFull, TooLarge):
            taken = await self._reconciler.give_each(estate.replicas, arcs)
            if 2 * taken <= len(estate.replicas) + 1 or own_id in estate.replicas:
                return owned
        else:
            if items:
                after = await self._estate_of(position)
                if not after.safe or after.owner != estate.owner or own_id in after.replicas:
                    return owned
                arcs = intersection(arcs, union(after.owned, []))
        arcs = difference(arcs, standing.replicated)
        standing.vouched = difference(standing.vouched, arcs)
        await committed(self._shelf.forget([i for i in items if includes(arcs, i.position)]))
        return owned

    async def _estate_of(self, position: int) -> Estate:
        return ESTATE.decode(await self._parts.router.call(position, "estate", b"", 5.0))

    async def hand_over(self) -> None:
        """Before leaving: give each neighbour what it will replicate without this peer."""
        self._reconciler.leaving = True
        table, index = self._parts.table, self._shelf.index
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
            await self._reconciler.unless_silent(neighbor, self._reconciler.give(neighbor.id, arcs))
        except OverlayError:
            return True
        return False
