"""`lock`: claim until it is granted, renew while it is held, and release.

The holder counts its lease from before it sent the claim, and gives it up with a fifth to spare.
The store counts the whole of it from when the claim arrived. So the holder's time ends first.
"""

import logging
from collections.abc import Awaitable, Callable
from math import inf

from msgspec.structs import replace

from overlay.core.bounds import Backoff
from overlay.core.errors import (
    Conflict,
    InvalidInput,
    LockLost,
    NoRoute,
    OverlayError,
    Overloaded,
    Timeout,
    Unavailable,
)
from overlay.core.limits import DEFAULT_TIMEOUT_S, MAX_TIMEOUT_S
from overlay.core.locks import MAX_PLACE_S, MAX_VALUE_BYTES, MIN_TTL_S, Claim, Standing
from overlay.node.arguments import checked_bytes
from overlay.node.recipes.timing import Timing

MARGIN = 0.2
"""The share of the ttl by which the holder gives up before the store does."""
_RENEW_AFTER = 0.25
_WITHDRAW_S, _WITHDRAW_UNHEARD_S = 0.5, 0.05
"""How long to wait for a place to be given up, if the lock has answered and if it has not."""
_INSTANT_S = 0.001
_PASSING = Timeout, Unavailable, Overloaded, NoRoute

log = logging.getLogger("overlay.lock")

Ask = Callable[[Claim | str, float], Awaitable[Standing]]
"""Sends a claim, or the id of one to release, with a timeout."""


def checked_claim(claim_id: str, ttl_s: float, value: bytes, waits: bool) -> Claim:
    if not isinstance(ttl_s, int | float) or not MIN_TTL_S <= ttl_s <= MAX_TIMEOUT_S:
        raise InvalidInput(
            f"a lock's ttl must be from {MIN_TTL_S:g} to {MAX_TIMEOUT_S:g} seconds, not {ttl_s!r}"
        )
    value = checked_bytes(value, "lock's value", MAX_VALUE_BYTES)
    return Claim(claim_id, float(ttl_s), value, bool(waits))


