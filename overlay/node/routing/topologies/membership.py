"""What a topology builds for each peer."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

from overlay.core.errors import Unsupported
from overlay.core.messages import Forward, Vitals, WalkPacket, WalkReport
from overlay.core.records import PeerRecord, Route
from overlay.core.strategy import Place, distance_to
from overlay.node.routing.forwarding.next_hop import NextHop
from overlay.node.routing.forwarding.router import Target
from overlay.node.routing.neighbors.missing_peers import MissingPeers
from overlay.node.routing.neighbors.table import Neighbor
from overlay.node.routing.reach.service import Reach
from overlay.node.service import Service


class Ring(NamedTuple):
    """What a topology in which keys have owners tells the services of them."""

    is_ready: Callable[[], bool]
    """Whether the ring is not about to change. The caller is taken to wait for that."""
    is_sure_owner: Callable[[int], bool]
    missing: MissingPeers


class Membership(Service, ABC):
    """How a peer gets its coordinates and links, keeps them, and forwards over them."""

    next_hop: NextHop
    ring: Ring | None = None
    parts: Sequence[Service] = ()
    """They take part in the node's life cycle."""
    reach: Reach | None = None
    """Without it, the network has no outbound-only peers."""
    look_up: Callable[[Target, float], Awaitable[Route]] | None = None
    """Finds a route within so many seconds, where lookups are iterative."""

    @abstractmethod
    async def join(self) -> None:
        """Return once the peer is part of a network. The caller bounds the time."""

    @abstractmethod
    def vitals(self) -> Vitals: ...

    def take_place(self, record: PeerRecord, size: int) -> None:
        """Take coordinates in place of a join, in a simulated network that starts settled."""
        raise Unsupported("only the resilient topology can start settled")

    def assume_settled(self) -> None:
        """Take the links that have been opened since for the right ones."""

    def size_estimate(self) -> float:
        return self.vitals().size

    def metric(self, frame: Forward) -> Callable[[Place], float]:
        """How a strategy measures the way from a peer to this request's target."""
        return distance_to(frame.r, frame.theta)

    async def walk_received(self, sender: str, packet: WalkPacket) -> WalkReport:
        return WalkReport("busy")

    def accepts(self, record: PeerRecord) -> bool:
        """Whether a neighbour may announce this record."""
        return True

    def is_shortcut(self, neighbor: Neighbor) -> bool:
        return False
