"""What the page and the picture draw, from what the peers have said."""

from collections.abc import Mapping, Sequence

from overlay.core.ring import position_of_id, theta_of
from overlay.dashboard.schemas import Condition, Disc, Dot, OutboundDot
from overlay.node.routing.topologies.declarations import abilities
from overlay.swarm.survey import LivePeer, Survey

_LEAST_RIM = 1.0


def disc_of(peers: Sequence[LivePeer], ailing: Mapping[str, Condition] | None = None) -> Disc:
    """Lay out the peers and their links on the disc.

    Give the peers oldest answer first: where the ends of a link disagree, the later is right.
    The `ailing` ones have no say, so they keep only the links that their neighbours still hold.
    """
    ailing = ailing or {}
    latest = {peer.id: peer for peer in peers}
    by_angle = sorted(latest.values(), key=lambda peer: (peer.theta, peer.id))
    place = {peer.id: number for number, peer in enumerate(by_angle)}
    links: list[tuple[int, int]] = []
    earlier = place.keys() & ailing.keys()
    for peer in latest.values():
        if peer.id not in ailing:
            here = place[peer.id]
            for there in (place[id] for id in earlier.intersection(peer.neighbors)):
                links.append((here, there) if here < there else (there, here))
            earlier.add(peer.id)
    dots = [
        Dot(p.id, p.name, p.r, p.theta, _in_core(p), ailing.get(p.id, "running"), bool(p.side))
        for p in by_angle
    ]
    rim = max((max(peer.r, peer.disc_radius) for peer in by_angle), default=0.0)
    running = Survey([peer for peer in by_angle if peer.id not in ailing], [])
    outbound = [
        OutboundDot(peer_id, theta_of(position_of_id(peer_id)), [place[id] for id in gateways])
        for peer_id, gateways in running.outbound_peers.items()
    ]
    return Disc(max(rim, _LEAST_RIM), dots, sorted(links), outbound)


def _in_core(peer: LivePeer) -> bool:
    return peer.in_core and abilities(peer.topology).follows_link_rule
