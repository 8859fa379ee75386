"""What each topology provides to the node."""

from typing import Protocol

from overlay.core.messages import Vitals, WalkPacket, WalkReport
from overlay.core.records import PeerRecord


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
