"""`embed`, and the steps of its two methods."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np

from overlay.core.errors import InvalidInput
from overlay.model.arrays import Floats, Seed, generator
from overlay.model.conversion import graph_of_networkx
from overlay.model.embedding.likelihood import Likelihood
from overlay.model.embedding.repair import Repair
from overlay.model.embedding.s1 import S1, fit_s1
from overlay.model.embedding.seriation import first_angles
from overlay.model.embedding.tree import SpanningTree
from overlay.model.metrics import random_pairs
from overlay.model.network import Graph, Network
from overlay.model.routing import Router

Method = Literal["fit", "tree"]
Progress = Callable[[str], None]

_NODES_A_CELL = 12
_FEWEST_CELLS = 8
_SEARCH_BETAS = 1.5, 3.0
"""The search uses a β in this range. Below it links hardly pull, and above it nodes get stuck."""
_REPAIRS = 6
_FEWEST_NODES = 30
_LEAST_CLUSTERING = 0.05
_LEAST_SUCCESS = 0.9
_PAIRS = 300


@dataclass(frozen=True, slots=True)
class _Effort:
    cells: int
    passes: int
    temperatures: tuple[float, ...]
    """One for each sweep."""


_THOROUGH = _Effort(cells=600, passes=3, temperatures=(*np.linspace(1, 0, 40), 0, 0, 0, 0))
_ROUGH = _Effort(cells=200, passes=2, temperatures=(0, 0, 0, 0))


class Embedding(Network):
    """A network, with the `parameters` that its embedding has found, and any `caveats`."""

    def __init__(self, graph: Graph, r: Floats, theta: Floats, **parameters: Any) -> None:
        super().__init__(r, theta, graph.links, graph.names)
        self.parameters: dict[str, float | str] = parameters
        self.caveats = tuple(_caveats(self, parameters.get("clustering")))


def embed(
    graph: Graph | Any,
    method: Method = "fit",
    seed: Seed = 0,
    *,
    progress: Progress = lambda _: None,
) -> Embedding:
    """Coordinates for a `Graph` or a networkx graph. The same seed gives the same map.

    "fit" finds the hidden geometry. "tree" guarantees greedy delivery within each component, and
    raises `InvalidInput` for a graph that is too deep for that. Direction and weights are ignored.
    """
    if method not in get_args(Method):
        raise InvalidInput(f"the method must be fit or tree, not {method!r}")
    graph = graph if isinstance(graph, Graph) else graph_of_networkx(graph)
    if not len(graph):
        raise InvalidInput("the graph has no nodes to embed")
    return (_fit if method == "fit" else _tree)(graph, generator(seed), progress)


def _fit(graph: Graph, random: np.random.Generator, progress: Progress) -> Embedding:
    model, clustering = fit_s1(graph, random)
    theta = _likely_angles(graph, model, _THOROUGH, random, progress)
    repair = Repair(graph, model, theta, random)
    for step in range(1, _REPAIRS + 1):
        progress(f"moving the nodes that packets miss, round {step} of {_REPAIRS}")
        repair.round()
    found = {"clustering": clustering, "beta": model.beta, "mu": model.mu}
    return Embedding(graph, model.radii, repair.best, **found)


def _tree(graph: Graph, random: np.random.Generator, progress: Progress) -> Embedding:
    tree = SpanningTree(graph)
    hint = _likely_angles(graph, fit_s1(graph, random)[0], _ROUGH, random, progress)
    r, theta = tree.coordinates(hint)
    return Embedding(graph, r, theta, root=graph.names[tree.root], depth=len(tree.levels))


def _likely_angles(
    graph: Graph, model: S1, effort: _Effort, random: np.random.Generator, progress: Progress
) -> Floats:
    progress("ordering the communities round the circle")
    cells = min(effort.cells, max(_FEWEST_CELLS, len(graph) // _NODES_A_CELL))
    theta = first_angles(graph, cells, effort.passes, random)
    searched = S1(model.kappa, float(np.clip(model.beta, *_SEARCH_BETAS)))
    likelihood = Likelihood(graph, searched, theta, random)
    for step, temperature in enumerate(effort.temperatures, 1):
        progress(f"raising the likelihood, sweep {step} of {len(effort.temperatures)}")
        likelihood.sweep(temperature)
    return likelihood.theta


def _caveats(network: Network, clustering: float | None) -> Iterator[str]:
    """What to know before trusting an embedding. `clustering` is given if it was fitted."""
    sizes = np.unique(network.components, return_counts=True)[1]
    if len(sizes) > 1:
        yield (
            f"the graph has {len(sizes):,} components, and the largest holds {sizes.max():,} of "
            f"{len(network):,} nodes; all are placed, but no route leads from one to another"
        )
    if len(network) < _FEWEST_NODES:
        yield f"the graph has fewer than {_FEWEST_NODES} nodes, too few to show a geometry"
    elif clustering is not None and clustering < _LEAST_CLUSTERING:
        yield "the graph has hardly any triangles, so the fitted parameters say little"
    if clustering is not None and sizes.max() > 1:
        giant = network.largest_component()
        router, pairs = Router(giant, "mgf"), random_pairs(len(giant), _PAIRS, 0).tolist()
        success = sum(router.route(*pair).delivered for pair in pairs) / _PAIRS
        if success < _LEAST_SUCCESS:
            yield (
                f"the graph fits the model badly, and MGF delivers only about {success:.0%} of "
                "packets; GPGF delivers all, and so does every algorithm with the method tree"
            )
