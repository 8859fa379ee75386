"""A network on its disc, with greedy paths beside geodesics (the paper's figure 3)."""

from collections.abc import Iterator
from math import pi, tau

import numpy as np

from overlay.lab.drawing import COLOURS, Sheet
from overlay.lab.plan import MEAN_DEGREE, Plan
from overlay.lab.results import Experiment, Value, values
from overlay.model import Network, Router, geodesic, static_network
from overlay.model.arrays import Floats

_NODES = 700
_TURNS_FROM_SOURCE = (0.2, -0.08, -0.35)


def _measure(plan: Plan, seed: int) -> Iterator[Value]:
    whole = static_network(min(_NODES, plan.nodes), gamma=2.5, mean_degree=MEAN_DEGREE, seed=seed)
    network = whole.largest_component()
    yield from values("r", "node", range(len(network)), network.r)
    yield from values("theta", "node", range(len(network)), network.theta)
    yield from values("link", "node to node", *network.links.T)
    source = _rim_node(network, pi / 2)
    for number, turns in enumerate(_TURNS_FROM_SOURCE, 1):
        path = Router(network, "gpgf").route(source, _rim_node(network, pi / 2 + turns * tau)).path
        yield from values("node at hop", f"path {number}", range(len(path)), path)


def _rim_node(network: Network, angle: float) -> int:
    """Of the outer half of the nodes, the one nearest in angle."""
    outer = np.flatnonzero(network.r >= np.median(network.r))
    return int(outer[np.cos(network.theta[outer] - angle).argmax()])


def _flat(r: Floats, theta: Floats) -> Floats:
    return np.column_stack([r * np.cos(theta), r * np.sin(theta)])


def _draw(plan: Plan, sheet: Sheet) -> None:
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D

    figure, data = sheet.figure, sheet.data
    links = [(int(v.x), int(v.y)) for _, v in data.rows if v.quantity == "link"]
    network = Network(data.curve("r", "node").mean, data.curve("theta", "node").mean, links)
    places = _flat(network.r, network.theta)
    figure.set_size_inches(7, 7.3)
    axes = figure.add_subplot(aspect="equal")
    axes.set_axis_off()
    axes.add_collection(LineCollection(list(places[network.links]), colors="0.82", linewidths=0.3))
    x, y = places.T
    axes.scatter(x, y, 3 * np.sqrt(network.degrees), color="0.45", linewidths=0, zorder=2)
    for colour, series in zip(COLOURS, data.series("node at hop"), strict=False):
        path = data.curve("node at hop", series).mean.astype(np.intp)
        line = geodesic(network.coordinates(path[0]), network.coordinates(path[-1]), 400)
        axes.plot(*_flat(*line).T, "--", color=colour, linewidth=1.6)
        axes.plot(*places[path].T, "o-", color=colour, linewidth=2, markersize=4)
        axes.plot(*places[path[-1]], "kx", markersize=11, markeredgewidth=2)
        axes.plot(*places[path[0]], "ko", markersize=13, fillstyle="none")
    key = [
        Line2D([], [], color="k", label="greedy path"),
        Line2D([], [], color="k", linestyle="--", label="geodesic"),
        Line2D([], [], color="k", linestyle="", marker="o", fillstyle="none", label="source"),
        Line2D([], [], color="k", linestyle="", marker="x", label="destination"),
    ]
    figure.legend(handles=key, loc="outside lower center", ncols=4, frameon=False)


EXPERIMENT = Experiment(
    name="disc",
    title="Paths and geodesics",
    method=(
        "The largest component of a small static network with γ = 2.5. Distance from the centre "
        "is drawn as it is, so geodesics bend inward. GPGF routes from the top of the rim to three "
        "nodes at fixed angles from it."
    ),
    runs=lambda plan: 1,
    measure=_measure,
    draw=_draw,
    size=lambda plan: f"the largest component of {min(_NODES, plan.nodes)} nodes",
)
