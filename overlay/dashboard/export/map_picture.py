"""A map as a picture, with a packet's route on it."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from overlay.dashboard.export.picture import (
    COLOURS,
    SIDE,
    Label,
    Mark,
    Picture,
    Stroke,
    curve,
    picture_of,
    point,
)
from overlay.dashboard.schemas import Disc, Dot
from overlay.model import Network, Trace
from overlay.model.arrays import generator

_MOST_LINKS = 15_000
"""More would only darken the disc, and make the file too large to open."""
_MOST_NAMED_HOPS = 12
_STROKES = {"gravity": "#0072b2", "pressure": "#d55e00", "geodesic": COLOURS["text"]}


def map_picture(network: Network, title: str, trace: Trace | None = None, to: int = 0) -> Picture:
    """Draw a map. `to` is the destination of the traced packet, which may not have arrived."""
    nodes = zip(network.names, network.r.tolist(), network.theta.tolist(), strict=True)
    dots = [Dot(name, name, r, theta, False, "running") for name, r, theta in nodes]
    disc = Disc(max(1.0, 1.02 * float(network.r.max())), dots, network.links.tolist())
    drawn = generator(0).permutation(len(disc.links))[:_MOST_LINKS].tolist()
    picture = picture_of(disc, title, "node", sorted(drawn))
    return _with_route(picture, network, disc.rim, trace, to) if trace else picture


def _with_route(picture: Picture, network: Network, rim: float, trace: Trace, to: int) -> Picture:
    at, source = network.coordinates, trace.path[0]
    pressed = set(trace.pressure_hops)
    lines = [("geodesic", curve(at(source), at(to), rim))]
    lines += (
        ("pressure" if hop in pressed else "gravity", curve(at(one), at(other), rim))
        for hop, (one, other) in enumerate(pairwise(trace.path), 1)
    )
    names = {node: network.names[node] for node in trace.path if trace.hops <= _MOST_NAMED_HOPS}
    names |= {source: f"from {network.names[source]}", to: f"to {network.names[to]}"}
    marks, labels = [], []
    for node in dict.fromkeys([*trace.path, to]):
        x, y = point(at(node), rim)
        radius = 7 if node in (source, to) else 3.5
        marks.append(Mark(x, y, radius, COLOURS["disc"], COLOURS["text"], node == to))
        if name := names.get(node, "")[:40]:
            left = min(x + 10, SIDE - 8 * len(name))
            labels.append(Label(left, y - 8, name, 13, COLOURS["text"]))
    strokes = [_stroke(kind, points) for kind, points in lines]
    for row, kind in enumerate(dict.fromkeys(kind for kind, _ in lines)):
        y = SIDE - 68 + 20 * row
        strokes.append(_stroke(kind, [(SIDE - 140, y), (SIDE - 112, y)]))
        labels.append(Label(SIDE - 104, y + 4, kind if kind == "geodesic" else f"{kind} hop"))
    return replace(
        picture, strokes=strokes, marks=picture.marks + marks, labels=picture.labels + labels
    )


def _stroke(kind: str, points: ArrayLike) -> Stroke:
    is_dashed = kind == "geodesic"
    return Stroke(np.asarray(points), _STROKES[kind], 1.2 if is_dashed else 2.5, is_dashed)
