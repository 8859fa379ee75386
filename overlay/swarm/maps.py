"""A map in the form that a swarm keeps it in."""

from collections.abc import Sequence
from pathlib import Path

from overlay.core.conditions import Conditions
from overlay.core.geometry import Coordinates
from overlay.model import Graph, Network
from overlay.model.files.minindn import is_minindn, link_conditions
from overlay.model.files.source import ReadOptions, Source
from overlay.swarm.state import MapNode


def nodes_of(network: Graph) -> tuple[MapNode, ...]:
    """A map's nodes, for `Settings(nodes=...)`. Those of a plain graph are all at the centre."""
    place = network.coordinates if isinstance(network, Network) else lambda _: Coordinates(0.0, 0.0)
    return tuple(
        MapNode(name, *place(node), tuple(network.neighbors(node).tolist()))
        for node, name in enumerate(network.names)
    )


def conditions_of_links(
    path: Path, nodes: Sequence[MapNode], encoding: str | None = None
) -> dict[int, dict[int, Conditions]]:
    """Read a map's conditions, for `NetworkConditions(links=...)`. Only Mini-NDN's has any."""
    source = Source(path, ReadOptions(lambda _: None, encoding=encoding))
    sites = {node.name: site for site, node in enumerate(nodes)}
    links: dict[int, dict[int, Conditions]] = {}
    for (one, other), conditions in (link_conditions(source) if is_minindn(source) else {}).items():
        if one in sites and other in sites:
            links.setdefault(sites[one], {})[sites[other]] = conditions
            links.setdefault(sites[other], {})[sites[one]] = conditions
    return links
