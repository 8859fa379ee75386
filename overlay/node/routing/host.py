"""The `Host` of `node.ports`: what the transport asks of a peer, as links and walks arrive."""

from collections.abc import Iterable

from msgspec.structs import replace

from overlay.core.errors import OverlayError
from overlay.core.messages import DUPLICATE_IDS, LOADS, Hello, WalkPacket, WalkReport, encode
from overlay.node.ports import Link, Receiver
from overlay.node.routing.substrate import Substrate
from overlay.node.routing.topologies.membership import Membership


class NodeHost:
    def __init__(self, base: Substrate, membership: Membership, features: Iterable[str]) -> None:
        self._base, self._table, self._membership = base, base.table, membership
        self._features = (DUPLICATE_IDS, *features)
        self.is_entry = False
        """Whether newcomers can join through this peer: it has its links, and is not leaving."""
        self.store_instance = 0
        self._walks = 0
        self._traffic = base.runtime.stats.traffic

    def ask_for_loads(self) -> None:
        """Have the neighbours that link from now on tell their loads, for a strategy."""
        self._features = tuple(dict.fromkeys((*self._features, LOADS)))

    def greeting(self) -> Hello | None:
        runtime, table, reach = self._base.runtime, self._table, self._membership.reach
        if not (table.placed or table.is_outbound_only) or runtime.stopped:
            return None
        return Hello(
            table.own.record if table.placed else replace(table.own.record, r=0.0, disc_radius=0.0),
            self._base.detector.vitals(),
            runtime.incarnation,
            self._features,
            runtime.limits.max_payload_bytes,
            runtime.limits.max_key_bytes,
            is_outbound_only=not table.placed,
            takes_outbound=self.is_entry and reach is not None and reach.has_room,
            store_instance=self.store_instance,
        )

    def link_opened(self, link: Link, theirs: Hello, ours: Hello) -> Receiver | None:
        if self._base.runtime.stopped or theirs.record.id == self._table.id:
            return None
        self._traffic.upkeep_bytes += len(encode(ours))
        if theirs.is_outbound_only or ours.is_outbound_only:
            reach = self._membership.reach
            return reach.link_opened(link, theirs, ours) if reach else None
        if not (self._table.placed and self._membership.accepts(theirs.record)):
            return None
        return self._base.links.attach(link, theirs, ours)

    def dialed_back(self, token: int) -> None:
        self._base.dial_back.arrived(token)

    async def walk_received(self, sender: str, packet: WalkPacket) -> WalkReport:
        report = await self._serve_walk(sender, packet)
        self._traffic.upkeep_bytes += len(encode(packet)) + len(encode(report))
        return report

    async def _serve_walk(self, sender: str, packet: WalkPacket) -> WalkReport:
        base, table, dial_back = self._base, self._table, self._base.dial_back
        is_entry = self.is_entry and not table.is_outbound_only
        if not (is_entry or (packet.visited and table.placed)) or sender == table.id:
            base.bootstrap.was_asked |= sender != table.id
            run = base.duplicates.run if sender == table.id else None
            return WalkReport("busy" if table.neighbors or table.access else "starting", run=run)
        if self._walks >= base.runtime.limits.max_walks or (packet.address and dial_back.is_busy):
            return WalkReport("busy")
        self._walks += 1
        try:
            report = await self._membership.walk_received(sender, packet)
            return replace(report, dials_back=report.state == "done" and dial_back.serve(packet))
        except OverlayError:
            return WalkReport("busy")
        finally:
            self._walks -= 1
