"""The caller's side of a write to an owner that keeps no views.

The writer picks the version. It guesses from its own clock, and if the key already has a greater
one it is told so and tops it.
"""

from hashlib import blake2b
from itertools import count

from overlay.core.coordination import HAS_WON, ConditionalWrite, Proposal
from overlay.core.entries import COUNTER, TOMBSTONE_S, Entry, EntryQuery, Put, Stamp, stamp_of
from overlay.core.errors import Conflict, Unavailable
from overlay.core.messages import encode
from overlay.core.versions import NO_VERSION, split_version, successor, version_of
from overlay.core.writes import Write, mismatch, new_stamp
from overlay.node.runtime import Runtime
from overlay.node.services.store.caller import Caller

REGISTER_LIFETIME_S = 600.0
"""Of the keys that decide conditional writes. No round or resent request lasts nearly as long."""


class LegacyCaller:
    def __init__(self, runtime: Runtime, caller: Caller, own_id: str, run: int) -> None:
        self._runtime = runtime
        self._wall_clock = runtime.wall_clock
        self._call, self.get, self.read = caller.call, caller.get, caller.read
        self._own_id = own_id
        self._draws = count(run << 64)
        self._counter = 0

    def nonce(self) -> int:
        """A number of 80 bits that no other run draws."""
        return int.from_bytes(blake2b(next(self._draws).to_bytes(16), digest_size=10).digest())

    async def fall_back(self, write: Write, patient: bool, deadline: float) -> bytes:
        """Make a write by the old protocol, and return the new version."""
        if write.expected is not None:
            return await self._compare_and_set(write, patient, deadline)
        return version_of(await self.write(write.key, write.value, write.ttl_s, patient, deadline))

    async def write(
        self,
        key: bytes,
        value: bytes | None,
        ttl_s: float | None,
        patient: bool,
        deadline: float,
        above: int = 0,
    ) -> Stamp:
        """Write a version that tops every acknowledged one, with a counter above `above`."""
        clock_us = int(self._wall_clock.now() * 1e6)
        self._counter = counter = max(self._counter + 1, above + 1, clock_us)
        for final in (False, True):
            stamp = new_stamp(counter, self._own_id, value is None, ttl_s)
            put = encode(Put(Entry(key, stamp, value or b""), final))
            conflict = COUNTER.decode(await self._call(key, "put", put, deadline, patient))
            if not conflict:
                break
            # A version must name one value, so not one that this run or an earlier one has used.
            step = self._runtime.rng.randint(1, 1000)
            self._counter = counter = max(self._counter, conflict) + step
        return stamp

    async def write_as(
        self,
        version: bytes,
        key: bytes,
        value: bytes | None,
        ttl_s: float | None,
        deadline: float,
        *,
        lasting: bool,
    ) -> None:
        """Have a majority hold this version or a greater one. A value of None deletes.

        If `lasting`, the version is remembered long after the value has expired.
        """
        dead = value is None
        stamp = Stamp(*split_version(version), dead, TOMBSTONE_S if dead else ttl_s, lasting)
        put = encode(Put(Entry(key, stamp, value or b""), True))
        await self._call(key, "put", put, deadline, True)

    async def _compare_and_set(self, write: Write, patient: bool, deadline: float) -> bytes:
        """Even "no value" is sent as the version that was read, so that a copy of the request which
        arrives late cannot win after the key has been taken and freed again.
        """
        key, deadline = write.key, min(deadline, self._runtime.now() + REGISTER_LIFETIME_S / 2)
        while True:
            stamp = stamp_of(await self.read(EntryQuery(key, with_value=False), deadline, patient))
            if reason := mismatch(stamp, write.expected):
                raise Conflict(reason)
            base = version_of(stamp)
            version = successor(base, self._wall_clock.now(), self.nonce())
            payload = encode(
                ConditionalWrite(key, base, Proposal(version, write.value, write.ttl_s))
            )
            reply = await self._call(key, "compare-and-set", payload, deadline, patient)
            if (has_won := HAS_WON.decode(reply)) is None:
                raise Unavailable("the key changes too fast to tell whether this write took effect")
            if has_won:
                return version
            if write.expected != NO_VERSION:
                raise Conflict("another write has replaced that version")
