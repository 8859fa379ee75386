"""The paper's approximate formulas against numerical integration of its models."""

from collections.abc import Iterator

import numpy as np

from overlay.core.placement import disc_radius
from overlay.lab import drawing
from overlay.lab.experiments import growth
from overlay.lab.integration import integrate
from overlay.lab.plan import MEAN_DEGREE, Plan
from overlay.lab.results import Claim, Experiment, Measurements, Value, values
from overlay.model import theory

_STATIC_ALPHAS = (0.25, 0.3, 0.4, 0.5, 0.55, 0.6, 0.75, 1.0, 1.25, 1.5)
_SHOWN_ALPHAS = (0.3, 0.55, 1.0)
_GROWING = {
    f"α = {alpha}, c = {c}": (alpha, c) for alpha, c in ((growth.ALPHA, growth.C), (0.5, 0.01))
}


def _measure(plan: Plan, seed: int) -> Iterator[Value]:
    nodes = plan.nodes
    for alpha in _STATIC_ALPHAS:
        exact = integrate(
            np.full(nodes, theory.static_disc_radius(nodes, alpha, MEAN_DEGREE)), alpha
        )
        yield Value("integrated mean degree", "static", alpha, exact.mean_degree)
        if alpha in _SHOWN_ALPHAS:
            ratio = theory.static_degree_at(exact.r, nodes, alpha) / exact.degree
            yield from values("k(r) ratio", f"α = {alpha}", exact.r, ratio)
    for series, (alpha, c) in _GROWING.items():
        discs = np.array([disc_radius(size, alpha, c) for size in range(1, nodes + 1)])
        exact = integrate(discs, alpha)
        yield Value("integrated k(t)", series, 0, exact.mean_degree)
        ratio = theory.growing_degree_at(exact.r, nodes, alpha, c) / exact.degree
        yield from values("k(r,t) ratio", series, exact.r, ratio)
        ratio = theory.growing_radial_density(exact.r, nodes, alpha, c) / exact.density
        yield from values("f(r,t) ratio", series, exact.r, ratio)


def _draw(plan: Plan, sheet: drawing.Sheet) -> None:
    mean, *ratios = sheet.panels(4)
    sheet.plot(mean, "integrated mean degree", "static", 0, label="integrated")
    mean.axhline(MEAN_DEGREE, color="k", linestyle="--", linewidth=1, label="formula")
    drawing.label(mean, "(a) Static model: mean degree", "α", "mean degree")
    titles = {"k(r)": "(b) Static", "k(r,t)": "(c) Growing", "f(r,t)": "(d) Growing"}
    for axes, (quantity, title) in zip(ratios, titles.items(), strict=True):
        sheet.plot_all(axes, f"{quantity} ratio", marker="")
        axes.axhline(1, color="k", linestyle="--", linewidth=1)
        drawing.label(axes, f"{title} model: {quantity}", "radius r", "formula / integrated")
    ratios[-1].set_ylim(0.8, 3)


def _claims(plan: Plan, data: Measurements) -> Iterator[Claim]:
    for alpha in (0.3, 0.5, 0.55, 0.75, 1.0):
        exact = data.at("integrated mean degree", "static", alpha)
        yield Claim(f"static mean-degree formula, α = {alpha}", "≈", MEAN_DEGREE, exact)
    for series, (alpha, c) in _GROWING.items():
        formula = theory.growing_mean_degree(plan.nodes, alpha, c)
        yield Claim(f"k(t) formula, {series}", "≈", formula, data.at("integrated k(t)", series))


EXPERIMENT = Experiment(
    name="formulas",
    title="The formulas",
    method=(
        "The paper’s closed forms are approximations. Here “ours” is the expected value, from "
        "integrating the exact radial density and the exact link condition numerically. Nothing is "
        "random. The growing model is taken without the redraw."
    ),
    runs=lambda plan: 1,
    is_random=False,
    measure=_measure,
    draw=_draw,
    claims=_claims,
)
