"""The three topologies, each declared once: what it can do, and how to build it for a peer.

Other code asks for these abilities, and never for a name. The commands import this file, so a
topology's own code is imported only when it is built.
"""

from dataclasses import dataclass
from math import isfinite, tau
from typing import TYPE_CHECKING, Any, ClassVar

from overlay.core.errors import InvalidInput
from overlay.core.forwarding import ALGORITHMS, Algorithm
from overlay.core.geometry import MAX_RADIUS
from overlay.core.limits import Limits
from overlay.core.units import plain_float

if TYPE_CHECKING:
    from overlay.node.routing.substrate import Substrate
    from overlay.node.routing.topologies.membership import Membership


class Topology:
    """A way in which a network chooses its coordinates, its links and each message's next hop."""

    __slots__ = ()

    name: ClassVar[str]
    forwarding: Algorithm
    algorithms: ClassVar[tuple[Algorithm, ...]] = ALGORITHMS
    """What `forwarding` can be."""
    has_keys: ClassVar[bool] = False
    """Whether keys have owners, so that it has key lookups, a store and coordination."""
    routes_by_id: ClassVar[bool] = False
    """If not, a message for a peer needs that peer's coordinates."""
    takes_outbound_only: ClassVar[bool] = False
    follows_link_rule: ClassVar[bool] = False
    """Whether it keeps a core, and exactly the links of `core.link_rule`."""
    joins_concurrently: ClassVar[bool] = False
    merges: ClassVar[bool] = False
    """Whether the sides of a partition come together again."""
    needs_map: ClassVar[bool] = False
    """Whether its coordinates and links are given."""
    max_hops: ClassVar[int | None] = None
    """What the commands use in place of the default of `Limits`."""

    def build(self, base: "Substrate") -> "Membership":
        raise NotImplementedError


@dataclass(frozen=True, slots=True)
class ResilientTopology(Topology):
    """The default: the angle is the identity, a ring gives keys owners, and the radius adapts."""

    name = "resilient"
    forwarding, algorithms = "gpgf", ("gpgf",)
    has_keys = routes_by_id = takes_outbound_only = True
    follows_link_rule = joins_concurrently = merges = True

    def build(self, base: "Substrate") -> "Membership":
        from overlay.node.routing.topologies.resilient.membership import ResilientMembership

        return ResilientMembership(base)


@dataclass(frozen=True, slots=True, kw_only=True)
class PaperTopology(Topology):
    """The paper's growing model: the full walk, and coordinates that stay until isolation."""

    name = "paper"
    alpha: float = 0.5
    c: float = 0.01
    forwarding: Algorithm = "gpgf"

    def __post_init__(self) -> None:
        _check_forwarding(self.forwarding)
        _make_floats(self, "alpha", "c")
        if not (0.25 <= self.alpha <= 10 and 1e-9 <= self.c < 1):
            raise InvalidInput(
                f"the paper topology needs 0.25 ≤ alpha ≤ 10 and 1e-9 ≤ c < 1, "
                f"not alpha={self.alpha} and c={self.c}"
            )

    def build(self, base: "Substrate") -> "Membership":
        from overlay.node.routing.topologies.paper import PaperMembership

        return PaperMembership(base, self.alpha, self.c, self.forwarding)


@dataclass(frozen=True, slots=True, kw_only=True)
class MapTopology(Topology):
    """One node of a given map. It links to its bootstrap addresses and to whoever dials it."""

    name, needs_map = "map", True
    max_hops = 2048  # On a real map, pressure mode can wander for many times the number of nodes.
    r: float
    theta: float
    forwarding: Algorithm = "gpgf"

    def __post_init__(self) -> None:
        _check_forwarding(self.forwarding)
        _make_floats(self, "r", "theta")
        if not (0 <= self.r <= MAX_RADIUS and isfinite(self.theta)):
            raise InvalidInput(
                f"coordinates need 0 ≤ r ≤ {MAX_RADIUS:g} and a finite angle, "
                f"not r={self.r} and theta={self.theta}"
            )
        object.__setattr__(self, "theta", self.theta % tau)

    def build(self, base: "Substrate") -> "Membership":
        from overlay.node.routing.topologies.map import MapMembership

        return MapMembership(base, self.r, self.theta, self.forwarding)


TOPOLOGIES = {kind.name: kind for kind in (ResilientTopology, PaperTopology, MapTopology)}
DEFAULT_TOPOLOGY = ResilientTopology.name
GROWING = [name for name, kind in TOPOLOGIES.items() if not kind.needs_map]
"""The names of those that a swarm of any size can have."""


def abilities(name: str) -> type[Topology]:
    """The topology with this name. One that this release does not know can do nothing."""
    return TOPOLOGIES.get(name, Topology)


def topology_named(
    name: str, forwarding: Algorithm, coordinates: tuple[float, float] | None
) -> Topology:
    """Make a topology from a command's options."""
    kind, options = TOPOLOGIES[name], dict[str, Any]()
    if kind.needs_map != (coordinates is not None):
        raise InvalidInput("--topology map and --coordinates go together")
    if forwarding not in kind.algorithms:
        raise InvalidInput("--forwarding needs the paper or the map topology")
    if coordinates is not None:
        options["r"], options["theta"] = coordinates
    if len(kind.algorithms) > 1:
        options["forwarding"] = forwarding
    return kind(**options)


def limits_for(topology: Topology, **chosen: int | None) -> Limits:
    """The topology's default limits, but for those that are chosen and not None."""
    limits = {"max_hops": topology.max_hops} | {k: v for k, v in chosen.items() if v is not None}
    return Limits(**{name: value for name, value in limits.items() if value is not None})


def _make_floats(topology: Topology, *names: str) -> None:
    for name in names:
        object.__setattr__(topology, name, plain_float(getattr(topology, name), name))


def _check_forwarding(forwarding: str) -> None:
    if forwarding not in ALGORITHMS:
        raise InvalidInput(f"forwarding must be one of {', '.join(ALGORITHMS)}, not {forwarding!r}")
