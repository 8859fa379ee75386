"""The read leases that this peer grants to an owner of release 0.2.0.

The owner tells each replica which positions it claims, and then compares its copy with theirs. From
then on the replica notes any write there that another peer coordinates. While there has been none,
it grants a lease on request: the promise to acknowledge no such write for `_PROMISE_S`.
"""

from dataclasses import dataclass
from math import inf

from overlay.core.arcs import Arcs, includes, intersection, union
from overlay.core.messages import AskLease, Claim, TellLease
from overlay.node.routing.interface import CloseReason, Neighbor, Routing
from overlay.node.runtime import Runtime

_PROMISE_S = 1.45
_POLL_S = 0.05


@dataclass(slots=True)
class _Promise:
    neighbor: Neighbor
    spans: Arcs
    until: float
    broken: bool = False
    """Whether the claimant may lack a write, or can no longer be told of one."""


class Promises:
    def __init__(self, runtime: Runtime, routing: Routing) -> None:
        self._runtime = runtime
        self._promises: dict[str, _Promise] = {}
        routing.on(Claim, self._claimed)
        routing.on(AskLease, self._asked)
        routing.unlinked.append(self._unlinked)

    def _note_write(self, position: int, coordinator: str) -> bool:
        """Break the promises to other coordinators there, and say if a lease still runs."""
        bound = False
        for claimant, promise in self._promises.items():
            if claimant != coordinator and includes(promise.spans, position):
                promise.broken = True
                bound = bound or promise.until > self._runtime.now()
        return bound

    async def outlast(self, position: int, coordinator: str) -> None:
        """Note a stored write, and wait until no lease from before it is still running."""
        deadline = self._runtime.now() + _PROMISE_S
        while self._runtime.now() < deadline and self._note_write(position, coordinator):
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
        """Drop a promise if its holder has closed the link, and else break it."""
        if why in ("broke", "left"):
            self._promises.pop(neighbor.id, None)
        elif (promise := self._promises.get(neighbor.id)) is not None:
            promise.broken = True
        now = self._runtime.now()
        self._promises = {i: p for i, p in self._promises.items() if p.until > now or not p.broken}
