"""Conversion to and from networkx."""

from typing import Any

from overlay.core.errors import InvalidInput
from overlay.model.network import Graph, Network
from overlay.system.extras import require


def to_networkx(network: Network) -> Any:
    """A `networkx.Graph` whose nodes are the names, with the attributes `r` and `theta`."""
    require("networkx", "to_networkx")
    import networkx

    graph = networkx.Graph()
    names = network.names
    graph.add_nodes_from((name, network.coordinates(n)._asdict()) for n, name in enumerate(names))
    graph.add_edges_from((names[u], names[v]) for u, v in network.links.tolist())
    return graph


def from_networkx(graph: Any, *, r: str = "r", theta: str = "theta") -> Network:
    """The network of a networkx graph whose nodes have these two attributes, in radians.

    Nodes keep their order and are named by `str`. Direction and parallel links are dropped.
    """
    radii, angles = [], []
    for node, attributes in graph.nodes(data=True):
        try:
            radii.append(float(attributes[r]))
            angles.append(float(attributes[theta]))
        except (KeyError, TypeError, ValueError):
            raise InvalidInput(f"node {node!r} needs numbers under {r!r} and {theta!r}") from None
    plain = graph_of_networkx(graph)
    return Network(radii, angles, plain.links, plain.names)


def graph_of_networkx(graph: Any) -> Graph:
    """As `from_networkx`, without coordinates."""
    if not callable(getattr(graph, "edges", None)):
        raise InvalidInput(f"expected a Graph or a networkx graph, not {type(graph).__name__}")
    numbers = {node: number for number, node in enumerate(graph)}
    return Graph(map(str, graph), [(numbers[u], numbers[v]) for u, v in graph.edges()])
