"""One peer's place in one tree. A subclass says what flows along the edges."""

from abc import ABC, abstractmethod
from math import inf
from typing import Any

from overlay.core.coordination import position_of_hash
from overlay.core.messages import Multicast, encode
from overlay.node.routing.interface import Neighbor
from overlay.node.services.inbox import Inbox
from overlay.node.services.multicast.flow_control import FlowControl
from overlay.node.services.multicast.parents import Uplink


class Tree(ABC):
    """`Forest` keeps the attributes, and calls the abstract methods once it has changed them."""

    def __init__(self, flow: FlowControl, tree_id: bytes, detail: bytes) -> None:
        self._flow = flow
        self.id = tree_id
        """A byte for its kind, and the hash of its name."""
        self.detail = detail
        """What its root must know beyond that."""
        self.position = position_of_hash(tree_id[1:])
        self.is_root = False
        self.uplink: Uplink | None = None
        self.children: dict[Neighbor, bool] = {}
        """Whether each came along the ring."""
        self.unwilling: list[Neighbor] = []
        """Those that have lately turned this peer away."""
        self.members: list[Inbox[Any]] = []
        """Those of this peer's own users."""
        self.held_until = -inf
        """Up to when this peer stays in the tree without members or children."""
        self.heard_at = self.active_at = -inf
        """When something last came from the parent, and when that was last part of a flow."""

    @property
    def parent(self) -> Neighbor | None:
        return None if self.uplink is None else self.uplink.parent

    def send(self, neighbor: Neighbor, message: object, *, invites: bool = False) -> bool:
        """False if the link has no room. Then `resume` follows."""
        return self._flow.send(neighbor, Multicast(self.id, encode(message), invites), self.resume)

    @abstractmethod
    def resume(self) -> None:
        """Send what is still unsent. This peer may have left the tree since."""

    @abstractmethod
    def moved(self) -> None:
        """This peer has a new parent, or none, or has become or ceased to be the root."""

    @abstractmethod
    def child_added(self, child: Neighbor) -> None: ...

    @abstractmethod
    def edge_removed(self, neighbor: Neighbor) -> None: ...

    @abstractmethod
    def members_changed(self) -> None: ...

    @abstractmethod
    def received(self, sender: Neighbor, payload: bytes) -> None:
        """The sender may have ceased to be the parent or a child. Raises `ProtocolError`."""

    @abstractmethod
    def close(self) -> None:
        """This peer has left the tree."""
