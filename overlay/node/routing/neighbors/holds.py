"""The links that are kept although the link rule may not ask for them."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from overlay.node.routing.neighbors.table import Neighbor, Table


class Holds:
    """Circuits and shortcuts each hold the links that they use, also before those are open."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._counts: Counter[str] = Counter()
        self.by_other_end: dict[Neighbor, None] = {}
        """The neighbours that have said they hold their link to this peer as a shortcut."""
        self.freed: Callable[[Neighbor], None]
        """Called when this end holds the link to a neighbour no more."""

    def __contains__(self, peer_id: str) -> bool:
        return peer_id in self._counts

    def hold(self, peer_id: str) -> None:
        self._counts[peer_id] += 1

    def let_go(self, peer_id: str) -> None:
        self._counts[peer_id] -= 1
        if not self._counts[peer_id]:
            del self._counts[peer_id]
            if (neighbor := self._table.get(peer_id)) is not None:
                self.freed(neighbor)

    @contextmanager
    def holding(self, peer_id: str) -> Iterator[None]:
        self.hold(peer_id)
        try:
            yield
        finally:
            self.let_go(peer_id)
