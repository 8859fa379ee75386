"""One peer's part in the high-degree exploration walk.

The packet only ever goes to a neighbour, and the report returns as each request's response, so a
walk cannot make a peer contact an address that it does not already have a link to.
"""

from heapq import nsmallest

from msgspec.structs import replace

from overlay.core.errors import OverlayError
from overlay.core.messages import (
    FLUSH,
    MAX_REPORTED,
    Flush,
    Forward,
    WalkPacket,
    WalkReport,
    encode,
)
from overlay.core.records import PeerRecord
from overlay.core.walk import walk_step
from overlay.node.ports import Transport
from overlay.node.routing.forwarding.router import MessageRouter
from overlay.node.routing.neighbors.failure_detector import FailureDetector
from overlay.node.routing.neighbors.table import RESPONSIVE, Table
from overlay.node.runtime import Runtime

FULL_WALK_TIMEOUT_S = 20.0
CLIMB_TIMEOUT_S = 3.0
_MAX_CLIMB = 5
_CLIMB_RECORDS = 12


class Explorer:
    def __init__(
        self,
        runtime: Runtime,
        transport: Transport,
        table: Table,
        detector: FailureDetector,
        router: MessageRouter,
    ) -> None:
        self._runtime = runtime
        self._table = table
        self._router = router
        self._transport = transport
        self._detector = detector
        self._limits = runtime.limits
        self._flushed: dict[int, dict[str, PeerRecord]] = {}
        router.serve("flush", self._flush_received)

    async def climb(self, packet: WalkPacket, size: float) -> WalkReport:
        """Take a step of the short walk, which ends at the core and keeps the innermost records."""
        known = {record.id: record for record in (*packet.records, *self._here())}
        records = nsmallest(_CLIMB_RECORDS, known.values(), key=lambda record: record.r)
        visited = [*packet.visited, self._table.id]
        report = None
        if not self._table.own.record.in_core and len(visited) < _MAX_CLIMB:
            onward = WalkPacket(visited=visited, records=records)
            report = await self._pass_on(onward, CLIMB_TIMEOUT_S / len(visited))
        return report or WalkReport("done", size, records, len(visited))

    async def explore(self, packet: WalkPacket) -> WalkReport:
        """Take a step of the paper's walk, which ends where every neighbour has been visited."""
        if packet.visited:
            return await self._explore_on(packet)
        serial = self._runtime.rng.getrandbits(60)
        found = self._flushed.setdefault(serial, {})
        try:
            last = await self._explore_on(
                WalkPacket(bootstrap=self._table.own.record, serial=serial)
            )
        finally:
            del self._flushed[serial]
        if last.state != "done":
            return last
        found.update((record.id, record) for record in last.records)
        return WalkReport("done", len(found), list(found.values())[:MAX_REPORTED], last.visited)

    async def _explore_on(self, packet: WalkPacket) -> WalkReport:
        records = {record.id: record for record in packet.records}
        for record in self._here():
            if record.id not in records and len(records) >= self._limits.max_walk_records:
                if packet.bootstrap is not None:
                    full = encode(Flush(packet.serial, list(records.values())))
                    await self._router.call(packet.bootstrap, "flush", full, FULL_WALK_TIMEOUT_S)
                records.clear()
            records[record.id] = record
        visited = [*packet.visited, self._table.id]
        onward = replace(packet, visited=visited, records=list(records.values()))
        report = None
        if len(visited) < MAX_REPORTED:
            # Each hop gives up before the one behind it, so the blame falls on the right link.
            report = await self._pass_on(onward, FULL_WALK_TIMEOUT_S / (1 + len(visited) / 20))
        return report or WalkReport("done", 1.0, onward.records, len(visited))

    def _here(self) -> list[PeerRecord]:
        responsive = (n.record for n in self._table.neighbors if n.health == RESPONSIVE)
        return [self._table.own.record, *responsive]

    async def _pass_on(self, packet: WalkPacket, timeout_s: float) -> WalkReport | None:
        """The report from the rest of the walk, or None if it ends here.

        A walk that is cut short would misjudge the network's size, so it reports `busy`.
        """
        direct = (n for n in self._table.neighbors if n.via is None)
        usable = {n.id: n for n in direct if n.health == RESPONSIVE}
        chosen = walk_step(
            usable, lambda peer: usable[peer].heartbeat.vitals.degree, set(packet.visited)
        )
        if chosen is None:
            return None
        address = usable[chosen].record.address
        try:
            walk = self._transport.walk(address, packet)
            _, report = await self._runtime.within(timeout_s, walk, address)
        except OverlayError:
            self._detector.probe(usable[chosen])
            return WalkReport("busy")
        return report

    async def _flush_received(self, request: Forward) -> bytes:
        flush = FLUSH.decode(request.payload)
        found = self._flushed.get(flush.serial)
        if found is not None and len(found) < MAX_REPORTED:
            found.update((record.id, record) for record in flush.records)
        return b""
