"""Read leases: how an owner knows, without asking at each get, that its own copy is the newest.

An owner tells each replica which positions it claims, and then compares its copy with theirs. From
then on the replica notes any write there that another peer coordinates. While there has been none,
it grants a lease on request: the promise to acknowledge no such write for a little over `LEASE_S`.
The owner may answer a get that arrived within `LEASE_S` of asking a majority for leases.
"""

import asyncio
from dataclasses import dataclass
from math import inf

from overlay.core.arcs import Arcs, includes, intersection, union
from overlay.core.messages import LEASES, AskLease, Claim, TellLease
from overlay.node.neighbors.failure_detector import FailureDetector
from overlay.node.neighbors.link_manager import CloseReason, LinkManager
from overlay.node.neighbors.table import RESPONSIVE, Neighbor
from overlay.node.runtime import Runtime
from overlay.node.store.ownership import Ownership, Replica

LEASE_S = 1.3
_PROMISE_S = 1.45
"""Longer than the lease, for clocks that differ in rate and for a pause too short to notice."""
_RENEW_AFTER_S = 1.0
_POLL_S = 0.05


class Lease:
    """The owner's side."""

    def __init__(
        self, runtime: Runtime, links: LinkManager, detector: FailureDetector, ownership: Ownership
    ) -> None:
        self._runtime = runtime
        self._now = runtime.now
        self._detector = detector
        self._ownership = ownership
        self._replicas: dict[str, Replica] | None = None
        self._held_from = self._asked_at = -inf
        self._void_token = -1
        self._has_claimed = False
        self._news: asyncio.Future[None] | None = None
        links.on(TellLease, self._told)
        detector.paused.append(self._void)
        ownership.narrowed.append(self._narrow)

    def claim(self, replica: Replica) -> None:
        """Call this before comparing with a replica whose copy has not been taken in full."""
        self._ownership.forget_pulled(replica)
        if LEASES in replica.neighbor.features:
            self._has_claimed = True
            replica.neighbor.link.send(Claim(self._ownership.owned, True))

    def is_held(self) -> bool:
        """For a get that has just arrived. A lease that is in use is renewed in good time."""
        if self._replicas is not self._ownership.replicas:
            self._count_grants()
        now = self._now()
        age_s = now - self._held_from
        if age_s > _RENEW_AFTER_S and now - self._asked_at > LEASE_S - _RENEW_AFTER_S:
            self._ask(everyone=False)
        return age_s < LEASE_S

    async def acquire(self, position: int, deadline: float) -> bool:
        """Wait for a lease that covers the present moment. False if none is to be had."""
        began_at, ownership = self._now(), self._ownership
        while ownership.is_sure(position) and (now := self._now()) < deadline:
            self.is_held()
            if self._held_from + LEASE_S > began_at:
                return True
            if len(able := self._able()) < self._needed():
                break
            if now - began_at >= _POLL_S:
                self._ask(everyone=True)
                for replica in able:
                    self._detector.await_answer(replica.neighbor, replica.asked_at)
            if self._news is None:
                self._news = asyncio.get_running_loop().create_future()
            await self._runtime.first([self._news], _POLL_S)
        return False

    def _able(self) -> list[Replica]:
        return [r for r in self._ownership.replicas.values() if LEASES in r.neighbor.features]

    def _needed(self) -> int:
        return (len(self._ownership.replicas) + 1) // 2

    def _ask(self, *, everyone: bool) -> None:
        now, able = self._now(), self._able()
        if len(able) < self._needed():
            return
        self._asked_at = now
        if not everyone:
            able = [r for r in able if r.neighbor.health == RESPONSIVE][: self._needed()]
        for replica in able:
            if now - replica.asked_at > LEASE_S - _RENEW_AFTER_S:
                replica.asked_at = now
                replica.neighbor.link.send(AskLease(_token_of(now)))

    def _told(self, neighbor: Neighbor, answer: TellLease) -> None:
        replica = self._ownership.replicas.get(neighbor.id)
        if replica is None or replica.neighbor is not neighbor:
            return
        if not answer.granted:
            self._ownership.doubt(replica)
        elif answer.token > self._void_token:
            replica.leased_from = min(answer.token / 1e6, replica.asked_at)
            self._count_grants()
        if self._news is not None:
            self._news.set_result(None)
            self._news = None

    def _count_grants(self) -> None:
        self._replicas = replicas = self._ownership.replicas
        newest_first = sorted([inf, *(r.leased_from for r in replicas.values())], reverse=True)
        self._held_from = newest_first[self._needed()]

    def _void(self) -> None:
        """The monotonic clock may have missed some time."""
        self._void_token = _token_of(self._now())
        for replica in self._ownership.replicas.values():
            replica.leased_from = replica.asked_at = -inf
        self._count_grants()

    def _narrow(self, former_replicas: list[Replica]) -> None:
        for replica in former_replicas if self._has_claimed else ():
            if LEASES in replica.neighbor.features:
                replica.neighbor.link.send(Claim(self._ownership.owned, False))


def _token_of(time: float) -> int:
    return max(0, int(time * 1e6))


@dataclass(slots=True)
class _Promise:
    neighbor: Neighbor
    spans: Arcs
    until: float
    broken: bool = False
    """Whether the claimant may lack a write, or can no longer be told of one."""


class Promises:
    """A replica's side."""

    def __init__(self, runtime: Runtime, links: LinkManager) -> None:
        self._runtime = runtime
        self._promises: dict[str, _Promise] = {}
        links.on(Claim, self._claimed)
        links.on(AskLease, self._asked)
        links.unlinked.append(self._unlinked)

    def note_write(self, position: int, coordinator: str) -> bool:
        """Call this once a write is stored. Returns whether to `outlast` before acknowledging."""
        bound = False
        for claimant, promise in self._promises.items():
            if claimant != coordinator and includes(promise.spans, position):
                promise.broken = True
                bound = bound or promise.until > self._runtime.now()
        return bound

    async def outlast(self, position: int, coordinator: str) -> None:
        """Wait until no lease that was granted before the write is still running."""
        deadline = self._runtime.now() + _PROMISE_S
        while self._runtime.now() < deadline and self.note_write(position, coordinator):
            await self._runtime.sleep(_POLL_S)

    def _claimed(self, neighbor: Neighbor, claim: Claim) -> None:
        spans, old = union(claim.spans, []), self._promises.get(neighbor.id)
        if claim.afresh:
            self._promises[neighbor.id] = _Promise(neighbor, spans, old.until if old else -inf)
        elif old is not None:
            old.spans = intersection(old.spans, spans)

    def _asked(self, neighbor: Neighbor, ask: AskLease) -> None:
        promise = self._promises.get(neighbor.id)
        if promise is None or promise.broken or promise.neighbor is not neighbor:
            neighbor.link.send(TellLease(ask.token, False))
        else:
            promise.until = self._runtime.now() + _PROMISE_S
            neighbor.link.send(TellLease(ask.token, True))

    def _unlinked(self, neighbor: Neighbor, why: CloseReason) -> None:
        """An owner that has closed the link counts on it no more. Any other may not know yet."""
        if why in ("broke", "left"):
            self._promises.pop(neighbor.id, None)
        elif (promise := self._promises.get(neighbor.id)) is not None:
            promise.broken = True
        now = self._runtime.now()
        self._promises = {i: p for i, p in self._promises.items() if p.until > now or not p.broken}
