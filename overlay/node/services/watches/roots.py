"""The watched keys that this peer owns: it tells their followers when the store may have news."""

from collections.abc import Callable
from contextlib import suppress

from overlay.core.entries import Entry, Stamp
from overlay.core.errors import Unavailable
from overlay.node.runtime import Runtime
from overlay.node.services.keyspace import Keyspace
from overlay.node.services.watches.follower import Follower, Reader

_UNACKNOWLEDGED_S = 0.25
"""A change that no acknowledgement has explained by then came from a repair, or a stand-in."""
_AUDIT_S = 10.0
"""A stand-in's write may not reach the owner at all, or may find no room there."""
_READ_GAP_S = 0.002
"""Between the reads of one audit, which nobody waits for, so that they leave the reader free."""


class Roots:
    def __init__(self, runtime: Runtime, keys: Keyspace) -> None:
        self._runtime = runtime
        self._keys = keys
        self._reader = Reader(runtime, keys)
        """Its own, so that others' watches never wait behind those of this peer's users."""
        self._followers: dict[bytes, Follower] = {}
        self._audit_due = runtime.ticker(self._start_audit, _AUDIT_S)
        keys.acknowledged.append(self._acknowledged)
        keys.stored.append(self._stored)

    def add(self, key: bytes, changed: Callable[[Entry | None], None]) -> None:
        self._followers[key] = Follower(self._runtime, self._reader, key, changed, None)
        self._audit_due.arm()

    def discard(self, key: bytes) -> None:
        if (follower := self._followers.pop(key, None)) is not None:
            follower.close()

    def _acknowledged(self, entry: Entry) -> None:
        if (follower := self._followers.get(entry.key)) is not None:
            follower.acknowledged(entry)

    def _stored(self, key: bytes) -> None:
        if (follower := self._followers.get(key)) is not None:
            follower.check_in(_UNACKNOWLEDGED_S)

    def _start_audit(self) -> None:
        if self._followers:
            self._audit_due.arm()
            self._runtime.spawn(self._audit())

    async def _audit(self) -> None:
        """Read each key, unless this peer's own copy shows that its watchers have the latest."""
        stamps: dict[bytes, Stamp | None] = {}
        with suppress(Unavailable):
            stamps = await self._keys.peek(list(self._followers))
        doubtful = [
            follower
            for key, follower in self._followers.items()
            if key not in stamps or not follower.has_reported(stamps[key])
        ]
        for turn, follower in enumerate(doubtful):
            follower.check_in(turn * _READ_GAP_S)
