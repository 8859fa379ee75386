"""Keeps two running peers from sharing an id, as they would after a data directory was copied.

A peer that hears of its own id at another address sends a walk packet there. If another run
answers, both can tell from `Run` which of them came second, and that one stops.
"""

import logging

from msgspec.structs import replace

from overlay.core.errors import OverlayError, Refused
from overlay.core.messages import DuplicateId, Run, WalkPacket, WalkReport
from overlay.node.ports import Transport
from overlay.node.routing.neighbors.link_manager import LinkManager
from overlay.node.runtime import Runtime

_CHECK_TIMEOUT_S = 3.0

log = logging.getLogger("overlay.node")


class DuplicateCheck:
    def __init__(
        self, runtime: Runtime, transport: Transport, peer_id: str, links: LinkManager
    ) -> None:
        self._runtime = runtime
        self._transport = transport
        self._id = peer_id
        self.run = Run(True, int(runtime.wall_clock.now() * 1000), runtime.incarnation)
        self._checking: set[str] = set()
        links.on(DuplicateId, lambda _, frame: self._suspect(frame.address))

    def note_joined(self, joined: bool) -> None:
        self.run = replace(self.run, outside=not joined)

    def is_another_run(self, address: str, report: WalkReport) -> bool:
        """Judge a report from a peer with our id. Raises `Refused` if this one has had to stop."""
        if report.run is not None and report.run.incarnation == self.run.incarnation:
            return False
        if report.run is not None and report.run > self.run:
            log.warning("a second peer with this peer's id has started at %s", address)
            return True
        error = Refused(
            f"the id {self._id} is in use by the running peer at {address}; if this data "
            f"directory is a copy, remove its identity.json to start as a new peer"
        )
        self._runtime.fail(error)
        raise error

    def _suspect(self, address: str) -> None:
        if address not in self._checking and len(self._checking) < 4:
            self._checking.add(address)
            checking = self._runtime.spawn(self.check(address))
            checking.add_done_callback(lambda _: self._checking.discard(address))

    async def check(self, address: str) -> None:
        """Ask who is at an address. Raises `Refused` if this peer has had to stop."""
        try:
            walk = self._transport.walk(address, WalkPacket(explore=False))
            peer_id, report = await self._runtime.within(_CHECK_TIMEOUT_S, walk, address)
        except OverlayError:
            return
        if peer_id == self._id:
            self.is_another_run(address, report)
