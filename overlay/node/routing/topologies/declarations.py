"""The topologies, each declared once: what it can do, and how to build it for a peer.

The commands import this file, so a topology's own code is imported only when it is built.
"""

import sys
from contextlib import redirect_stdout
from dataclasses import dataclass, field
from math import isfinite, tau
from pathlib import Path
from typing import TYPE_CHECKING, Any

from overlay.core.errors import InvalidInput
from overlay.core.geometry import MAX_RADIUS
from overlay.core.limits import Limits
from overlay.core.strategy import Params
from overlay.core.units import plain_float
from overlay.node.routing.topologies.abilities import MAP_MAX_HOPS, Abilities
from overlay.node.routing.topologies.abilities import Topology as Topology
from overlay.node.routing.topologies.custom.declaration import BUILT_IN, CustomTopology
from overlay.node.routing.topologies.custom.interface import BaseTopology
from overlay.system.strategy_file import Forwarding, is_file, load_strategy

if TYPE_CHECKING:
    from overlay.node.routing.substrate import Substrate
    from overlay.node.routing.topologies.membership import Membership


@dataclass(frozen=True, slots=True, kw_only=True)
class ResilientTopology(Topology):
    """The default: the angle is the identity, a ring gives keys owners, and the radius adapts."""

    name, algorithms = "resilient", ("gpgf",)
    has_keys = has_store = routes_by_id = takes_outbound_only = True
    follows_link_rule = joins_concurrently = merges = True
    forwarding: Forwarding = "gpgf"
    params: Params = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        self._check_choices()

    def build(self, base: "Substrate") -> "Membership":
        from overlay.node.routing.topologies.resilient.membership import ResilientMembership

        return ResilientMembership(base)


@dataclass(frozen=True, slots=True, kw_only=True)
class PaperTopology(Topology):
    """The paper's growing model: the full walk, and coordinates that stay until isolation."""

    name, is_greedy = "paper", True
    alpha: float = 0.5
    c: float = 0.01
    forwarding: Forwarding = "gpgf"
    params: Params = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        self._check_choices()
        _make_floats(self, "alpha", "c")
        if not (0.25 <= self.alpha <= 10 and 1e-9 <= self.c < 1):
            raise InvalidInput(
                f"the paper topology needs 0.25 ≤ alpha ≤ 10 and 1e-9 ≤ c < 1, "
                f"not alpha={self.alpha} and c={self.c}"
            )

    def build(self, base: "Substrate") -> "Membership":
        from overlay.node.routing.topologies.paper import PaperMembership

        return PaperMembership(base, self.alpha, self.c, self.algorithm)


@dataclass(frozen=True, slots=True, kw_only=True)
class MapTopology(Topology):
    """One node of a given map. It links to its bootstrap addresses and to whoever dials it."""

    name, max_hops = "map", MAP_MAX_HOPS
    needs_map = needs_coordinates = is_greedy = True
    r: float
    theta: float
    forwarding: Forwarding = "gpgf"
    params: Params = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        self._check_choices()
        _make_floats(self, "r", "theta")
        if not (0 <= self.r <= MAX_RADIUS and isfinite(self.theta)):
            raise InvalidInput(
                f"coordinates need 0 ≤ r ≤ {MAX_RADIUS:g} and a finite angle, "
                f"not r={self.r} and theta={self.theta}"
            )
        object.__setattr__(self, "theta", self.theta % tau)

    def build(self, base: "Substrate") -> "Membership":
        from overlay.node.routing.topologies.map import MapMembership

        return MapMembership(base, self.r, self.theta, self.algorithm)


_DECLARED = {kind.name: kind for kind in (ResilientTopology, PaperTopology, MapTopology)}
TOPOLOGIES = (*_DECLARED, *BUILT_IN)
DEFAULT_TOPOLOGY = ResilientTopology.name


def abilities(name: str) -> Abilities:
    """The topology with this name. One that this release does not know can do nothing.

    It opens no file, so the name may be one that another peer has reported.
    """
    return CustomTopology(name) if name in BUILT_IN else _DECLARED.get(name, Topology)


def declared(choice: str) -> Abilities:
    """As `abilities` for a user's own choice, which may be a file. Raises `InvalidInput`."""
    choice = checked_topology(choice)
    with redirect_stdout(sys.stderr):
        return abilities(choice) if choice in TOPOLOGIES else CustomTopology(choice)


def checked_topology(choice: object, folder: Path = Path()) -> str:
    """A topology's name, or the absolute path of its file. Raises `InvalidInput`."""
    if choice in TOPOLOGIES:
        return str(choice)
    if str(choice).endswith(".py") and is_file(path := folder / str(choice)):
        return str(path.absolute())
    raise InvalidInput(
        f"the topology is one of {', '.join(TOPOLOGIES)}, or a Python file that exists, "
        f"not {str(choice)[:200]!r}"
    )


def make_topology(
    choice: str | Path | type[BaseTopology],
    forwarding: Forwarding = "gpgf",
    *,
    params: Params | None = None,
    coordinates: tuple[float, float] | None = None,
) -> Topology:
    """Make a topology from its name, its file or its class. Raises `InvalidInput`.

    `params` are for the topology and for a strategy. Only `map` takes `coordinates`.
    """
    source = choice if isinstance(choice, type) else checked_topology(choice)
    kind = _DECLARED.get(source) if isinstance(source, str) else None
    if (kind is not None and kind.needs_coordinates) != (coordinates is not None):
        raise InvalidInput("--topology map and --coordinates go together")
    if kind is None:
        custom = CustomTopology(source)
        custom.choose(forwarding, params or {})
        return custom
    place: dict[str, Any] = dict(zip(("r", "theta"), coordinates or (), strict=False))
    return kind(forwarding=forwarding, params=params or {}, **place)


def tried_topology(
    choice: str, forwarding: str, params: Params, coordinates: tuple[float, float] | None
) -> Topology:
    """As `make_topology`, for a harness: it also finds out whether the strategy can be loaded."""
    with redirect_stdout(sys.stderr):
        topology = make_topology(choice, forwarding, params=params, coordinates=coordinates)
        load_strategy(topology.forwarding)
    return topology


def limits_for(topology: Abilities, **chosen: int | None) -> Limits:
    """The topology's default limits, but for those that are chosen and not None."""
    limits = {"max_hops": topology.max_hops} | {k: v for k, v in chosen.items() if v is not None}
    return Limits(**{name: value for name, value in limits.items() if value is not None})


def _make_floats(topology: Topology, *names: str) -> None:
    for name in names:
        object.__setattr__(topology, name, plain_float(getattr(topology, name), name))
