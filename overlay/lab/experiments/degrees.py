"""The static model's degree distribution and clustering (the paper's figure 1)."""

from collections.abc import Iterator

import numpy as np

from overlay.lab import drawing, histograms
from overlay.lab.plan import MEAN_DEGREE, Plan
from overlay.lab.results import Claim, Experiment, Measurements, Value, values
from overlay.model import Graph, clustering, static_network, theory

_GAMMAS = {f"γ = {gamma}": gamma for gamma in (2.1, 2.5, 3.0)}
_REAL = "real AS graph"


def _measure(plan: Plan, seed: int) -> Iterator[Value]:
    for series, gamma in _GAMMAS.items():
        network = static_network(plan.nodes, gamma=gamma, mean_degree=MEAN_DEGREE, seed=seed)
        yield from _statistics(network, series)
        if seed == plan.first_seed:
            edges = histograms.degree_edges(plan.nodes)
            exact = theory.static_degree_distribution(
                edges[-1], theory.alpha_for(gamma), MEAN_DEGREE
            )
            binned = histograms.totals(np.arange(len(exact)), edges, exact) / np.diff(edges)
            yield from values("predicted P(k)", series, histograms.degree_centres(edges), binned)
    if plan.as_graph and seed == plan.first_seed:
        yield from _statistics(plan.as_graph, _REAL)


def _statistics(graph: Graph, series: str) -> Iterator[Value]:
    degrees = graph.degrees
    edges = histograms.degree_edges(len(graph))
    k = histograms.degree_centres(edges)
    shares = histograms.totals(degrees, edges) / np.diff(edges) / len(graph)
    yield from values("P(k)", series, k, shares)
    yield from values(
        "c(k)", series, k[1:], histograms.means(degrees, edges, clustering(graph))[1:]
    )
    yield Value("mean degree", series, 0, graph.mean_degree)
    yield Value("share from degree", series, 10, float((degrees >= 10).mean()))
    yield from values("exponent", series, [0], [histograms.tail_exponent(degrees)])


def _draw(plan: Plan, sheet: drawing.Sheet) -> None:
    axes = sheet.panels(4 if plan.as_graph else 2)
    for colour, series in enumerate(_GAMMAS):
        sheet.plot(axes[0], "P(k)", series, colour, linestyle="")
        sheet.plot(axes[0], "predicted P(k)", series, colour, marker="", label=None)
        sheet.plot(axes[1], "c(k)", series, colour)
    drawing.label(axes[0], "(a) Degrees; lines are the exact P(k)", "degree k", "P(k)", "loglog")
    drawing.label(axes[1], "(b) Clustering", "degree k", "mean clustering c(k)", "loglog")
    for panel, letter, quantity in zip(axes[2:], "cd", ("P(k)", "c(k)"), strict=False):
        sheet.plot(panel, quantity, "γ = 2.1", 0)
        sheet.plot(panel, quantity, _REAL, 3)
        drawing.label(panel, f"({letter}) Model and Internet", "degree k", quantity, "loglog")


def _claims(plan: Plan, data: Measurements) -> Iterator[Claim]:
    for series, gamma in _GAMMAS.items():
        yield Claim(f"mean degree, {series}", "≈", MEAN_DEGREE, data.at("mean degree", series))
        yield Claim(f"fitted exponent, {series}", "≈", gamma, data.at("exponent", series))
        below = theory.static_degree_distribution(9, theory.alpha_for(gamma), MEAN_DEGREE).sum()
        ours = data.at("share from degree", series, 10)
        yield Claim(f"P(k ≥ 10) by the exact formula, {series}", "≈", float(1 - below), ours)
    if plan.as_graph:
        yield Claim("mean degree, real AS graph", "≈", MEAN_DEGREE, data.at("mean degree", _REAL))
        yield Claim("fitted exponent, real AS graph", "≈", 2.1, data.at("exponent", _REAL))


EXPERIMENT = Experiment(
    name="degrees",
    title="Degrees and clustering",
    method=(
        "The static model with R solved for a mean degree of 6.5. Degrees are binned "
        "logarithmically, the prediction too. Exponents are maximum-likelihood fits to the degrees "
        "from 10 up. The comparison with the Internet appears when --as-graph names an AS graph."
    ),
    runs=lambda plan: plan.graphs,
    measure=_measure,
    draw=_draw,
    claims=_claims,
)
