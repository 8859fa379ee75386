"""The growing model against its predictions (the paper's figure 4)."""

from collections.abc import Iterator

import numpy as np

from overlay.core.placement import disc_radius
from overlay.lab import drawing, histograms
from overlay.lab.plan import Plan
from overlay.lab.results import Claim, Experiment, Measurements, Value, values
from overlay.model import growing_network, theory

ALPHA, C = 0.75, 0.0014
_PLAIN, _REDRAWN, _FORMULA = "without the redraw", "with the redraw", "the paper’s formula"


def _measure(plan: Plan, seed: int) -> Iterator[Value]:
    nodes = plan.nodes
    edges = np.linspace(0, disc_radius(nodes, ALPHA, C), 43)
    r = (edges[:-1] + edges[1:]) / 2
    sizes = [nodes * percent // 100 for percent in (2, 5, 10, 20, 30, 50, 75, 100)]
    for series in (_PLAIN, _REDRAWN):
        network = growing_network(nodes, alpha=ALPHA, c=C, redraw=series == _REDRAWN, seed=seed)
        density = histograms.totals(network.r, edges) / np.diff(edges) / nodes
        yield from values("f(r,t)", series, r, density)
        yield from values("k(r,t)", series, r, histograms.means(network.r, edges, network.degrees))
        yield from values("exponent", series, [0], [histograms.tail_exponent(network.degrees)])
        for size in sizes:
            degrees = np.bincount(network.links[network.links[:, 1] < size].ravel(), minlength=size)
            yield Value("k(t)", series, size, float(degrees.mean()))
            if series == _PLAIN and size in (sizes[2], sizes[4], nodes):
                yield from values("ccdf", f"t = {size:,}", *histograms.ccdf(degrees, size))
    if seed == plan.first_seed:
        yield from values("f(r,t)", _FORMULA, r, theory.growing_radial_density(r, nodes, ALPHA, C))
        yield from values("k(r,t)", _FORMULA, r, theory.growing_degree_at(r, nodes, ALPHA, C))
        predicted = [theory.growing_mean_degree(size, ALPHA, C) for size in sizes]
        yield from values("k(t)", _FORMULA, sizes, predicted)


def _draw(plan: Plan, sheet: drawing.Sheet) -> None:
    degree, ccdf, density, mean = sheet.panels(4)
    for axes, quantity in ((degree, "k(r,t)"), (density, "f(r,t)"), (mean, "k(t)")):
        for colour, series in enumerate((_PLAIN, _REDRAWN)):
            sheet.plot(axes, quantity, series, colour, linestyle="")
        sheet.plot(axes, quantity, _FORMULA, 2, marker="")
    sheet.plot_all(ccdf, "ccdf")
    drawing.plot_slope(ccdf, 2 * ALPHA + 1, plan.nodes)
    drawing.label(degree, "(a) Degree by radius", "radius r", "k(r, t)", "logy")
    drawing.label(ccdf, f"(b) Degrees, {_PLAIN}", "degree k", "share with k or more", "loglog")
    drawing.label(density, "(c) Radial density", "radius r", "f(r, t)", "logy")
    drawing.label(mean, "(d) Mean degree", "nodes t", "k(t)")


def _claims(plan: Plan, data: Measurements) -> Iterator[Claim]:
    for series in (_PLAIN, _REDRAWN):
        yield Claim(f"mean degree, {series}", "≈", 6.5768, data.at("k(t)", series, plan.nodes))
        yield Claim(f"fitted exponent, {series}", "≈", 2.5, data.at("exponent", series))


EXPERIMENT = Experiment(
    name="growth",
    title="The growing model",
    method=(
        "Growth with α = 0.75 and c = 0.0014. The paper offers the redraw, by which an arrival "
        "without neighbours draws again, in a footnote, and does not say whether its simulation "
        "used it. Both are run; its formulas describe the model without."
    ),
    runs=lambda plan: plan.graphs,
    measure=_measure,
    draw=_draw,
    claims=_claims,
)
