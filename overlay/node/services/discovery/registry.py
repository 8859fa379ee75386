"""A name's owner, and the peers next to it: they hold its announcements and answer for them."""

import asyncio
from collections.abc import Coroutine, Iterator
from math import inf
from typing import Any

from overlay.core.arcs import REPLICA_SIDE
from overlay.core.coordination import (
    ANNOUNCEMENT_LEASE_S,
    LISTING_QUERY,
    LISTINGS,
    MAX_DISCOVERED,
    MAX_WITHDRAWN,
    Listing,
    ListingQuery,
    position_of_hash,
)
from overlay.core.errors import Overloaded, Unavailable
from overlay.core.limits import Limits
from overlay.core.messages import DISCOVERY, Forward, encode
from overlay.node.routing.forwarding.router import MessageRouter, Target
from overlay.node.routing.neighbors.failure_detector import FailureDetector
from overlay.node.routing.neighbors.table import RESPONSIVE, SILENT, Neighbor, Table
from overlay.node.runtime import Runtime
from overlay.node.services.discovery.listings import Listings

_UPKEEP_S = 0.5
_SWEEP_S = 5.0
_CALL_TIMEOUT_S = 5.0
_POLL_S = 0.05
_MAX_CONSULTED = 4096


class Registry:
    def __init__(
        self,
        runtime: Runtime,
        limits: Limits,
        table: Table,
        detector: FailureDetector,
        router: MessageRouter,
    ) -> None:
        self._runtime = runtime
        self._table = table
        self._detector = detector
        self._router = router
        self.listings = Listings(runtime.now, runtime.rng, limits.max_listings)
        self._owned: dict[bytes, None] = {}
        """The names whose announcements have come to this peer as their owner."""
        self._uncopied: list[Listing] = []
        self._ring: list[Neighbor] | None = None
        self._ring_changed_at = self._swept_at = -inf
        self._consulted: dict[bytes, None] = {}
        """The names that the present ring has been asked about."""
        self._upkeep = runtime.alarm(self._keep_up)
        detector.paused.append(self._paused)
        router.serve("announce", self._announced, perishable=True)
        router.serve("copy-listings", self._copied, perishable=True)
        router.serve("pull-listings", self._pulled)
        router.serve("discover", self._asked)

    def _announced(self, request: Forward) -> bytes:
        """A new announcement is answered with its sender's others under that name, if any.

        Only the sender can tell which of those are from an earlier run, and withdraw them.
        """
        is_news, has_room, others = False, True, []
        for listing in LISTINGS.decode(request.payload):
            is_new = not self.listings.holds(listing)
            is_news |= listing.payload is None or is_new
            if is_new and listing.payload is not None and listing.peer == request.origin:
                others = self.listings.withdrawals(listing.name, listing.peer, MAX_DISCOVERED)
            if self.listings.merge(listing):
                self._owned[listing.name] = None
                self._uncopied.append(listing)
            else:
                has_room &= listing.payload is None
        self._upkeep.set(_UPKEEP_S)
        if is_news or len(self._uncopied) >= MAX_DISCOVERED:  # Renewals can wait for company.
            self._copy()
        if not has_room:
            count = self.listings.count
            raise Overloaded(f"{self._table.id} is at its limit of {count} announcements")
        return encode(others) if others else b""

    def _copied(self, request: Forward) -> bytes:
        self._merge(request.payload)
        return b""

    def _merge(self, packed: bytes) -> None:
        for listing in LISTINGS.decode(packed):
            self.listings.merge(listing)
        self._upkeep.set(_UPKEEP_S)

    def _pulled(self, request: Forward) -> bytes:
        query = LISTING_QUERY.decode(request.payload)
        return encode(self.listings.sample(query.name, query.limit, MAX_WITHDRAWN))

    def _asked(self, request: Forward) -> bytes | Coroutine[Any, Any, bytes]:
        query = LISTING_QUERY.decode(request.payload)
        self._note_ring()
        is_established = self._runtime.now() - self._ring_changed_at > ANNOUNCEMENT_LEASE_S
        if is_established or query.name in self._consulted:
            return encode(self.listings.sample(query.name, query.limit))
        return self._consult_ring(query)

    async def _consult_ring(self, query: ListingQuery) -> bytes:
        ring, question = self._table.ring, encode(ListingQuery(query.name, MAX_DISCOVERED))
        calls = {
            n: self._router.call(n.id, "pull-listings", question, _CALL_TIMEOUT_S)
            for n in ring
            if DISCOVERY in n.features and n.health != SILENT
        }
        try:
            while waiting := [c for n, c in calls.items() if not c.done() and n.health != SILENT]:
                await self._runtime.first(waiting, _POLL_S)
            answers = [c.result() for c in calls.values() if c.done() and not c.exception()]
        finally:
            for call in calls.values():
                call.cancel()
        if 2 * len(answers) < len(calls):
            raise Unavailable("too few of the peers that hold the name's announcements answered")
        for answer in answers:
            self._merge(answer)
        if ring is self._ring and len(answers) == len(calls):
            self._consulted[query.name] = None
            if len(self._consulted) > _MAX_CONSULTED:
                del self._consulted[next(iter(self._consulted))]
        return encode(self.listings.sample(query.name, query.limit))

    def _note_ring(self) -> None:
        if self._table.ring is self._ring:
            return
        self._ring, self._ring_changed_at = self._table.ring, self._runtime.now()
        self._consulted.clear()
        for name in list(self._owned):
            position = position_of_hash(name)
            if self._table.nearest_in_angle(position, RESPONSIVE) is not None:
                del self._owned[name]
                self._tell(position, "announce", self.listings.of(name))

    def _paused(self) -> None:
        self._ring = None
        if self._detector.is_waking:  # The clock may have missed the pause.
            self.listings.clear()

    def _keep_up(self) -> None:
        self._copy()
        self._note_ring()
        if (now := self._runtime.now()) - self._swept_at >= _SWEEP_S:
            self._swept_at = now
            self.listings.sweep()
            self._owned = {name: None for name in self._owned if name in self.listings}
        if self.listings.count:
            self._upkeep.set(_UPKEEP_S if self._owned else _SWEEP_S)

    def _copy(self) -> None:
        listings, self._uncopied, table = self._uncopied, [], self._table
        sides = (table.beside(table.position, side)[:REPLICA_SIDE] for side in (1, -1))
        for neighbor in dict.fromkeys(n for side in sides for n in side) if listings else ():
            if DISCOVERY in neighbor.features:
                self._tell(neighbor.id, "copy-listings", listings)

    def _tell(self, target: Target, service: str, listings: list[Listing]) -> None:
        """No answer is awaited: the next renewal makes up for a loss."""
        for batch in _batches(listings):
            call = self._router.call(target, service, encode(batch), _CALL_TIMEOUT_S)
            call.add_done_callback(asyncio.Future.exception)


def _batches(listings: list[Listing]) -> Iterator[list[Listing]]:
    for start in range(0, len(listings), MAX_DISCOVERED):
        yield listings[start : start + MAX_DISCOVERED]
