"""The paper's three algorithms as strategies, to build on, and the types that a strategy is given.

Each takes the same steps as the algorithm of its name.
"""

from overlay.core.forwarding import Pressure, gpgf_step, mgf_step, ogf_step
from overlay.core.strategy import Me, Neighbor, Packet, Strategy

__all__ = ["Me", "Neighbor", "Packet", "Strategy", "gpgf", "mgf", "ogf"]


def ogf(me: Me, neighbors: list[Neighbor], packet: Packet) -> Neighbor | None:
    """Original greedy forwarding: the nearest neighbour, or None at a local minimum."""
    ids, distances = _measured(neighbors, packet)
    return _named(ogf_step(packet.distance(me), packet.target, ids, distances), neighbors)


def mgf(me: Me, neighbors: list[Neighbor], packet: Packet) -> Neighbor | None:
    """Modified greedy forwarding: the nearest neighbour, or None if the packet came from it."""
    ids, distances = _measured(neighbors, packet)
    return _named(mgf_step(packet.previous, packet.target, ids, distances), neighbors)


def gpgf(me: Me, neighbors: list[Neighbor], packet: Packet) -> Neighbor | None:
    """Gravity-Pressure. In pressure mode it keeps its visits in `packet.state["pressure"]`."""
    ids, distances = _measured(neighbors, packet)
    carried = packet.state.pop("pressure", None)
    chosen, pressure = gpgf_step(
        me.id, packet.distance(me), packet.target, ids, distances, carried and Pressure(*carried)
    )
    if pressure is not None:
        packet.state["pressure"] = pressure.minimum, pressure.visits
    return _named(chosen, neighbors)


def _measured(neighbors: list[Neighbor], packet: Packet) -> tuple[list[str | None], list[float]]:
    return [each.id for each in neighbors], list(map(packet.distance, neighbors))


def _named(peer_id: str | None, neighbors: list[Neighbor]) -> Neighbor | None:
    return next((each for each in neighbors if each.id == peer_id), None)
