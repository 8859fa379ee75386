"""The class that a topology derives from. Each peer has one object of it."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeVar

import msgspec

from overlay.core.errors import InvalidInput
from overlay.core.records import PeerRecord
from overlay.core.strategy import Params

if TYPE_CHECKING:
    from overlay.node.routing.topologies.custom.local_node import LocalNode

F = TypeVar("F", bound=Callable[..., Any])


class Transit(NamedTuple):
    """A message on its way."""

    position: int
    """That of the key, or of the peer that it seeks."""
    target: str | None
    """That peer's id, or None for a key."""
    previous: PeerRecord | None
    hops: int


class LastHop(NamedTuple):
    """Sends a message to a peer that is to take it without asking its own `next_hop`."""

    peer: PeerRecord


def remote(method: F) -> F:
    """Let other peers call this method through `LocalNode.call`.

    Its first argument is the caller's record. Its other arguments and its result travel as
    MessagePack, and are checked and converted by their annotations.
    """
    vars(method)["is_remote"] = True
    return method


class BaseTopology:
    """Says how to join, whom to link to and where a message goes.

    Override `next_hop` or `locate`. With neither, messages follow the peers' coordinates by GPGF.
    An `OverlayError` that a method lets out is taken for a failure of another peer. Any other error
    is reported with its traceback.
    """

    Settings: ClassVar[type[Any] | None] = None
    """A dataclass or `msgspec.Struct`, whose fields are filled from the parameters."""
    needs_map: ClassVar[bool] = False
    """Whether the links are given. Each peer then links to its bootstrap addresses."""
    joins_concurrently: ClassVar[bool] = False
    merges: ClassVar[bool] = False
    """Whether the sides of a partition come together again."""
    idle_link_s: ClassVar[float] = 60.0
    """A link that neither end keeps is closed when it has been idle this long: 60 s or more."""

    def __init__(self, node: "LocalNode") -> None:
        self.node = node
        self.settings: Any = settings_of(type(self), node.params)

    @staticmethod
    def claim(peer: int, key: int) -> int:
        """Override this to give keys owners: the peer whose position has the least claim."""
        raise NotImplementedError

    @classmethod
    def distance(cls, peer: int, key: int) -> int:
        """How far a message at this position has to go, for a forwarding strategy."""
        return cls.claim(peer, key)

    async def join(self, contact: PeerRecord | None) -> None:
        """Enter the network through `contact`, which is None for the first peer and on a map.

        After an `OverlayError` it is called again, perhaps with another contact.
        """

    def next_hop(self, message: Transit) -> PeerRecord | LastHop | None:
        """Where a message goes from here: this peer's own record if it has arrived.

        None drops it. The peer is dialled if there is no link to it.
        """
        raise NotImplementedError

    async def locate(self, position: int) -> list[PeerRecord]:
        """Look up a position iteratively, and return the best peer known after each round."""
        raise NotImplementedError

    def linked(self, peer: PeerRecord) -> None:
        """Note that a link has opened, or that a silent peer answers again."""

    def lost(self, peer: PeerRecord) -> None:
        """Note that a peer has left, has fallen silent or cannot be dialled."""

    @property
    def settled(self) -> bool:
        """False while lookups may still go wrong. A harness waits for it before it measures."""
        return True


def overrides(kind: type[BaseTopology], method: str) -> bool:
    return getattr(kind, method) is not getattr(BaseTopology, method)


def settings_of(kind: type[BaseTopology], params: Params) -> Any:
    """Raises `InvalidInput`. Parameters that it does not name may be an app's or a strategy's."""
    if kind.Settings is None:
        return None
    try:
        return msgspec.convert(dict(params), kind.Settings)
    except (msgspec.ValidationError, TypeError) as error:
        problem = str(error).replace("`$.", "`params.")
        raise InvalidInput(f"the settings of {kind.__name__} are wrong: {problem}") from None
