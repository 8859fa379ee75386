"""Joining a resilient network, and wiring up the parts that keep a peer in it."""

import asyncio
from collections import deque

from overlay.core.errors import OverlayError
from overlay.core.messages import SURVEY, WalkPacket, WalkReport, encode
from overlay.core.radius import is_outdated
from overlay.core.records import PeerRecord
from overlay.core.ring import position_of_id, theta_of
from overlay.node.exploration import CLIMB_TIMEOUT_S, Explorer
from overlay.node.parts import Parts
from overlay.node.resilient.census import Census
from overlay.node.resilient.linker import Linker, is_lawful
from overlay.node.resilient.missing import MissingPeers
from overlay.node.resilient.mover import Mover
from overlay.node.resilient.steward import Steward
from overlay.node.reunion import Reunion
from overlay.node.steering import RingSteering

WALK_TIMEOUT_S = 2 * CLIMB_TIMEOUT_S + 1

_ADMISSION_WINDOW_S = 0.2
_JOIN_POLL_S = 0.1


class ResilientMembership:
    def __init__(self, parts: Parts) -> None:
        self._parts = parts
        self._table = parts.table
        self.missing = MissingPeers(
            parts.runtime, parts.transport, parts.table, parts.board, parts.liveness, parts.stats
        )
        self.linker = Linker(parts, self.missing)
        self._census = Census(parts, self.linker)
        self._mover = Mover(parts, self.linker, self._census)
        self._steward = Steward(parts, self.linker, self._census)
        self._reunion = Reunion(parts, lambda: WalkPacket(explore=False), self._met)
        self._explorer = Explorer(parts)
        self._admitted_at: deque[float] = deque()
        self.vitals = self._census.vitals
        self.accepts = is_lawful
        parts.router.steering = RingSteering(parts.table, self.linker.is_sure_owner)

    @property
    def settled(self) -> bool:
        return self.linker.settled and self._mover.settled and self._steward.settled

    async def join(self) -> None:
        runtime = self._parts.runtime
        while True:
            report = await self._parts.bootstrap.enter()
            if report is None:
                self._mover.place(1, [])
                break
            self._mover.place(report.size + 1, report.records)
            await self._until_linked()
            if self._table.neighbors:
                break
            self._parts.bootstrap.note_unreachable(report.records)
            await runtime.sleep(runtime.jitter(_JOIN_POLL_S))
        self.linker.start()
        self._reunion.start(lambda: self._census.size)
        self._parts.liveness.ticked += self._mover.tick, self._steward.tick

    async def _until_linked(self) -> None:
        progress = asyncio.Event()
        self.linker.reconciled.append(progress.set)
        try:
            while not self.linker.has_links:
                timer = self._parts.runtime.clock.call_later(_JOIN_POLL_S, progress.set)
                try:
                    await progress.wait()
                finally:
                    timer.cancel()
                progress.clear()
                self.linker.chase_answers()
        finally:
            self.linker.reconciled.remove(progress.set)

    def _met(self, report: WalkReport) -> None:
        """Another peer has said who is near us in its network."""
        strangers = any(r.id not in self._table and r.id != self._table.id for r in report.records)
        grown = report.size > self._census.size and is_outdated(self._table.own.record, report.size)
        if strangers and grown:
            # With the radius of a small network, we would have to link to most of a large one.
            self._mover.place(report.size, report.records, "resized")
        else:
            self.linker.consider(report.records)

    async def walk_received(self, sender: str, packet: WalkPacket) -> WalkReport:
        if packet.visited:
            return await self._explorer.climb(packet, self._census.size)
        if packet.explore and not self._admit():
            return WalkReport("busy")
        position = position_of_id(sender)
        newcomer = PeerRecord(sender, self._table.own.record.address, 0.0, theta_of(position), 0.0)
        climb = WalkReport("done")
        if packet.explore:
            climb = await self._explorer.climb(WalkPacket(), self._census.size)
        if climb.state != "done":
            return WalkReport("busy")
        try:
            call = self._parts.router.call(position, "survey", encode(newcomer), CLIMB_TIMEOUT_S)
            survey = SURVEY.decode(await call)
        except OverlayError:
            return WalkReport("busy")
        records = list(dict.fromkeys(survey.records + climb.records))
        return WalkReport(
            "done", climb.size if packet.explore else survey.size, records, climb.visited
        )

    def _admit(self) -> bool:
        """Let the swarm grow in steps. A crowd that all saw it tiny would all join its core."""
        now, admitted = self._parts.runtime.now(), self._admitted_at
        while admitted and admitted[0] < now - _ADMISSION_WINDOW_S - self._parts.liveness.slack_s:
            admitted.popleft()
        if len(admitted) >= max(8, self._census.size / 3):
            return False
        admitted.append(now)
        return True
