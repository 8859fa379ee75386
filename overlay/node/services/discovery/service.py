"""The caller's side of `announce` and `discover`."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

from msgspec.structs import replace

from overlay.core.coordination import (
    ANNOUNCEMENT_LEASE_S,
    LISTINGS,
    Listing,
    ListingQuery,
    hash_of_name,
    position_of_hash,
)
from overlay.core.errors import OverlayError
from overlay.core.messages import DISCOVERY, encode
from overlay.core.records import Announcement
from overlay.node.routing.interface import Routing
from overlay.node.runtime import Runtime
from overlay.node.service import Service
from overlay.node.services.discovery.registry import Registry

_RENEW_S = ANNOUNCEMENT_LEASE_S / 3
_RETRY_S = 1.0
_WITHDRAW_S = 3.0

log = logging.getLogger("overlay.node")


class Discovery(Service):
    features = (DISCOVERY,)

    def __init__(self, runtime: Runtime, routing: Routing, nonce: Callable[[], int]) -> None:
        self._runtime = runtime
        self._stats = runtime.stats
        self._id = routing.id
        self._routing = routing
        self._nonce = nonce
        self.listings = Registry(runtime, routing).listings
        self._renewals: dict[Listing, asyncio.Task[None]] = {}

    async def leave(self) -> None:
        await asyncio.gather(*map(self._withdraw, list(self._renewals)))

    @asynccontextmanager
    async def announce(self, name: bytes, payload: bytes, timeout_s: float) -> AsyncIterator[None]:
        token = self._nonce() >> 20
        listing = Listing(hash_of_name(name), self._id, token, payload, ANNOUNCEMENT_LEASE_S)
        self._renewals[listing] = self._runtime.spawn(self._renew(listing))
        try:
            await self._send(listing, timeout_s)
        except BaseException:
            self._runtime.spawn(self._withdraw(listing))  # It may have arrived all the same.
            raise
        try:
            yield
        finally:
            # In a task of its own, so that it ends even if the caller is cancelled again.
            await asyncio.wait([self._runtime.spawn(self._withdraw(listing))])

    async def discover(
        self, name: bytes, limit: int, patient: bool, timeout_s: float
    ) -> list[Announcement]:
        query = ListingQuery(hash_of_name(name), limit)
        found = LISTINGS.decode(await self._call(query.name, "discover", query, timeout_s, patient))
        return [Announcement(each.peer, each.payload or b"") for each in found]

    async def _renew(self, listing: Listing) -> None:
        pause_s, renewed_at = _RENEW_S, self._runtime.now()
        while True:
            await self._runtime.sleep(pause_s * self._runtime.rng.uniform(0.8, 1.0))
            try:
                await self._send(listing, _RENEW_S / 2)
                pause_s, renewed_at = _RENEW_S, self._runtime.now()
            except OverlayError as error:
                pause_s = _RETRY_S
                if self._runtime.now() - renewed_at > ANNOUNCEMENT_LEASE_S:
                    self._stats.announcements_lapsed += 1
                    log.warning("an announcement of %s has lapsed for now: %s", self._id, error)
                    renewed_at = float("inf")

    async def _withdraw(self, listing: Listing) -> None:
        if (renewal := self._renewals.pop(listing, None)) is not None:
            renewal.cancel()
            with suppress(OverlayError):  # Its lease will end it.
                await self._send(replace(listing, payload=None), _WITHDRAW_S)

    async def _send(self, listing: Listing, timeout_s: float) -> None:
        """Send a listing, and withdraw what an earlier run of this peer has left under the name."""
        deadline = self._runtime.now() + timeout_s
        reply = await self._call(listing.name, "announce", [listing], timeout_s, patient=False)
        if reply:
            standing = {each.token for each in self._renewals}
            if left := [each for each in LISTINGS.decode(reply) if each.token not in standing]:
                with suppress(OverlayError):  # Their leases will end them.
                    left_s = deadline - self._runtime.now()
                    await self._call(listing.name, "announce", left, left_s, patient=False)

    async def _call(
        self, name: bytes, service: str, message: object, timeout_s: float, patient: bool
    ) -> bytes:
        position, deadline = position_of_hash(name), self._runtime.now() + timeout_s
        return await self._routing.call_owner(position, service, encode(message), deadline, patient)
