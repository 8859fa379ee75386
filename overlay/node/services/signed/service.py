"""Writes and verifies signed values."""

import logging

from overlay.core.bounds import BoundedDict
from overlay.core.entries import Entry, EntryQuery, Stamp
from overlay.core.errors import ProtocolError, Tampered
from overlay.core.messages import encode
from overlay.core.signed_values import (
    COUNTER_STEP,
    SIGNED_PREFIX,
    SIGNED_VALUE,
    SignedValue,
    bound_counter,
    is_bound,
    network_statement,
    signed_key,
    statement,
    writer_of,
)
from overlay.core.versions import split_version
from overlay.node.ports import Keyring
from overlay.node.runtime import Runtime
from overlay.node.service import Service
from overlay.node.services.keyspace import Keyspace

_MAX_REMEMBERED = 16_384
_MAX_LEAP = 1000

log = logging.getLogger("overlay.node")


class SignedValues(Service):
    def __init__(self, runtime: Runtime, keys: Keyspace, keyring: Keyring, own_id: str) -> None:
        self._stats = runtime.stats
        self._now = runtime.now
        self._wall_clock = runtime.wall_clock
        self._keys = keys
        self._keyring = keyring
        self._id = own_id
        self._rng = runtime.rng
        self._counter = 0
        """That of the latest write. No two may share one, whatever the clock says."""
        self._seen = BoundedDict[bytes, int](_MAX_REMEMBERED)
        """The greatest counter that each key is known to have had."""
        keys.guard(SIGNED_PREFIX, lambda entry: self._verified(entry) is not None)

    async def write(
        self, name: bytes, value: bytes | None, max_bytes: int, timeout_s: float
    ) -> None:
        """Sign and store a value, or delete it with None. Signed, it may take `max_bytes`."""
        keyring, key = self._keyring, signed_key(self._id, name)
        deadline = self._now() + timeout_s
        stored = await self._counter_to_top(key, deadline)
        self._counter = counter = self._next_counter(key, stored)
        envelope = self._signed(key, counter, value)
        if len(envelope) > max_bytes:
            self._stats.signed_unbound += 1
            log.warning(
                "the signed value %r has no room for the signature that binds it to the network "
                "%r; make it %d bytes shorter",
                name,
                keyring.network,
                len(envelope) - max_bytes,
            )
            envelope = self._signed(key, counter := counter + 1, value)
        version = counter.to_bytes(8) + bytes.fromhex(self._id)
        await self._keys.write_as(version, key, envelope, deadline)
        self._remember(key, counter)

    async def read(self, writer: str, name: bytes, timeout_s: float) -> bytes | None:
        key = signed_key(writer, name)
        least = self._seen.get(key, 0)
        entry = await self._keys.read(EntryQuery(key, settles=True), self._now() + timeout_s)
        signed = None if entry is None or entry.key != key else self._verified(entry)
        if entry is not None and signed is None:
            raise Tampered(
                f"what is stored under this name was not signed by {writer} in this network"
            )
        if (counter := 0 if entry is None else entry.stamp.counter) < least:
            raise Tampered(f"a value of {writer} that this peer has seen was lost or rolled back")
        if signed is None:
            return None
        self._remember(key, counter)
        return signed.value

    async def restore(self, key: bytes, envelope: bytes, version: bytes, timeout_s: float) -> None:
        """Store any writer's value as a scan has given it, unless a later one is there."""
        entry = Entry(key, Stamp(*split_version(version), False, None), envelope)
        if not key.startswith(SIGNED_PREFIX) or self._verified(entry) is None:
            raise Tampered("the value was not signed by its writer in this network")
        await self._keys.write_as(version, key, envelope, self._now() + timeout_s)

    async def _counter_to_top(self, key: bytes, deadline: float) -> int:
        """A counter beyond the stored one, or 0 if the next write tops that anyway.

        Only a counter that this peer has signed is believed. Otherwise one false answer could make
        it sign the last one that there is.
        """
        entry = await self._keys.read(EntryQuery(key, with_value=False), deadline)
        if self._is_topped(key, entry):
            return 0
        entry = await self._keys.read(EntryQuery(key), deadline)
        if entry is None or self._is_topped(key, entry):
            return 0
        if entry.key != key or self._verified(entry, in_any_network=True) is None:
            raise Tampered(
                "a value that this peer has not signed is said to be stored under this name"
            )
        # An earlier run may have signed the very next counter, in a write that few replicas took.
        return entry.stamp.counter + self._rng.randrange(_MAX_LEAP) * COUNTER_STEP

    def _is_topped(self, key: bytes, entry: Entry | None) -> bool:
        return entry is None or entry.stamp.counter < self._next_counter(key, 0)

    def _next_counter(self, key: bytes, above: int) -> int:
        above = max(above, self._counter, self._seen.get(key, 0))
        return bound_counter(self._wall_clock.now(), above)

    def _signed(self, key: bytes, counter: int, value: bytes | None) -> bytes:
        keyring, text = self._keyring, statement(key, counter, value)
        second = (
            keyring.sign(network_statement(keyring.network, text)) if is_bound(counter) else None
        )
        return encode(SignedValue(1, keyring.public_key, keyring.sign(text), value, second))

    def _verified(self, entry: Entry, *, in_any_network: bool = False) -> SignedValue | None:
        keyring, stamp, writer = self._keyring, entry.stamp, writer_of(entry.key)
        if stamp.dead or stamp.ttl_s is not None or stamp.writer != writer:
            return None
        try:
            signed = SIGNED_VALUE.decode(entry.value)
        except ProtocolError:
            return None
        text = statement(entry.key, stamp.counter, signed.value)
        claims = [(signed.signature, text)]
        if is_bound(stamp.counter) and not in_any_network:
            claims.append(
                (signed.network_signature or b"", network_statement(keyring.network, text))
            )
        is_valid = all(keyring.verify(writer, signed.public_key, *claim) for claim in claims)
        return signed if is_valid else None

    def _remember(self, key: bytes, counter: int) -> None:
        self._seen[key] = max(counter, self._seen.get(key, 0))
