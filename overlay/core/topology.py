"""The three ways in which a network can choose its coordinates and links."""

from dataclasses import dataclass
from math import isfinite, tau
from typing import ClassVar

from overlay.core.errors import InvalidInput
from overlay.core.forwarding import ALGORITHMS, Algorithm
from overlay.core.geometry import MAX_RADIUS
from overlay.core.units import plain_float


@dataclass(frozen=True, slots=True)
class ResilientTopology:
    """The default: the angle is the identity, a ring gives keys owners, and the radius adapts."""

    name: ClassVar[str] = "resilient"
    forwarding: ClassVar[Algorithm] = "gpgf"


@dataclass(frozen=True, slots=True, kw_only=True)
class PaperTopology:
    """The paper's growing model: the full walk, and coordinates that stay until isolation."""

    name: ClassVar[str] = "paper"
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


@dataclass(frozen=True, slots=True, kw_only=True)
class MapTopology:
    """One node of a given map. It links to its bootstrap addresses and to whoever dials it."""

    name: ClassVar[str] = "map"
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


Topology = ResilientTopology | PaperTopology | MapTopology


def _make_floats(topology: Topology, *names: str) -> None:
    for name in names:
        object.__setattr__(topology, name, plain_float(getattr(topology, name), name))


def _check_forwarding(forwarding: str) -> None:
    if forwarding not in ALGORITHMS:
        raise InvalidInput(f"forwarding must be one of {', '.join(ALGORITHMS)}, not {forwarding!r}")
