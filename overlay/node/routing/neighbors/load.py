"""Measures how much a peer relays, and tells the neighbours whose strategies may want to know.

It does nothing until this peer has a strategy, or a neighbour that has one.
"""

from collections import deque
from math import log1p

from overlay.core.messages import LOADS, Pong
from overlay.node.routing.neighbors.failure_detector import FailureDetector
from overlay.node.routing.neighbors.link_manager import LinkManager
from overlay.node.routing.neighbors.table import Neighbor, Table
from overlay.node.runtime import Runtime

_WINDOW_TICKS = 10
_NEWSWORTHY = 0.15
"""Neighbours hear of a change of ln(1 + load) by this much, and of any change of degree."""


class LoadMeter:
    def __init__(
        self, runtime: Runtime, table: Table, links: LinkManager, detector: FailureDetector
    ) -> None:
        self._runtime, self._table, self._detector = runtime, table, detector
        self.load = 0.0
        self._counts: deque[tuple[float, int]] | None = None
        self._told = 0.0, 0
        self._has_strategy = False
        self._turn = 0
        links.linked.append(self._linked)

    def serve_strategy(self) -> None:
        """Measure for this peer's own strategy, which also needs each link's round trip."""
        self._has_strategy = True
        self._start()

    def _start(self) -> None:
        if self._counts is None:
            first = self._runtime.now(), self._runtime.stats.forwarded
            self._counts = deque([first], _WINDOW_TICKS + 1)
            self._detector.ticked.append(self._tick)

    def _linked(self, neighbor: Neighbor) -> None:
        if LOADS in neighbor.features:
            self._start()
        if self._has_strategy:
            self._detector.ping(neighbor)

    def _tick(self) -> bool:
        assert self._counts is not None
        table, detector = self._table, self._detector
        now, count = self._runtime.now(), self._runtime.stats.forwarded
        self._counts.append((now, count))
        since, before = self._counts[0]
        self.load = detector.load = (count - before) / max(1.0, now - since)
        told_load, told_degree = self._told
        has_stopped = told_load and not self.load
        is_news = has_stopped or abs(log1p(self.load) - log1p(told_load)) >= _NEWSWORTHY
        if is_news or told_degree != len(table):
            self._told, news = (self.load, len(table)), Pong(detector.vitals())
            for neighbor in table.neighbors:
                if LOADS in neighbor.features:
                    neighbor.link.send(news)
        if self._has_strategy:
            self._turn = (self._turn + 1) % _WINDOW_TICKS
            for neighbor in table.neighbors[self._turn :: _WINDOW_TICKS]:
                detector.ping(neighbor)
        return True
