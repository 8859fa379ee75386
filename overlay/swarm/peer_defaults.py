"""What the peers of `overlay peer` and of a swarm have in common."""

from overlay.core.errors import InvalidInput
from overlay.core.forwarding import Algorithm
from overlay.core.limits import Limits
from overlay.core.topology import MapTopology, PaperTopology, ResilientTopology, Topology

JOIN_TIMEOUT_S = 60.0
"""For a peer of a swarm."""
MAP_MAX_HOPS = 2048
"""On a real map, pressure mode can wander for many times the number of nodes."""


def topology_named(
    name: str, forwarding: Algorithm, coordinates: tuple[float, float] | None
) -> Topology:
    if (name == MapTopology.name) != (coordinates is not None):
        raise InvalidInput("--topology map and --coordinates go together")
    if coordinates is not None:
        return MapTopology(r=coordinates[0], theta=coordinates[1], forwarding=forwarding)
    if name == PaperTopology.name:
        return PaperTopology(forwarding=forwarding)
    if forwarding != ResilientTopology.forwarding:
        raise InvalidInput("--forwarding needs the paper or the map topology")
    return ResilientTopology()


def limits_for(topology: Topology, **chosen: int | None) -> Limits:
    """The topology's default limits, but for those that are chosen and not None."""
    defaults = {"max_hops": MAP_MAX_HOPS} if isinstance(topology, MapTopology) else {}
    return Limits(**defaults | {name: value for name, value in chosen.items() if value is not None})
