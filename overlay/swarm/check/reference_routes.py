"""What the routes on a surveyed network are measured against."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from overlay.core.errors import NoRoute
from overlay.swarm.check.probes import Result
from overlay.swarm.survey import Survey


def shortest_hops(
    links: Mapping[str, Collection[str]], source: str, destination: str
) -> int | None:
    """The hops of the shortest path, or None. It searches breadth first from both ends."""
    near, far = {source}, {destination}
    seen = near | far
    hops = 0
    while near.isdisjoint(far):
        if len(near) > len(far):
            near, far = far, near
        reached = set[str]().union(*(links.get(node, ()) for node in near))
        near = (reached - seen) | (reached & far)
        if not near:
            return None
        seen |= near
        hops += 1
    return hops


class Stretch(NamedTuple):
    shortest: int | None
    ratio: float


def stretch_of(links: Mapping[str, Collection[str]], path: Sequence[str]) -> Stretch | None:
    """Measure a path against the shortest. None if it took a link that is newer than `links`."""
    if not all(there in links.get(here, ()) for here, there in pairwise(path)):
        return None
    shortest = shortest_hops(links, path[0], path[-1])
    return Stretch(shortest, (len(path) - 1) / shortest if shortest else 1.0)


def count_offline_differences(survey: Survey, results: Iterable[Result]) -> int:
    """How many routes differ from the offline router's, in their path or in being dropped.

    On a map the router gets the file's coordinates and links, and nothing that the peers say.
    """
    import numpy as np

    from overlay.model import Network, Router

    peers = sorted(survey.peers, key=lambda peer: peer.id)
    number = {peer.id: place for place, peer in enumerate(peers)}
    id_at = {peer.index: peer.id for peer in peers}
    points, links, is_placed = [], [], survey.abilities.needs_coordinates
    for peer in peers:
        node = survey.nodes[peer.index] if survey.nodes and peer.index is not None else None
        points.append((node.r, node.theta) if node and is_placed else (peer.r, peer.theta))
        around = [id_at[n] for n in node.neighbors if n in id_at] if node else peer.neighbors
        links += [(number[peer.id], number[other]) for other in around if other in number]
    r, theta = np.transpose(points)
    router = Router(Network(r, theta, links), peers[0].forwarding)

    def agrees(result: Result) -> bool:
        trace = router.route(number[result.probe.origin.id], number[result.probe.destination.id])
        if trace.delivered:
            return result.path == [peers[place].id for place in trace.path]
        return isinstance(result.error, NoRoute)

    return sum(not agrees(result) for result in results)
