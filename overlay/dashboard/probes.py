"""A trickle of probes from random peers, and the charts' history of how they fared."""

import random
import time
from collections import deque
from collections.abc import Iterable
from statistics import fmean, median
from typing import NamedTuple

from overlay.core.errors import OverlayError
from overlay.core.ring import position_of_key
from overlay.dashboard.client_pool import ClientPool
from overlay.dashboard.lookups import look_up
from overlay.dashboard.schemas import LookupRequest, Sample
from overlay.node.routing.topologies.abilities import Abilities, owner_in
from overlay.node.routing.topologies.declarations import abilities
from overlay.swarm.survey import Access, Survey
from overlay.system.tasks import Tasks

HISTORY_S = 120
_WINDOW_S = 5.0
_TIMEOUT_S = 2.0
_AT_ONCE = 16


class _Outcome(NamedTuple):
    ended_at: float
    hops: int | None
    """None if it failed, or ended at the wrong peer."""
    seconds: float


class Probes:
    def __init__(self, per_s: float) -> None:
        self.history: deque[Sample] = deque(maxlen=HISTORY_S)
        self._per_s = per_s
        self._owed = 0.0
        self._in_flight = 0
        self._outcomes: deque[_Outcome] = deque()
        self._clients = ClientPool(_AT_ONCE)
        self._tasks = Tasks()

    async def close(self) -> None:
        await self._tasks.finish(0)
        await self._clients.close()

    def step(self, survey: Survey, access: Access, step_s: float) -> None:
        """Send the probes that fall into a step of this length."""
        due, self._owed = divmod(self._owed + self._per_s * step_s, 1)
        for _ in range(min(int(due), _AT_ONCE - self._in_flight) if survey.peers else 0):
            self._in_flight += 1
            self._tasks.spawn(self._probe(survey, access))

    def sample(self, peers: int) -> None:
        now = time.monotonic()
        while self._outcomes and self._outcomes[0].ended_at < now - _WINDOW_S:
            self._outcomes.popleft()
        hops = [outcome.hops for outcome in self._outcomes if outcome.hops is not None]
        seconds = [outcome.seconds for outcome in self._outcomes if outcome.hops is not None]
        success = len(hops) / len(self._outcomes) if self._outcomes else None
        typical = (fmean(hops), median(seconds)) if hops else (None, None)
        self.history.append(Sample(now, peers, success, *typical))

    async def _probe(self, survey: Survey, access: Access) -> None:
        origin = random.choice(survey.peers)
        side = [peer.id for peer in survey.sides[origin.side]]
        if (topology := abilities(origin.topology)).has_keys:
            question = LookupRequest(origin.id, key=random.randbytes(8).hex())
        else:
            question = LookupRequest(origin.id, to=random.choice(side))
        try:
            route, seconds = await look_up(question, survey, access, self._clients, _TIMEOUT_S)
            hops = route.hops if _is_right(question, route.peer.id, side, topology) else None
        except OverlayError:
            hops, seconds = None, 0.0
        finally:
            self._in_flight -= 1
        self._outcomes.append(_Outcome(time.monotonic(), hops, seconds))


def _is_right(question: LookupRequest, end: str, known: Iterable[str], topology: Abilities) -> bool:
    """Whether a probe ended where it should.

    A key's owner may be a peer that is not known yet, but no known one may be nearer.
    """
    if question.key is None:
        return end == question.to
    return end == owner_in(topology, position_of_key(question.key.encode()), [end, *known])
