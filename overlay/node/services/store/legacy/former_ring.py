"""What a data directory from before views tells of the replicas that its keys had.

It names no ids, but its contacts start with the addresses of the ring. Once that is back, the peers
there hold what a majority held, and views can begin with no loss.
"""

from collections.abc import Sequence

from overlay.core.arcs import REPLICA_SIDE
from overlay.core.ring import RING_SIDE
from overlay.node.routing.interface import Table


class FormerRing:
    def __init__(self, table: Table, contacts: Sequence[str]) -> None:
        self._table = table
        self._contacts = contacts

    @property
    def held_every_key(self) -> bool:
        """Whether the network was so small that each peer was a replica of everything."""
        return len(self._contacts) <= 2 * REPLICA_SIDE

    def is_back(self, but_one: bool) -> bool:
        """Addresses may have changed, so as many neighbours as there were contacts will do too."""
        contacts, linked = self._contacts, {n.record.address for n in self._table.neighbors}
        absent = min(len(set(contacts[: 2 * RING_SIDE]) - linked), len(contacts) - len(linked))
        return bool(contacts and linked) and absent <= but_one