class Lease:
    """One call of `lock`, from its first claim to its release."""

    def __init__(self, name: bytes, claim: Claim, ask: Ask, timing: Timing) -> None:
        self._title = f"the lock {name.decode(errors='backslashreplace')!r}"
        self._claim, self._ask, self._timing = claim, ask, timing
        self.token = 0
        self.ends_at = -inf
        """When the holder must have stopped, unless it has renewed by then."""
        self._renew_at = self._wall_ends_at = -inf
        self._why = "no renewal was answered in time"
        self._was_taken = self._is_over = False
        self._may_have_a_place = True
        self._withdraw_s = _WITHDRAW_UNHEARD_S

    @property
    def left_s(self) -> float:
        """The time until `ends_at`, or 0 once the lock is lost or released."""
        return 0.0 if self._is_over else self._until(self.ends_at)

    @property
    def is_certain(self) -> bool:
        """Whether it is held by the wall clock too, which may be the only one to show a sleep."""
        return self.left_s > 0 and self._timing.wall_time() < self._wall_ends_at

    def lose(self, why: str) -> None:
        if self.left_s:
            self._why, self._is_over = why, True

    def loss(self) -> LockLost:
        return LockLost(f"{self._title} is lost: {self._why}")

    async def acquire(self, timeout_s: float | None) -> None:
        """Return once the lock is held. Without a timeout, a claim that waits does so for ever."""
        timing, claim = self._timing, self._claim
        if timeout_s is None:
            timeout_s = inf if claim.waits else DEFAULT_TIMEOUT_S
        deadline, backoff = timing.now() + timeout_s, self._backoff()
        longest_s, obstacle = min(claim.ttl_s, MAX_PLACE_S) * (1 - MARGIN), ""
        warn_at = timing.now() + MAX_PLACE_S
        while left_s := self._until(deadline):
            try:
                standing = await self._send(claim, min(left_s, longest_s))
            except _PASSING as error:
                if left_s > longest_s or not obstacle:  # The last attempts have little time.
                    obstacle = str(error)
                if timing.now() >= warn_at:
                    log.warning("%s cannot be reached, and is waited for: %s", self._title, error)
                    warn_at = inf
            else:
                if standing.granted and self.is_certain:
                    self._was_taken = True
                    return
                warn_at, self._withdraw_s = timing.now() + MAX_PLACE_S, _WITHDRAW_S
                if standing.granted:
                    obstacle = "it was granted, but the answer took most of the ttl"
                else:
                    obstacle = f"it {_described(standing)}"
                    if not claim.waits:
                        self._may_have_a_place = backoff.attempts > 0
                        raise Conflict(f"{self._title} {_described(standing)}")
                    backoff.reset()
                    continue
            await timing.sleep(min(timing.jitter(backoff.next_s()), self._until(deadline)))
        message = f"{self._title} was not taken within {timeout_s:g} s: {obstacle}"
        raise Timeout(message.removesuffix(": "))

    async def renew(self, pause: Callable[[float], Awaitable[object]]) -> None:
        """Keep the lock until it is lost or released. A `pause` may end early."""
        timing, backoff = self._timing, self._backoff()
        renewal = replace(self._claim, value=b"", waits=False, token=self.token)
        while left_s := self.left_s:
            if self.is_certain and (wait_s := self._until(self._renew_at)):
                await pause(wait_s)
                continue
            try:
                if not (await self._send(renewal, min(left_s, DEFAULT_TIMEOUT_S))).granted:
                    self.lose("its lease has run out in the store")
                backoff.reset()
            except OverlayError as error:
                if not self._is_over:
                    self._why = f"it could not be renewed in time: {error}"
                await pause(min(self.left_s, timing.jitter(backoff.next_s())))

    def end(self) -> float:
        """Stop holding or waiting, and return how long the user should wait for `release`.

        One that has lost the lock is probably cut off, and must not wait to hear of its loss.
        """
        patience_s = self.left_s if self._was_taken else self._withdraw_s
        self.lose("it has been released")
        self._is_over = True
        return patience_s

    async def release(self) -> None:
        """Give up the lock, or the place in its queue. If that fails, either lapses by itself."""
        was_held = self._was_taken and self._until(self.ends_at)
        if self._may_have_a_place:
            try:
                await self._ask(self._claim.id, DEFAULT_TIMEOUT_S)
            except OverlayError as error:
                level = logging.WARNING if was_held else logging.DEBUG
                log.log(level, "%s is left to run out: %s", self._title, error)

    async def _send(self, claim: Claim, timeout_s: float) -> Standing:
        """Send a claim, and take the lease that it is granted. A lost one stays lost."""
        sent_at, wall_sent_at = self._timing.now(), self._timing.wall_time()
        standing = await self._ask(claim, timeout_s)
        if standing.granted and standing.holder and (self.left_s or not claim.token):
            self.token, ttl_s = standing.holder.token, claim.ttl_s
            usable_s = min(ttl_s, standing.holder.ttl) - MARGIN * ttl_s
            self.ends_at, self._wall_ends_at = sent_at + usable_s, wall_sent_at + usable_s
            self._renew_at = self.ends_at - (1 - MARGIN - _RENEW_AFTER) * ttl_s
        return standing

    def _until(self, moment: float) -> float:
        """The time until then, or 0 if that is too short for a timer."""
        left_s = moment - self._timing.now()
        return left_s if left_s > _INSTANT_S else 0.0

    def _backoff(self) -> Backoff:
        longest_s = min(self._claim.ttl_s, MAX_PLACE_S) / 10
        return Backoff(longest_s / 8, longest_s)


class Lock:
    """What the block of `lock` is given."""

    def __init__(self, lease: Lease) -> None:
        self._lease = lease
        self.token = lease.token
        """Greater than that of each earlier holder. Send it with whatever the lock guards."""

    def __repr__(self) -> str:
        return f"<Lock with the token {self.token}, {'held' if self.held else 'not held'}>"

    @property
    def held(self) -> bool:
        """Whether, by this machine's clocks, nobody else can have the lock at this moment."""
        return self._lease.is_certain

    @property
    def left(self) -> float:
        """The seconds until it is lost unless it is renewed, or 0 once it is lost or released."""
        return self._lease.left_s


def _described(standing: Standing) -> str:
    if (holder := standing.holder) is None:
        return f"is being handed to a waiter at the peer {standing.next_peer}"
    value = holder.value.decode(errors="backslashreplace")
    who = f"{value!r:.200} at the peer {holder.peer}" if value else f"the peer {holder.peer}"
    return f"is held by {who}, with the token {holder.token}"
