"""What a topology declares. Other code asks for these abilities, and never for a name."""

from collections.abc import Callable, Iterable
from types import MappingProxyType
from typing import TYPE_CHECKING

from overlay.core.errors import InvalidInput
from overlay.core.forwarding import ALGORITHMS, Algorithm
from overlay.core.params import checked_params
from overlay.core.ring import position_of_id, separation
from overlay.core.strategy import Params
from overlay.system.strategy_file import Forwarding, checked_forwarding, name_of

if TYPE_CHECKING:
    from overlay.node.routing.substrate import Substrate
    from overlay.node.routing.topologies.membership import Membership

MAP_MAX_HOPS = 2048
"""On a real map, pressure mode can wander for many times the number of nodes."""


class Topology:
    """A way in which a network chooses its coordinates, its links and each message's next hop."""

    __slots__ = ()

    name: str
    forwarding: Forwarding = "gpgf"
    """An algorithm, or a user's strategy. Where there is no choice, "gpgf" is the own rule."""
    params: Params = MappingProxyType({})
    algorithms: tuple[Algorithm, ...] = ALGORITHMS
    has_keys: bool = False
    """Whether keys have owners, so that it has key lookups."""
    claim: Callable[[int, int], int] = staticmethod(separation)
    """From the positions of a peer and a key. The peer with the least owns the key."""
    has_store: bool = False
    """Whether it has values and coordination."""
    routes_by_id: bool = False
    """If not, a message for a peer needs that peer's coordinates."""
    is_greedy: bool = False
    """Whether it takes the paths of the offline router."""
    is_iterative: bool = False
    """Whether a lookup's origin asks other peers in rounds, so that nothing is relayed."""
    takes_outbound_only: bool = False
    follows_link_rule: bool = False
    """Whether it keeps a core, and exactly the links of `core.link_rule`."""
    joins_concurrently: bool = False
    merges: bool = False
    """Whether the sides of a partition come together again."""
    needs_map: bool = False
    """Whether its links are given."""
    needs_coordinates: bool = False
    """Whether its coordinates are given too."""
    max_hops: int | None = None
    """What the commands use in place of the default of `Limits`."""
    setting_names: tuple[str, ...] | None = ()
    """The parameters that it reads, or None if that is not known."""

    @property
    def algorithm(self) -> Algorithm:
        """What the topology's own rule is made of. A strategy falls back on GPGF."""
        return next((each for each in ALGORITHMS if each == self.forwarding), "gpgf")

    @property
    def forwarding_name(self) -> str:
        is_own = self.forwarding == "gpgf" and not (self.is_greedy or self.follows_link_rule)
        return self.name if is_own else name_of(self.forwarding)

    def build(self, base: "Substrate") -> "Membership":
        raise NotImplementedError

    def _check_choices(self) -> None:
        forwarding = checked_forwarding(self.forwarding)
        check_suits(self, forwarding)
        object.__setattr__(self, "forwarding", forwarding)
        object.__setattr__(self, "params", checked_params(self.params))


Abilities = Topology | type[Topology]


def check_suits(topology: Abilities, forwarding: Forwarding) -> None:
    """Raise `InvalidInput` unless the topology can forward in this way."""
    if forwarding in ALGORITHMS and forwarding not in topology.algorithms:
        raise InvalidInput(
            f"forwarding by {forwarding} needs the paper topology (--topology paper) or a map; "
            f"the {topology.name} topology has a rule of its own"
        )
    if forwarding not in ALGORITHMS and topology.is_iterative:
        raise InvalidInput(
            f"the {topology.name} topology relays nothing, so a strategy has nothing to steer"
        )


def owner_in(topology: Abilities, position: int, peer_ids: Iterable[str]) -> str:
    """The peer that owns a position; of two with the same claim, the lower id."""
    claim = topology.claim
    return min(peer_ids, key=lambda peer_id: (claim(position_of_id(peer_id), position), peer_id))
