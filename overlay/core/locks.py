"""The state of a lock, which is one entry of the store, and what each request makes of it.

The entry holds the holder and the queue. Each of them lapses unless it is renewed, and the entry's
own lifetime is the clock for that: every write sets it to `_LIFETIME_S`, so what is missing from it
is the time since the last write, as the store measures it under any coordinator.
"""

from hashlib import sha256
from typing import Annotated, Literal

from msgspec import Meta, Struct
from msgspec.structs import replace

from overlay.core.entries import RESERVED_PREFIX, Entry
from overlay.core.errors import Overloaded
from overlay.core.limits import KIB, MAX_TIMEOUT_S
from overlay.core.messages import Codec, Count, encode
from overlay.core.records import LockHolder, PeerId, VersionedValue
from overlay.core.versions import value_of
from overlay.core.writes import new_stamp

LOCK_PREFIX = RESERVED_PREFIX + b"lock/"
DEFAULT_TTL_S = 10.0
MIN_TTL_S = 0.1
MAX_VALUE_BYTES = KIB
MAX_WAITERS = 1024
MAX_PLACE_S = 10.0
"""A waiter that is not heard from keeps its place for this long, or for its ttl if that is less."""

_LIFETIME_S = 365 * 86_400.0
_MAX_RELEASED = 16

ClaimId = Annotated[str, Meta(pattern=r"^[0-9a-f]{16}\Z")]
_Value = Annotated[bytes, Meta(max_length=MAX_VALUE_BYTES)]


class Claim(Struct, frozen=True, array_like=True, gc=False):
    """Asks for a lock, or renews it. It is safe to repeat, also through another peer."""

    id: ClaimId
    """The same from the first claim of one `lock` call to its release."""
    ttl_s: Annotated[float, Meta(ge=MIN_TTL_S, le=MAX_TIMEOUT_S)]
    value: _Value = b""
    waits: bool = False
    """Whether to take a place in the queue, or to keep it."""
    token: Count = 0
    """That of the holder which renews. Such a claim never takes the lock anew."""


class LockRequest(Struct, frozen=True, array_like=True, gc=False):
    """From a caller to the lock's owner: a claim, or the id of one to release."""

    name_hash: Annotated[bytes, Meta(min_length=32, max_length=32)]
    claim: Claim | ClaimId


class Standing(Struct, frozen=True, gc=False):
    """The answer to a claim."""

    granted: bool
    holder: LockHolder | None
    next_peer: PeerId | None
    """The peer of the first waiter."""


class _Place(Struct, frozen=True, array_like=True, gc=False):
    """The holder's or a waiter's."""

    id: ClaimId
    peer: PeerId
    until: float
    token: Count = 0
    value: _Value = b""


class LockState(Struct, frozen=True, array_like=True):
    format: Literal[1] = 1
    now: float = 0.0
    """The lock's own time, in which each `until` is given."""
    holder: _Place | None = None
    queue: Annotated[tuple[_Place, ...], Meta(max_length=MAX_WAITERS)] = ()
    released: Annotated[tuple[ClaimId, ...], Meta(max_length=_MAX_RELEASED)] = ()
    """The latest, so that a claim which arrives after its release takes nothing."""

    @property
    def shown_holder(self) -> LockHolder | None:
        if (holder := self.holder) is None:
            return None
        return LockHolder(holder.peer, holder.token, holder.value, holder.until - self.now)

    @property
    def whose_turn(self) -> str | None:
        """The waiter whose next claim takes the lock."""
        return self.queue[0].id if self.queue and self.holder is None else None

    def standing(self, claim_id: str) -> Standing:
        is_granted = self.holder is not None and self.holder.id == claim_id
        return Standing(is_granted, self.shown_holder, self.queue[0].peer if self.queue else None)

    def longest_wait_s(self, claim_id: str) -> float:
        """When all that are ahead of a waiter have lapsed, unless they are renewed."""
        until = self.holder.until if self.holder else self.now
        for place in self.queue:
            if place.id == claim_id:
                break
            until = max(until, place.until)
        return until - self.now

    def after_claim(self, claim: Claim, peer: str, token: int) -> "LockState":
        """The next state, which is this object if nothing changes. A new holder gets the `token`.

        Only a renewal lengthens a lease, so a caller that hears no answers keeps nobody waiting.
        """
        holder, until = self.holder, self.now + claim.ttl_s
        if holder is not None and holder.id == claim.id:
            if claim.token != holder.token:
                # It is told the time that is left. Only a write binds later coordinators to that.
                return replace(self)
            return replace(self, holder=replace(holder, peer=peer, until=until))
        if claim.token or claim.id in self.released:
            return self
        if holder is None and self.whose_turn in (None, claim.id):
            holder = _Place(claim.id, peer, until, token, claim.value)
            return replace(self, holder=holder, queue=self.queue[1:])
        if not claim.waits:
            return self
        places = {place.id: place for place in self.queue}
        places[claim.id] = _Place(claim.id, peer, min(until, self.now + MAX_PLACE_S))
        if len(places) > MAX_WAITERS:
            raise Overloaded(f"the lock has {MAX_WAITERS} waiters already")
        return replace(self, queue=tuple(places.values()))

    def after_release(self, claim_id: str) -> "LockState":
        if claim_id in self.released:
            return self
        return replace(
            self,
            holder=None if self.holder and self.holder.id == claim_id else self.holder,
            queue=tuple(place for place in self.queue if place.id != claim_id),
            released=(*self.released, claim_id)[-_MAX_RELEASED:],
        )


LOCK_REQUEST = Codec(LockRequest, "request about a lock")
STANDING = Codec(Standing, "answer to a claim")
_STATE = Codec(LockState, "state of a lock")


def hash_of_lock(name: bytes) -> bytes:
    return sha256(name).digest()


def lock_key(name: bytes) -> bytes:
    return LOCK_PREFIX + hash_of_lock(name)


def state_of(stored: VersionedValue | None) -> LockState:
    """The state at the time of reading, without those that have lapsed."""
    if stored is None:
        return LockState()
    state = _STATE.decode(stored.value)
    now = state.now + max(0.0, _LIFETIME_S - (stored.ttl or _LIFETIME_S))
    holder = state.holder if state.holder and state.holder.until > now else None
    queue = tuple(place for place in state.queue if place.until > now)
    return replace(state, now=now, holder=holder, queue=queue)


def apply(
    request: LockRequest, peer: str, clock_us: int, entry: Entry | None
) -> tuple[Entry | None, LockState]:
    """The entry after a request through `peer`, and its state. Raises `Overloaded`.

    A token is the counter of the write that grants it. So it tops all that the entry has had, and
    follows the clock where there is no entry to go by, as in a new network.
    """
    before = state_of(value_of(entry))
    counter = max(clock_us, entry.stamp.counter + 1 if entry else 1)
    if isinstance(request.claim, Claim):
        state = before.after_claim(request.claim, peer, counter)
    else:
        state = before.after_release(request.claim)
    if state is before:
        return entry, state
    stamp = new_stamp(counter, peer, False, _LIFETIME_S)
    return Entry(LOCK_PREFIX + request.name_hash, stamp, encode(state)), state
