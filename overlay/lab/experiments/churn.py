"""Arrivals by the exploration walk, departures, and GPGF (the paper's figure 5)."""

from collections.abc import Iterator
from statistics import fmean

from overlay.lab import drawing, histograms
from overlay.lab.experiments.forwarding import routing_values
from overlay.lab.plan import MEAN_DEGREE, Plan
from overlay.lab.results import Claim, Experiment, Measurements, Value, values
from overlay.model import churn, measure_routing
from overlay.model.arrays import generator

_ARRIVAL = 0.1
_LIFETIMES = (0.1, 0.25, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0)
"""When to look, in mean lifetimes 1/q. After four, the size is within 2% of its steady state."""
_END = _LIFETIMES[-1]
_TIME = "time in mean lifetimes, 1/q slots"


def _measure(plan: Plan, seed: int) -> Iterator[Value]:
    departure = _ARRIVAL / plan.nodes
    growth, routing = generator(seed).spawn(2)
    snapshots = churn(
        [round(time / departure) for time in _LIFETIMES],
        arrival=_ARRIVAL,
        departure=departure,
        permanent=plan.nodes // 50,
        seed=growth,
    )
    for time, snapshot in zip(_LIFETIMES, snapshots, strict=True):
        network, walks = snapshot.network, snapshot.walks
        giant = network.largest_component()
        yield Value("nodes", "all", time, len(network))
        yield Value("mean degree", f"seed {seed}", time, network.mean_degree)
        yield Value("joins", "rejoins", time, snapshot.rejoins)
        yield Value("joins", "dead ends", time, snapshot.dead_ends)
        yield Value("walk", "nodes found", time, fmean(w.found / w.alive for w in walks))
        yield Value("walk", "nodes visited", time, fmean(w.visited / w.alive for w in walks))
        report = measure_routing(giant, "gpgf", plan.pairs, seed=routing)
        yield from routing_values(report, "GPGF", time)
        yield Value("share", "nodes in the largest component", time, len(giant) / len(network))
        yield Value("share", "packets relayed by the busiest node", time, report.busiest_share)
        if time in (0.1, 0.5, _END):
            ccdf = histograms.ccdf(network.degrees, 2 * plan.nodes)
            yield from values("ccdf", f"time {time:g}", *ccdf)
        yield from values("exponent", "all", [time], [histograms.tail_exponent(network.degrees)])


def _draw(plan: Plan, sheet: drawing.Sheet) -> None:
    degree, ccdf, success, stretch, walk, size = sheet.panels(6)
    for run, series in enumerate(sheet.data.series("mean degree")):
        sheet.plot(degree, "mean degree", series, 0, label=None if run else "one seed each")
    degree.axhline(MEAN_DEGREE, color="k", linestyle="--", linewidth=1, label="the paper’s target")
    drawing.label(degree, "(a) Mean degree", _TIME, "mean degree")
    sheet.plot_all(ccdf, "ccdf")
    drawing.plot_slope(ccdf, 2, plan.nodes)
    drawing.label(ccdf, "(b) Degrees", "degree k", "share with k or more", "loglog")
    sheet.plot_all(success, "share", band=True)
    sheet.plot(success, "success ratio", "GPGF", 2, label="GPGF success", linestyle=":")
    success.set_ylim(0, 1.05)
    drawing.label(success, "(c) Success and load", _TIME, "share")
    sheet.plot(stretch, "mean stretch", "GPGF", 0, band=True, label="mean")
    sheet.plot(stretch, "largest stretch", "GPGF", 1, band=True, label="largest")
    drawing.label(stretch, "(d) Stretch of GPGF", _TIME, "stretch")
    stretch.set_yscale("log", base=2)
    stretch.yaxis.set_major_formatter("{x:g}")
    sheet.plot_all(walk, "walk", band=True)
    drawing.label(walk, "(e) The exploration walk", _TIME, "share of live nodes", "logy")
    sheet.plot(size, "nodes", "all", 0, band=True, label=None)
    drawing.label(size, "(f) Size", _TIME, "live nodes")


def _claims(plan: Plan, data: Measurements) -> Iterator[Claim]:
    final = data.per_seed("mean degree", lambda degrees: degrees[-1])
    yield Claim("final mean degree", "close to", MEAN_DEGREE, final)
    yield Claim("final fitted exponent", "≈", 2, data.at("exponent", "all", _END))
    yield Claim("lowest GPGF success", "=", 1, data.per_seed("success ratio", min))
    yield Claim("largest GPGF stretch", "≤", 2, data.per_seed("largest stretch", max))
    mean = data.per_seed("mean stretch", fmean)
    yield Claim("mean GPGF stretch", "close to", 1, mean)
    yield Claim("share of nodes a walk finds", "≈", 0.95, data.at("walk", "nodes found", _END))
    yield Claim("share of nodes a walk visits", "≈", 0.015, data.at("walk", "nodes visited", _END))


EXPERIMENT = Experiment(
    name="churn",
    title="Churn",
    method=(
        "Growth from nothing with α = 0.5, c = 0.01 and arrival probability 0.1 a slot. Nodes "
        "depart at the rate that holds the planned size (q = 0.00001 for 10,000), except the first "
        "2%. An arrival takes the size and its possible neighbours from its own exploration walk, "
        "and draws until it has a neighbour; an isolated node joins again. If a walk starts in an "
        "island on which 1,000 draws find no neighbour, a case that the paper leaves open, the "
        "arrival tries another bootstrap node. GPGF is measured on the largest component, and the "
        "walk’s shares over the last lifetime."
    ),
    runs=lambda plan: plan.seeds,
    size=lambda plan: f"{plan.nodes:,} nodes at equilibrium, {plan.pairs:,} pairs a snapshot",
    measure=_measure,
    draw=_draw,
    claims=_claims,
)
