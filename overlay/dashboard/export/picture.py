"""The page's picture as plain shapes, in pixels with y down, for the SVG and PNG writers."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, cos, sin

import numpy as np

from overlay.core.geometry import Coordinates, distance
from overlay.dashboard.schemas import Disc
from overlay.model import geodesic
from overlay.model.arrays import Floats

SIDE = 900
COLOURS = {
    "page": "#f1f4f8",
    "disc": "#ffffff",
    "line": "#d9dfe8",
    "text": "#17202c",
    "muted": "#5a687b",
    "link": "#9fb0c9",
    "peer": "#56657a",
    "core": "#e69f00",
}
"""The page's light theme."""

_CENTRE = SIDE / 2
_SCALE = 410
_GEODESIC_STEP = 0.35


@dataclass(frozen=True, slots=True)
class Mark:
    """A circle, or a diamond that reaches `radius` from its centre."""

    x: float
    y: float
    radius: float
    fill: str
    outline: str = "none"
    diamond: bool = False
    title: str = ""

    @property
    def corners(self) -> list[tuple[float, float]]:
        x, y, reach = self.x, self.y, self.radius
        return [(x - reach, y), (x, y - reach), (x + reach, y), (x, y + reach)]


@dataclass(frozen=True, slots=True)
class Label:
    """(x, y) is the left end of the baseline."""

    x: float
    y: float
    text: str
    size: int = 12
    colour: str = COLOURS["muted"]


@dataclass(frozen=True, slots=True)
class Stroke:
    """A line through the rows (x, y) of an array."""

    points: Floats
    colour: str
    width: float
    dashed: bool = False


@dataclass(frozen=True)
class Picture:
    """The parts, from the bottom up. A link is an array of (x, y) rows."""

    title: str
    face: list[Mark]
    links: list[Floats]
    link_opacity: float
    marks: list[Mark]
    labels: list[Label]
    strokes: Sequence[Stroke] = ()


def dot_radius(links: int, peers: int) -> float:
    return float((0.5 + 0.6 * links**0.5) * (420 / (peers + 20)) ** 0.33)


def link_opacity(links: int) -> float:
    return float(min(0.7, 7 / (links + 1) ** 0.45))


def ring_step(rim: float) -> int:
    return 2 * ceil(rim / 11)


def picture_of(
    disc: Disc, title: str, noun: str = "peer", drawn: Sequence[int] | None = None
) -> Picture:
    """Draw a disc. `drawn` holds the places of the links to draw, by default all."""
    unit = _SCALE / disc.rim
    rings = range(ring_step(disc.rim), ceil(0.97 * disc.rim), ring_step(disc.rim))
    face = [Mark(_CENTRE, _CENTRE, _SCALE, COLOURS["disc"], COLOURS["line"])]
    face += (Mark(_CENTRE, _CENTRE, r * unit, "none", COLOURS["line"]) for r in rings)
    ends = [Coordinates(peer.r, peer.theta) for peer in disc.peers]
    chosen = disc.links if drawn is None else [disc.links[place] for place in drawn]
    links = [curve(ends[a], ends[b], disc.rim) for a, b in chosen]
    sample = f" ({len(links):,} drawn)" if len(links) < len(disc.links) else ""

    degrees = Counter(place for link in disc.links for place in link)
    marks = []
    for place in sorted(range(len(ends)), key=degrees.__getitem__):
        peer = disc.peers[place]
        x, y = point(ends[place], disc.rim)
        radius = dot_radius(degrees[place], len(ends))
        marks.append(_peer_mark(x, y, radius, peer.core, peer.name or peer.id))

    labels = [
        Label(24, 36, title, 17, COLOURS["text"]),
        Label(24, 56, f"{noun}s: {len(ends):,} · links: {len(disc.links):,}{sample}"),
        *(Label(_CENTRE - 13, _CENTRE - r * unit - 4, f"r = {r}", 11) for r in rings),
    ]
    legend = [f"{noun}, sized by links"] + ["core"] * any(peer.core for peer in disc.peers)
    for row, text in enumerate(legend):
        y = SIDE - 48 + 20 * row
        marks.append(_peer_mark(30, y, 4.5, text == "core"))
        labels.append(Label(42, y + 4, text))
    return Picture(title, face, links, link_opacity(len(links)), marks, labels)


def _peer_mark(x: float, y: float, radius: float, core: bool, title: str = "") -> Mark:
    if core:
        return Mark(x, y, 1.35 * radius, COLOURS["core"], COLOURS["disc"], True, title)
    return Mark(x, y, radius, COLOURS["peer"], title=title)


def point(at: Coordinates, rim: float) -> tuple[float, float]:
    reach = at.r * _SCALE / rim
    return _CENTRE + reach * cos(at.theta), _CENTRE - reach * sin(at.theta)


def curve(a: Coordinates, b: Coordinates, rim: float) -> Floats:
    r, theta = geodesic(a, b, 1 + max(4, ceil(distance(a, b) / _GEODESIC_STEP)))
    return _CENTRE + _SCALE / rim * np.column_stack([r * np.cos(theta), -r * np.sin(theta)])
