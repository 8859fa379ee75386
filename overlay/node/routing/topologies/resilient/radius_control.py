"""Moves this peer's radius when its own situation calls for it.

* Rule 1, `uplinks`: outside the core, with fewer than two uplinks, it draws again.
* Rule 2, `resized`: the swarm has outgrown its radius (or shrunk away from the core's).
* Rules 3 and 4, `demoted` and `promoted`: the core's leader asks it to leave or to enter the core.

It waits a random time and looks again before it moves. Most peers that lose their uplinks get them
back when the core is rebuilt, so they wait for that rather than crowd towards the centre.
"""

import asyncio
import logging
from collections.abc import Iterable
from dataclasses import dataclass, field
from math import inf

from overlay.core.bounds import Backoff
from overlay.core.errors import OverlayError, PeerNotFound
from overlay.core.link_rule import Site
from overlay.core.messages import PROMOTION, SURVEY_REPLY, Forward, encode
from overlay.core.radius import core_change, draw, has_uplinks, is_outdated, on_floor
from overlay.core.records import PeerRecord
from overlay.node.routing.forwarding.router import MessageRouter
from overlay.node.routing.neighbors.failure_detector import FailureDetector
from overlay.node.routing.neighbors.table import RESPONSIVE, Table
from overlay.node.routing.topologies.resilient.link_upkeep import LinkUpkeep
from overlay.node.routing.topologies.resilient.size_estimate import SizeEstimate
from overlay.node.runtime import Runtime

AGREED = b"\x01"
"""The reply of a peer that moves as the core's leader asked."""

_MAX_WAIT_FOR_CORE_S = 25.0
_SURVEY_TIMEOUT_S = 8.0
_MAX_CLIMB = 4

log = logging.getLogger("overlay.node")


@dataclass(slots=True)
class _Outlook:
    """What the peers from our ring up to the core say."""

    size: float
    complete: bool = True
    core_size: int = 0
    records: dict[str, PeerRecord] = field(default_factory=dict)


class RadiusControl:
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
        self._moving: asyncio.Task[None] | None = None
        self._demoted = False
        self._links_changed = True
        self._lacks_uplinks = False
        upkeep.reconciled.append(self._note_change)
        router.serve("promote", self._promoted)
        router.serve("demote", self._demote_asked)

    @property
    def settled(self) -> bool:
        return self._reason() is None

    def tick(self) -> bool:
        """Returns whether a move is under way."""
        if self._moving is None or self._moving.done():
            is_due = self._reason() is not None
            self._moving = self._runtime.spawn(self._move_when_sure()) if is_due else None
        return self._moving is not None

    def place(self, size: float, known: Iterable[PeerRecord], reason: str | None = None) -> None:
        """Draw a radius for a swarm of `size` in which these peers are known."""
        others = {record.id: record for record in known if record.id != self._table.id}
        others.update((n.id, n.record) for n in self._table.neighbors)
        sites = [Site(record) for record in others.values()]
        rng = self._runtime.rng
        record = draw(self._table.own.record, size, sites, rng, core=reason != "demoted")
        self._go(record, size, others.values(), reason)

    def _go(
        self, record: PeerRecord, size: float, hints: Iterable[PeerRecord], reason: str | None
    ) -> None:
        if reason is not None:
            log.debug(
                "%s moves to r=%.2f of %.2f: %s", record.id, record.r, record.disc_radius, reason
            )
            self._runtime.stats.moves[reason] += 1
        self._demoted = False
        self._links_changed = True
        self._estimate.adopt(size)
        self._upkeep.move(record, hints)

    def _note_change(self) -> None:
        self._links_changed = True

    def _reason(self) -> str | None:
        own = self._table.own
        if not self._table.neighbors:
            return None  # alone, it would shrink to a radius that suits no network it returns to
        if is_outdated(own.record, self._estimate.size):
            return "resized"
        if own.record.in_core:
            return "demoted" if self._demoted else None
        if self._links_changed:
            self._links_changed = False
            self._lacks_uplinks = not has_uplinks(own, self._table.neighbors)
        return "uplinks" if self._lacks_uplinks else None

    async def _move_when_sure(self) -> None:
        runtime = self._runtime
        started_at, backoff = runtime.now(), Backoff(self._estimate.pause_s, 4.0, factor=1.5)
        while True:
            await runtime.sleep(runtime.jitter(backoff.pause_s + self._detector.slack_s))
            if self._reason() is None:
                return
            own, outlook = self._table.own.record, await self._look_around()
            reason = self._reason()
            if reason is None or own != self._table.own.record:
                return
            if not outlook.complete:
                continue  # on a guess it would end up in the core, and so would thousands more
            known = outlook.records.values()
            if reason == "resized":
                outlook.size = max(outlook.size, len(self._table) + 1)
                self._estimate.adopt(outlook.size)
                if not is_outdated(own, outlook.size):
                    return
            elif reason == "uplinks":
                innermost = min((record.r for record in known if record.id != own.id), default=inf)
                if not outlook.core_size and own.r <= innermost and self._upkeep.settled:
                    self._go(on_floor(own, outlook.size), outlook.size, known, "promoted")
                    return
                self._upkeep.consider(known)
                in_flux = (
                    core_change(outlook.core_size, outlook.size) > 0 or not self._upkeep.settled
                )
                if in_flux and runtime.now() - started_at < _MAX_WAIT_FOR_CORE_S:
                    backoff.next_s()
                    continue
            self.place(outlook.size, known, reason)
            return

    async def _look_around(self) -> _Outlook:
        table = self._table
        outlook = _Outlook(self._estimate.size)
        outlook.records = {n.id: n.record for n in table.neighbors if n.health == RESPONSIVE}
        if table.own.record.in_core:
            outlook.core_size = len(self._estimate.core_neighbors()) + 1
            return outlook  # a member of the core already links to every uplink it could have
        asked = {table.id}
        for neighbor in table.adjacent:
            asked.add(neighbor.id)
            await self._survey(neighbor.record, outlook)
        for _ in range(_MAX_CLIMB):
            unasked = [record for record in outlook.records.values() if record.id not in asked]
            if outlook.core_size or not unasked:
                break
            inner = min(unasked, key=lambda record: (not record.in_core, record.r))
            asked.add(inner.id)
            await self._survey(inner, outlook)
        return outlook

    async def _survey(self, peer: PeerRecord, outlook: _Outlook) -> None:
        question = encode(self._table.own.record)
        try:
            answer = await self._router.call(peer, "survey", question, _SURVEY_TIMEOUT_S)
            survey = SURVEY_REPLY.decode(answer)
        except OverlayError as error:
            outlook.complete &= isinstance(error, PeerNotFound)
            outlook.records.pop(peer.id, None)
            return
        outlook.records.update((record.id, record) for record in survey.records)
        if survey.core_size:
            outlook.size, outlook.core_size = survey.size, survey.core_size

    async def _promoted(self, request: Forward) -> bytes:
        promotion, own = PROMOTION.decode(request.payload), self._table.own.record
        if own.in_core:
            self._upkeep.consider([promotion.leader])
            return b""
        self._go(on_floor(own, promotion.size), promotion.size, [promotion.leader], "promoted")
        return AGREED

    async def _demote_asked(self, request: Forward) -> bytes:
        self._demoted = self._table.own.record.in_core
        self.tick()
        return AGREED if self._demoted else b""
