"""Greedy forwarding after links fail (the paper's figure 2c, 2d)."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from statistics import fmean

import numpy as np

from overlay.core.forwarding import Algorithm
from overlay.lab import drawing
from overlay.lab.experiments.forwarding import GREEDY, STYLES, routed_size, routing_values
from overlay.lab.plan import MEAN_DEGREE, Plan
from overlay.lab.results import Claim, Experiment, Measurements, Value
from overlay.model import Network, Router, measure_routing, random_pairs, static_network
from overlay.model.arrays import Ints, generator
from overlay.model.routing import View

_MASS_FAILURE_GAMMAS = (2.1, 2.5, 3.0)
_GAMMAS = (2.1, 2.3, 2.5, 2.7, 3.0)
_REMOVED_PERCENT = (0, 5, 10, 20, 30)


class _OneLinkDown(Router):
    """Hides one link from its two ends, which is far quicker than building the network anew."""

    down = (-1, -1)

    def _view(self, here: int, destination: int, rivals: int, views: dict[int, View]) -> View:
        if here not in self.down:
            return super()._view(here, destination, rivals, views)
        shown, _ = super()._view(here, destination, rivals + 1, {})
        neighbors = [node for node in shown if node not in self.down]
        return neighbors, self._distances(neighbors, destination)


def single_failures(
    network: Network, algorithm: Algorithm, pairs: Ints, links: int, random: np.random.Generator
) -> tuple[list[float], list[float]]:
    """For each failed link, the share of its paths that still arrive; and those paths' stretch."""
    import networkx

    graph = networkx.Graph(network.links.tolist())
    router = _OneLinkDown(network, algorithm)
    users = defaultdict(list)
    for pair in pairs.tolist():
        if (trace := router.route(*pair)).delivered:
            for u, v in pairwise(trace.path):
                users[min(u, v), max(u, v)].append(pair)
    shares: list[float] = []
    stretches: list[float] = []
    for u, v in random.permutation(sorted(users)).tolist():
        graph.remove_edge(u, v)
        # A bridge takes one end of each of its paths out of the largest component.
        if networkx.has_path(graph, u, v):
            router.down = u, v
            arrived = [trace for pair in users[u, v] if (trace := router.route(*pair)).delivered]
            shares.append(len(arrived) / len(users[u, v]))
            for trace in arrived:
                shortest = networkx.shortest_path_length(graph, trace.path[0], trace.path[-1])
                stretches.append(trace.hops / shortest)
        graph.add_edge(u, v)
        if len(shares) == links:
            break
    return shares, stretches


def _measure(plan: Plan, seed: int) -> Iterator[Value]:
    random = generator(seed)
    for gamma in _GAMMAS:
        network = static_network(plan.nodes, gamma=gamma, mean_degree=MEAN_DEGREE, seed=random)
        if gamma in _MASS_FAILURE_GAMMAS:
            yield from _mass_failures(plan, network, gamma, random)
        giant = network.largest_component()
        pairs = random_pairs(len(giant), plan.pairs, random)
        for algorithm in GREEDY:
            outcome = single_failures(giant, algorithm, pairs, plan.failed_links, random)
            for quantity, found in zip(("bypass ratio", "bypass stretch"), outcome, strict=True):
                if found:
                    yield Value(quantity, algorithm.upper(), gamma, fmean(found))


def _mass_failures(
    plan: Plan, network: Network, gamma: float, random: np.random.Generator
) -> Iterator[Value]:
    shuffled = random.permutation(network.links)
    for percent in _REMOVED_PERCENT:
        giant = network.with_links(shuffled[len(shuffled) * percent // 100 :]).largest_component()
        pairs = random_pairs(len(giant), plan.pairs, random)
        for algorithm in GREEDY:
            report = measure_routing(giant, algorithm, pairs)
            yield from routing_values(report, f"{algorithm.upper()}, γ = {gamma}", percent)


def _draw(plan: Plan, sheet: drawing.Sheet) -> None:
    many, one = sheet.panels(2)
    for colour, gamma in enumerate(_MASS_FAILURE_GAMMAS):
        sheet.plot(many, "success ratio", f"MGF, γ = {gamma}", colour, band=True)
        dashed = {"linestyle": "--", **STYLES["OGF"]}
        sheet.plot(many, "success ratio", f"OGF, γ = {gamma}", colour, **dashed)
    drawing.label(many, "(a) Scenario 1: many links fail", "links removed (%)", "success ratio")
    many.legend(frameon=False, fontsize=9, ncols=2, loc="lower left")
    for colour, name in enumerate(sheet.data.series("bypass ratio")):
        sheet.plot(one, "bypass ratio", name, colour, band=True, **STYLES[name])
    drawing.label(
        one, "(b) Scenario 2: one link fails", "degree exponent γ", "its paths that arrive"
    )


def _claims(plan: Plan, data: Measurements) -> Iterator[Claim]:
    after_ten = data.at("success ratio", "MGF, γ = 2.1", 10)
    yield Claim("MGF success, γ = 2.1, 10% of links removed", ">", 0.99, after_ten)
    bypassing = data.at("bypass ratio", "MGF", 2.1)
    yield Claim("MGF paths that bypass a link, γ = 2.1", "close to", 1, bypassing)
    yield Claim("worst mean stretch, scenario 1", "<", 1.1, data.per_seed("mean stretch", max))
    yield Claim("worst mean stretch, scenario 2", "<", 1.1, data.per_seed("bypass stretch", max))


EXPERIMENT = Experiment(
    name="failures",
    title="Link failures",
    method=(
        "Scenario 1 removes a share of all links and routes on the new largest component. "
        "Scenario 2 removes one link at a time and sends again the delivered packets that had used "
        "it. Its links are drawn from those for which that share is defined: links that carried a "
        "packet and are not bridges. Its stretch is that of the packets sent again, against the "
        "shortest path without the link."
    ),
    runs=lambda plan: plan.seeds,
    measure=_measure,
    draw=_draw,
    claims=_claims,
    size=lambda plan: f"{routed_size(plan)}, up to {plan.failed_links:,} single links",
)
