"""Items in the order in which their time runs out."""

from heapq import heapify, heappop, heappush
from math import inf

from overlay.node.services.store.index import Index, Item

_SLACK = 1000


class ExpiryQueue:
    """Holds either the values or the tombstones. An item that is replaced leaves by itself."""

    def __init__(self, index: Index, *, dead: bool) -> None:
        self._items = index.items
        self._dead = dead
        self._heap: list[tuple[float, bytes]] = []

    @property
    def next_at(self) -> float:
        return self._heap[0][0] if self._heap else inf

    def add(self, item: Item) -> None:
        assert item.until is not None
        heappush(self._heap, (item.until, item.key))
        if len(self._heap) > 2 * len(self._items) + _SLACK:
            self._heap = [
                (each.until, each.key)
                for each in self._items.values()
                if each.until is not None and each.rank.dead == self._dead
            ]
            heapify(self._heap)

    def pop(self, by: float) -> Item | None:
        """Take out an item whose time is up by then. If it is to stay, `add` it again."""
        while self.next_at <= by:
            until, key = heappop(self._heap)
            item = self._items.get(key)
            if item is not None and item.until == until and item.rank.dead == self._dead:
                return item
        return None
