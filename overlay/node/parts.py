"""The parts of a node that every topology shares, and what a topology adds to them."""

from dataclasses import dataclass
from typing import Protocol

from overlay.core.limits import Limits
from overlay.core.messages import Vitals, WalkPacket, WalkReport
from overlay.core.records import PeerRecord
from overlay.node.bootstrap import Bootstrap
from overlay.node.liveness import Liveness
from overlay.node.once import OnceOnly
from overlay.node.ports import Transport
from overlay.node.router import Router
from overlay.node.runtime import Runtime
from overlay.node.stats import Stats
from overlay.node.switchboard import Switchboard
from overlay.node.table import Table
from overlay.node.wallclock import WallClock

DIAL_TIMEOUT_S = 5.0


@dataclass(frozen=True, slots=True)
class Parts:
    runtime: Runtime
    transport: Transport
    limits: Limits
    stats: Stats
    table: Table
    board: Switchboard
    liveness: Liveness
    router: Router
    once: OnceOnly
    bootstrap: Bootstrap
    wall_clock: WallClock

    @property
    def dial_timeout_s(self) -> float:
        return DIAL_TIMEOUT_S + 2 * self.liveness.slack_s

    async def dial(self, address: str) -> str:
        """Link to whoever is at `address`, and return its id."""
        return await self.runtime.within(self.dial_timeout_s, self.transport.dial(address), address)


class Membership(Protocol):
    """How a peer gets its coordinates and links, and keeps them."""

    @property
    def settled(self) -> bool:
        """Whether no change to the coordinates or the links is under way."""

    async def join(self) -> None:
        """Return once the peer is part of a network. The caller bounds the time."""

    def vitals(self) -> Vitals: ...

    def accepts(self, record: PeerRecord) -> bool:
        """Whether a neighbour may announce this record."""

    async def walk_received(self, sender: str, packet: WalkPacket) -> WalkReport: ...
