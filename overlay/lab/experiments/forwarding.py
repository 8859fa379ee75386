"""Success and stretch of OGF and MGF against the degree exponent (the paper's figure 2a, 2b)."""

from collections.abc import Iterator
from typing import Any

from overlay.core.forwarding import Algorithm
from overlay.lab import drawing
from overlay.lab.plan import MEAN_DEGREE, Plan
from overlay.lab.results import Claim, Experiment, Measurements, Value
from overlay.model import RoutingReport, measure_routing, random_pairs, static_network
from overlay.model.arrays import generator

GREEDY: tuple[Algorithm, ...] = ("ogf", "mgf")
STYLES: dict[str, dict[str, Any]] = {
    "OGF": {"markersize": 8, "fillstyle": "none", "zorder": 3},
    "MGF": {},
}
"""MGF's curve is often the same as OGF's, and would hide a marker of its own size."""
_GAMMAS = [tenths / 10 for tenths in range(21, 31)]


def routing_values(report: RoutingReport, series: str, x: float) -> Iterator[Value]:
    yield Value("success ratio", series, x, report.success_ratio)
    if report.mean_stretch and report.max_stretch:
        yield Value("mean stretch", series, x, report.mean_stretch)
        yield Value("largest stretch", series, x, report.max_stretch)


def routed_size(plan: Plan) -> str:
    return f"{plan.nodes:,} nodes, {plan.pairs:,} pairs a network"


def _measure(plan: Plan, seed: int) -> Iterator[Value]:
    random = generator(seed)
    for gamma in _GAMMAS:
        network = static_network(plan.nodes, gamma=gamma, mean_degree=MEAN_DEGREE, seed=random)
        giant = network.largest_component()
        pairs = random_pairs(len(giant), plan.pairs, random)
        for algorithm in GREEDY:
            report = measure_routing(giant, algorithm, pairs)
            yield from routing_values(report, algorithm.upper(), gamma)


def _draw(plan: Plan, sheet: drawing.Sheet) -> None:
    success, stretch = sheet.panels(2)
    for colour, name in enumerate(sheet.data.series("success ratio")):
        sheet.plot(success, "success ratio", name, colour, band=True, **STYLES[name])
    drawing.label(success, "(a) Success", "degree exponent γ", "success ratio")
    for colour, name in enumerate(sheet.data.series("mean stretch")):
        solid = {"label": f"{name}, mean", **STYLES[name]}
        sheet.plot(stretch, "mean stretch", name, colour, **solid)
        dashed = {"label": f"{name}, largest", "linestyle": "--", **STYLES[name]}
        sheet.plot(stretch, "largest stretch", name, colour, band=True, **dashed)
    drawing.label(stretch, "(b) Stretch of delivered packets", "degree exponent γ", "stretch")


def _claims(plan: Plan, data: Measurements) -> Iterator[Claim]:
    yield Claim("OGF success, γ = 2.1", "≈", 0.9992, data.at("success ratio", "OGF", 2.1))
    yield Claim("MGF success, γ = 2.1", "≈", 0.99986, data.at("success ratio", "MGF", 2.1))
    yield Claim("OGF largest stretch, γ = 2.1", "=", 1, data.at("largest stretch", "OGF", 2.1))
    ends = (data.at("success ratio", "OGF", gamma) for gamma in (2.1, 3.0))
    gains = [low - high for low, high in zip(*ends, strict=True)]
    yield Claim("OGF success at γ = 2.1 minus that at γ = 3", ">", 0, gains)


EXPERIMENT = Experiment(
    name="forwarding",
    title="Greedy forwarding",
    method=(
        "OGF and MGF between the same random pairs of the largest component of a static network "
        "with a target mean degree of 6.5. Stretch is a delivered packet’s hops over those of the "
        "shortest path."
    ),
    runs=lambda plan: plan.seeds,
    measure=_measure,
    draw=_draw,
    claims=_claims,
    size=routed_size,
)
