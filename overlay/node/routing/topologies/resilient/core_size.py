"""Keeps the core between √N and 2√N members: rules 3 and 4.

The core is a clique, so every member sees all of it, and the one with the lowest id acts for all.
One decision a round cannot overshoot as independent coin throws do, and it can choose *where*: it
fills the widest gaps and thins the most crowded places, which evens out the load.
"""

import asyncio

from overlay.core.errors import Timeout
from overlay.core.messages import Promotion, encode
from overlay.core.radius import core_change, most_crowded, widest_gaps
from overlay.core.ring import CIRCLE, position_of_id
from overlay.node.routing.forwarding.router import MessageRouter
from overlay.node.routing.neighbors.failure_detector import FailureDetector
from overlay.node.routing.neighbors.table import Table
from overlay.node.routing.topologies.resilient.link_upkeep import LinkUpkeep
from overlay.node.routing.topologies.resilient.radius_control import AGREED
from overlay.node.routing.topologies.resilient.size_estimate import SizeEstimate
from overlay.node.runtime import Runtime

_CALL_TIMEOUT_S = 5.0
_ROUND_S = 4.0


class CoreSize:
    def __init__(
        self,
        runtime: Runtime,
        table: Table,
        detector: FailureDetector,
        router: MessageRouter,
        upkeep: LinkUpkeep,
        estimate: SizeEstimate,
    ) -> None:
        self._runtime = runtime
        self._detector = detector
        self._router = router
        self._table = table
        self._upkeep = upkeep
        self._estimate = estimate
        self._round: asyncio.Task[None] | None = None
        self._vain_rounds = 0
        """In a row, in which nobody agreed to move."""

    @property
    def settled(self) -> bool:
        return not self._change()

    def tick(self) -> bool:
        """Returns whether a round is under way."""
        if self._round is None or self._round.done():
            self._round = self._runtime.spawn(self._hold_round()) if self._change() else None
        return self._round is not None

    def _change(self) -> int:
        """How many peers this one should bring into the core, or send out of it."""
        table = self._table
        if not table.own.record.in_core:
            return 0
        mates = self._estimate.core_neighbors()
        if mates and mates[0].id < table.id:
            return 0
        # A small core may be one of several that have not met yet, so it grows in steps.
        return min(core_change(len(mates) + 1, self._estimate.size), 2 * len(mates) + 8)

    async def _look_again(self) -> None:
        await self._runtime.sleep(self._estimate.pause_s + self._detector.slack_s)

    async def _hold_round(self) -> None:
        # A new member that has not met the others yet sees a tiny core with itself as leader.
        # If it acted, so would those that it promoted, and the whole swarm would follow.
        if not self._upkeep.knows_the_core:
            return
        before = len(self._estimate.core_neighbors())
        await self._look_again()
        change, mates = self._change(), len(self._estimate.core_neighbors())
        if not change or not self._upkeep.knows_the_core or abs(mates - before) > before / 5:
            return
        slowest_s = self._detector.slowest_round_trip_s
        patience_s = _ROUND_S + 10 * (slowest_s + self._detector.slack_s)
        deadline = self._runtime.now() + patience_s
        members = self._members()
        answers = await asyncio.gather(*self._instruct(change), return_exceptions=True)
        agreed = sum(answer == AGREED or isinstance(answer, Timeout) for answer in answers)
        self._vain_rounds = 0 if agreed else min(20, self._vain_rounds + 1)
        # The round is over when most of its effect can be seen.
        while self._runtime.now() < deadline and self._table.own.record.in_core:
            await self._look_again()
            now = self._members()
            if len(now - members if change > 0 else members - now) >= 0.75 * agreed:
                return

    def _members(self) -> set[str]:
        records = (self._table.own.record, *(n.record for n in self._table.neighbors))
        return {record.id for record in records if record.in_core}

    def _instruct(self, change: int) -> list["asyncio.Future[bytes]"]:
        table, size, call = self._table, self._estimate.size, self._router.call
        members = {position_of_id(peer_id): peer_id for peer_id in sorted(self._members())}
        if change < 0:
            crowded = most_crowded(sorted(members), -change)
            return [call(members[position], "demote", b"", _CALL_TIMEOUT_S) for position in crowded]
        invitation = encode(Promotion(size, table.own.record))
        # Without a nudge, a gap whose middle belongs to a member would be chosen for ever.
        nudge = int(CIRCLE / size * 2**self._vain_rounds * self._runtime.rng.gauss())
        return [
            call((position + nudge) % CIRCLE, "promote", invitation, _CALL_TIMEOUT_S)
            for position in widest_gaps(sorted(members), change)
        ]
