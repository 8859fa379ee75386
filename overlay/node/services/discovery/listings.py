"""The announcements that this peer holds for others, by name."""

from collections.abc import Callable
from itertools import islice
from random import Random
from typing import NamedTuple

from overlay.core.coordination import ANNOUNCEMENT_LEASE_S, Listing


class _Held(NamedTuple):
    payload: bytes | None
    until: float


class Listings:
    def __init__(self, now: Callable[[], float], rng: Random, capacity: int) -> None:
        self._now = now
        self._rng = rng
        self._capacity = capacity
        self._by_name: dict[bytes, dict[tuple[str, int], _Held]] = {}
        self.count = 0

    def holds(self, listing: Listing) -> bool:
        return (listing.peer, listing.token) in self._by_name.get(listing.name, ())

    def merge(self, listing: Listing) -> bool:
        """False if it is new, and there is no room."""
        key, until = (listing.peer, listing.token), self._now() + listing.left_s
        old = self._by_name.get(listing.name, {}).get(key)
        if old is None:
            if self.count >= self._capacity:
                return False
            self.count += 1
            old = _Held(listing.payload, until)
        # Renewals must not keep a withdrawal alive, or one made in error would last for ever.
        if old.payload is not None or listing.payload is None:
            held = _Held(listing.payload, max(until, old.until))
            self._by_name.setdefault(listing.name, {})[key] = held
        return True

    def withdrawals(self, name: bytes, peer: str, limit: int) -> list[Listing]:
        """What would withdraw a peer's oldest announcements under a name."""
        standing = (
            Listing(name, peer, token, None, ANNOUNCEMENT_LEASE_S)
            for (announcer, token), held in self._by_name.get(name, {}).items()
            if announcer == peer and held.payload is not None
        )
        return list(islice(standing, limit))

    def of(self, name: bytes) -> list[Listing]:
        """Those that have not run out, withdrawn ones included."""
        now = self._now()
        return [
            Listing(name, *key, held.payload, min(ANNOUNCEMENT_LEASE_S, held.until - now))
            for key, held in self._by_name.get(name, {}).items()
            if held.until > now
        ]

    def sample(self, name: bytes, standing: int, withdrawn: int = 0) -> list[Listing]:
        """At most so many of each sort, in random order."""
        listings, chosen = self.of(name), list[Listing]()
        for is_withdrawn, limit in ((False, standing), (True, withdrawn)):
            sort = [each for each in listings if (each.payload is None) == is_withdrawn]
            chosen += self._rng.sample(sort, min(limit, len(sort)))
        return chosen

    def sweep(self) -> None:
        now = self._now()
        for name, held in list(self._by_name.items()):
            if left := {key: each for key, each in held.items() if each.until > now}:
                self._by_name[name] = left
            else:
                del self._by_name[name]
        self.count = sum(map(len, self._by_name.values()))

    def clear(self) -> None:
        self._by_name.clear()
        self.count = 0

    def __contains__(self, name: bytes) -> bool:
        return name in self._by_name
