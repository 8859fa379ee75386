"""A coordinator's list of the keys of its arc, for a scan.

It asks the members as a quorum read does. Each agreed value is on a majority of them, so the list
has its key whatever this peer's own copy lacks. It may have others too, which a read tells apart.
"""

from collections import defaultdict

from msgspec.structs import replace

from overlay.core.arcs import REPLICA_SIDE, includes
from overlay.core.errors import Unavailable
from overlay.core.messages import Forward, encode
from overlay.core.scans import KEY_LIST, KEY_RANGE, ArcKeys, KeyList, KeyRange, ReplicaScan, merged
from overlay.core.views import Member, View
from overlay.node.runtime import Runtime
from overlay.node.services.store.elections import Elections
from overlay.node.services.store.placement import Placement
from overlay.node.services.store.quorums import Quorums
from overlay.node.services.store.term import Term

_SPARE_KEYS = 32
_PASSED_ON = "some keys have just passed to other peers"


class KeyLists:
    def __init__(
        self, runtime: Runtime, placement: Placement, elections: Elections, quorums: Quorums
    ) -> None:
        self._now = runtime.now
        self._placement = placement
        self._elections = elections
        self._quorums = quorums

    async def serve(self, request: Forward) -> bytes:
        """List the keys that share a view with the position which the request was sent to."""
        wanted, position = KEY_RANGE.decode(request.payload), int(request.target[:16], 16)
        self._placement.require_views("scans")
        # Early enough that the caller learns why, rather than just timing out.
        term = await self._term_at(position, self._now() + request.timeout_ms / 1000 * 0.9)
        piece = next(each for each in term.pieces if includes([each.span], position))
        view = term.require_view(position)
        scan = ReplicaScan(term.ballot, *piece.span, self._replicas_share(wanted))
        replies = await self._quorums.ask(term, view, position, "list-keys", scan)
        if piece not in term.pieces:
            raise Unavailable(_PASSED_ON)
        lists = {member: KEY_LIST.decode(reply) for member, reply in replies.items()}
        listing = merged(_without_deleted(view, lists), wanted.count)
        return encode(ArcKeys(*piece.span, listing))

    async def _term_at(self, position: int, deadline: float) -> Term:
        elections = self._elections
        while (term := elections.term_at(position)) is None:
            if not elections.demand(position):
                raise Unavailable(_PASSED_ON)
            if self._now() >= deadline:
                raise Unavailable(f"an arc of the ring is unavailable: {elections.obstacle}")
            await elections.news()
        return term

    def _replicas_share(self, wanted: KeyRange) -> KeyRange:
        """Shorten the range to about as many of its first keys as one replica holds."""
        share = (2 * REPLICA_SIDE + 2) / self._placement.network_size
        return replace(wanted, count=min(wanted.count, _SPARE_KEYS + int(share * wanted.count)))


def _without_deleted(view: View, lists: dict[Member, KeyList]) -> list[KeyList]:
    """Leave out each key of which a quorum holds one and the same tombstone."""
    holders: dict[tuple[bytes, bytes], list[Member]] = defaultdict(list)
    for member, listing in lists.items():
        for each in listing.keys:
            if each.tombstone:
                holders[each.key, each.tombstone].append(member)
    deleted = {key for (key, _), members in holders.items() if view.is_quorum(members)}
    return [
        KeyList([each for each in listing.keys if each.key not in deleted], listing.end)
        for listing in lists.values()
    ]
