"""A name's owner, and the peers next to it: they hold its announcements and answer for them."""

import asyncio
from contextlib import suppress
from math import inf

from overlay.core.arcs import REPLICA_SIDE
from overlay.core.bounds import BoundedDict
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
from overlay.core.errors import Overloaded, Timeout, Unavailable
from overlay.core.messages import DISCOVERY, Forward, encode
from overlay.node.routing.interface import RESPONSIVE, SILENT, Neighbor, Routing, Target
from overlay.node.runtime import Runtime
from overlay.node.services.discovery.listings import Listings

_UPKEEP_S = 0.5
_SWEEP_S = 5.0
_CALL_TIMEOUT_S = 5.0
_POLL_S = 0.05
_MAX_CONSULT_S = 1.0
"""How long an announcement waits for the ring's copies."""
_MAX_CONSULTED = 4096


class Registry:
    def __init__(self, runtime: Runtime, routing: Routing) -> None:
        self._runtime = runtime
        self._table = routing.table
        self._routing = routing
        self.listings = Listings(runtime.now, runtime.rng, runtime.limits.max_listings)
        self._owned: dict[bytes, None] = {}
        """The names whose announcements have come to this peer as their owner."""
        self._uncopied: list[Listing] = []
        self._ring: list[Neighbor] | None = None
        self._ring_changed_at = self._swept_at = -inf
        self._consulted = BoundedDict[bytes, None](_MAX_CONSULTED)
        """The names that the present ring has been asked about."""
        self._upkeep = runtime.alarm(self._keep_up)
        routing.paused.append(self._paused)
        routing.serve("announce", self._announced, perishable=True, for_callers=True)
        routing.serve("copy-listings", self._copied, perishable=True)
        routing.serve("pull-listings", self._pulled)
        routing.serve("discover", self._asked, for_callers=True)

    async def _announced(self, request: Forward) -> bytes:
        """Take announcements, and answer a new one with its sender's others under that name.

        Only the sender can tell which of those are from an earlier run, and withdraw them.
        """
        is_news, has_room, first = False, True, None
        for listing in LISTINGS.decode(request.payload):
            is_new = not self.listings.holds(listing)
            is_news |= listing.payload is None or is_new
            if is_new and listing.payload is not None and listing.peer == request.origin:
                first = listing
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
        if first is None:
            return b""
        with suppress(Timeout, Unavailable):  # The sender's leases will end the others.
            limit_s = min(_MAX_CONSULT_S, request.timeout_ms / 2000)
            await self._runtime.within(limit_s, self._catch_up(first.name), "the ring")
        held = self.listings.withdrawals(first.name, first.peer, MAX_DISCOVERED)
        others = [each for each in held if each.token != first.token]
        return encode(others) if others else b""

    async def _copied(self, request: Forward) -> bytes:
        self._merge(request.payload)
        return b""

    def _merge(self, packed: bytes) -> None:
        for listing in LISTINGS.decode(packed):
            self.listings.merge(listing)
        self._upkeep.set(_UPKEEP_S)

    async def _pulled(self, request: Forward) -> bytes:
        query = LISTING_QUERY.decode(request.payload)
        return encode(self.listings.sample(query.name, query.limit, MAX_WITHDRAWN))

    async def _asked(self, request: Forward) -> bytes:
        query = LISTING_QUERY.decode(request.payload)
        await self._catch_up(query.name)
        return encode(self.listings.sample(query.name, query.limit))

    async def _catch_up(self, name: bytes) -> None:
        """Fetch the ring's copies, unless every announcement must have come here by itself."""
        self._note_ring()
        is_established = self._runtime.now() - self._ring_changed_at > ANNOUNCEMENT_LEASE_S
        if not (is_established or name in self._consulted):
            await self._consult_ring(name)

    async def _consult_ring(self, name: bytes) -> None:
        ring, question = self._table.ring, encode(ListingQuery(name, MAX_DISCOVERED))
        calls = {
            n: self._routing.call(n.id, "pull-listings", question, _CALL_TIMEOUT_S)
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
            self._consulted[name] = None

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
        if self._routing.is_waking:  # The clock may have missed the pause.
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
        """Send listings, and await no answer: the next renewal makes up for a loss."""
        for start in range(0, len(listings), MAX_DISCOVERED):
            batch = listings[start : start + MAX_DISCOVERED]
            call = self._routing.call(target, service, encode(batch), _CALL_TIMEOUT_S)
            call.add_done_callback(asyncio.Future.exception)
