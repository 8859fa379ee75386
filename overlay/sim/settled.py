"""Puts new peers straight into the state that their joins would have led to."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from msgspec.structs import replace

from overlay.core.arcs import REPLICA_SIDE, owned_by
from overlay.core.link_rule import expected_links
from overlay.core.messages import Vitals
from overlay.core.ring import CIRCLE, RING_SIDE, ring_of
from overlay.core.views import TIE_BITS, Member, Piece, View
from overlay.model.resilient import GrownDisc
from overlay.sim.network import SimPeer

_FIRST_BALLOT = 1 << TIE_BITS


def settle(peers: Sequence[SimPeer], seed: int, progress: Callable[[int], object]) -> None:
    """Give the peers their radii, the links of the link rule, and their keys' replicas.

    They must have the resilient topology, and have been started with no time passed since.
    `progress` hears how many have their links.
    """
    peers = sorted(peers, key=lambda peer: peer.id)
    ids, size = [peer.id for peer in peers], len(peers)
    disc = GrownDisc(np.array([p.node.record.theta for p in peers]), np.random.default_rng(seed))
    disc.restore_uplinks()
    for peer, r, disc_radius in zip(peers, disc.r.tolist(), disc.disc.tolist(), strict=True):
        peer.node.take_place(replace(peer.node.record, r=r, disc_radius=disc_radius), size)
    links, hellos = expected_links(peer.node.record for peer in peers), {}
    for index, peer in enumerate(peers):
        hello = peer.node.host.greeting()
        assert hello is not None
        vitals = Vitals(len(links[peer.id]), _spacing(peers, index), size, 1)
        hellos[peer.id] = peer, replace(hello, vitals=vitals)
    for count, (peer, ours) in enumerate(hellos.values()):
        progress(count)
        for other_id in sorted(links.pop(peer.id)):
            if other_id > peer.id:
                peer.link_at_once(*hellos[other_id], ours)
    members = {i: Member(i, hello.store_instance) for i, (_, hello) in hellos.items()}
    pieces = {peer_id: list(_pieces(index, ids, members)) for index, peer_id in enumerate(ids)}
    for index, peer in enumerate(peers):
        owners = peer.id, *ring_of(index, ids, REPLICA_SIDE)
        peer.node.assume_settled([piece for owner in owners for piece in pieces[owner]])


def _spacing(peers: list[SimPeer], index: int) -> float:
    """The mean gap in a peer's ring, as a share of the circle."""
    if len(peers) <= 2 * RING_SIDE:
        return 1 / len(peers)
    first, last = peers[index - RING_SIDE], peers[(index + RING_SIDE) % len(peers)]
    width = (last.node.record.position - first.node.record.position) % CIRCLE
    return width / CIRCLE / (2 * RING_SIDE)


def _pieces(index: int, ids: list[str], members: dict[str, Member]) -> Iterator[Piece]:
    """The view of what one peer owns."""
    replicas = sorted(members[each] for each in (ids[index], *ring_of(index, ids, REPLICA_SIDE)))
    view = View(_FIRST_BALLOT, 0, _FIRST_BALLOT, tuple(replicas))
    return (Piece(*span, _FIRST_BALLOT, view) for span in owned_by(index, ids))
