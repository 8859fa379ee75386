"""The radii that the resilient topology's rules lead to, without the joins.

The swarm grows in waves. Newcomers, and peers that the floor has overtaken, draw a radius at which
they have two uplinks, and the core is kept to its size by the live rule. Those that lose an uplink
move only in `restore_uplinks`.
"""

from collections.abc import Iterator
from math import tau

import numpy as np

from overlay.core.placement import disc_radius
from overlay.core.radius import (
    ALPHA,
    OUTGROWN_BY,
    UPLINKS,
    C,
    core_change,
    most_crowded,
    widest_gaps,
)
from overlay.core.ring import CIRCLE
from overlay.model.arrays import Floats, Ints
from overlay.model.geometry import cosh_distances

_WAVE = 1.25
_MOST_REDRAWS = 50


def apart(a: Floats | float, b: Floats | float) -> Floats:
    """The angles between, the shorter way round."""
    angles: Floats = np.abs((a - b + tau / 2) % tau - tau / 2)
    return angles


class GrownDisc:
    """Peers are numbered in the order of their angles, which `theta` must have."""

    def __init__(self, theta: Floats, rng: np.random.Generator) -> None:
        self.rng, self.size, self.theta = rng, len(theta), theta
        self.r, self.disc = np.full(self.size, np.nan), np.zeros(self.size)
        """Each peer's radius, and the disc's when it drew that."""
        arrival, present, disc = rng.permutation(self.size), 0, 0.0
        while present < self.size:
            before, present = present, min(self.size, max(8, int(present * _WAVE)))
            disc = disc_radius(present, ALPHA, C)
            outgrown = np.flatnonzero(self.r < disc / 2 - OUTGROWN_BY)
            self.r[outgrown] = np.nan
            self._size_core(present, disc)
            self._draw(np.sort(np.concatenate([arrival[before:present], outgrown])), disc)
        self._size_core(self.size, disc)

    @property
    def core(self) -> Ints:
        return np.flatnonzero(self.r * 2 == self.disc)

    def bands(self) -> list[tuple[Ints, Floats, float]]:
        """Peers of similar radius: their numbers, their angles, and the least radius."""
        band = np.nan_to_num(self.r, nan=-1).astype(np.int8)
        groups = (np.flatnonzero(band == each) for each in np.unique(band[band >= 0]))
        return [(members, self.theta[members], self.r[members].min()) for members in groups]

    def restore_uplinks(self) -> None:
        """Let the peers that are short of uplinks draw again, as live ones would."""
        disc = disc_radius(self.size, ALPHA, C)
        for _ in range(_MOST_REDRAWS):
            peers = np.flatnonzero(self.r * 2 != self.disc)
            r, theta, uplinks = self.r[peers], self.theta[peers], np.zeros(len(peers))
            for other in self._nearby(theta, 2 * UPLINKS):
                cosh_d = cosh_distances(r, theta, self.r[other], self.theta[other])
                reach = np.cosh(np.maximum(self.disc[peers], self.disc[other]))
                uplinks += (self.r[other] < r) & (cosh_d <= reach)
            if not len(short := peers[uplinks < UPLINKS]):
                return
            self.r[short] = np.nan
            self._draw(short, disc)

    def _nearby(self, theta: Floats, count: int) -> Iterator[Ints]:
        """The `count` peers on either side of these angles, in each band."""
        for members, angles, _ in self.bands():
            after = np.searchsorted(angles, theta)
            for step in range(-count, count)[: len(members)]:
                yield members[(after + step) % len(members)]

    def _draw(self, peers: Ints, disc: float, least_r: float = 0.0) -> None:
        """For large radii, d = r + r' + 2 ln sin(Δθ/2). That gives the greatest r for a link."""
        theta, best = self.theta[peers], np.full((UPLINKS, len(peers)), disc / 2)
        for other in self._nearby(theta, UPLINKS):
            sine = np.sin(apart(theta, self.theta[other]) / 2) + 1e-300
            greatest = np.minimum(disc, disc - self.r[other] - 2 * np.log(sine))
            greatest[greatest <= self.r[other]] = 0
            for row in best:  # an insertion sort, to keep the greatest few
                row[:], greatest = np.maximum(row, greatest), np.minimum(row, greatest)
        ends = np.cosh(ALPHA * least_r), np.cosh(ALPHA * np.maximum(best[-1], least_r))
        self.r[peers] = np.maximum(disc / 2, np.arccosh(self.rng.uniform(*ends)) / ALPHA)
        self.disc[peers] = disc

    def _size_core(self, present: int, disc: float) -> None:
        by_position = {int(self.theta[n] / tau * CIRCLE): n for n in self.core.tolist()}
        change, placed = core_change(len(by_position), present), np.flatnonzero(self.r > 0)
        if change < 0:
            crowded = sorted(by_position[each] for each in most_crowded(list(by_position), -change))
            self.r[crowded] = np.nan
            self._draw(np.array(crowded), disc, disc / 2 + 1e-9)
        elif change and len(placed):
            angles = [each / CIRCLE * tau for each in widest_gaps(list(by_position) or [0], change)]
            chosen = placed[np.searchsorted(self.theta[placed], angles) % len(placed)]
            self.r[chosen], self.disc[chosen] = disc / 2, disc
