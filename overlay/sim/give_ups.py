"""Notes when a simulated peer first announces that it goes on without a majority."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf

from overlay.sim.network import SimPeer
from overlay.sim.simulation import Simulation


class GiveUps(logging.Handler):
    """An announcement is a logged warning at a moment when some peer's count has risen."""

    def __init__(self, simulation: Simulation) -> None:
        super().__init__(logging.WARNING)
        self.first_s = inf
        self._simulation = simulation

    @contextmanager
    def listening(self) -> Iterator[None]:
        logging.getLogger("overlay").addHandler(self)
        try:
            yield
        finally:
            logging.getLogger("overlay").removeHandler(self)

    def emit(self, _: logging.LogRecord) -> None:
        if self.first_s == inf:  # The count may rise just after the warning.
            self._simulation.loop.call_soon(self._look, self._simulation.peers)

    def _look(self, peers: list[SimPeer]) -> None:
        if any(peer.peer.stats.partitions for peer in peers):
            self.first_s = min(self.first_s, self._simulation.now)
