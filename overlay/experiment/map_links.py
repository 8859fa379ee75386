"""The links of a run's map: which are cut, and which peers can still reach each other."""

from collections.abc import Callable, Iterable, Sequence

from overlay.swarm.state import MapNode

Link = tuple[int, int]
"""The indices of its ends, the lower first."""


class MapLinks:
    def __init__(self, nodes: Sequence[MapNode], is_up: Callable[[int, int], bool]) -> None:
        """`is_up` says whether two neighbours are both running, and on one side."""
        self._nodes, self._is_up = nodes, is_up
        self._cut: set[Link] = set()
        self._pieces: dict[int, int] = {}

    @property
    def uncut(self) -> list[Link]:
        pairs = ((one, other) for one, node in enumerate(self._nodes) for other in node.neighbors)
        return [pair for pair in pairs if pair[0] < pair[1] and pair not in self._cut]

    def cut(self, links: Iterable[Link]) -> None:
        self._cut.update(links)
        self.note_change()

    def heal(self) -> None:
        self._cut.clear()
        self.note_change()

    def note_change(self) -> None:
        self._pieces.clear()

    def are_connected(self, one: int, other: int) -> bool:
        if one not in self._pieces:
            self._pieces[one], frontier = one, [one]
            while frontier:
                here = frontier.pop()
                for there in self._nodes[here].neighbors:
                    is_cut = (min(here, there), max(here, there)) in self._cut
                    if there not in self._pieces and not is_cut and self._is_up(here, there):
                        self._pieces[there] = one
                        frontier.append(there)
        return self._pieces[one] == self._pieces.get(other)
