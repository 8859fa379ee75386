"""What a peer does between making its links and being ready: it fetches the keys that it holds.

Whoever restarts peers one by one waits for each to be ready, and must not lose a key by that.
"""

import asyncio
import logging
from collections.abc import Callable

from overlay.core.arcs import Arcs, difference, union
from overlay.core.errors import OverlayError
from overlay.node.routing.interface import Neighbor, Table
from overlay.node.runtime import Runtime
from overlay.node.services.store.legacy.anti_entropy import AntiEntropy
from overlay.node.services.store.legacy.ownership import Ownership
from overlay.node.services.store.local_storage import LocalStorage

_MAX_PASSES = 3
_HISTORY_WAIT_S = 5.0
_POLL_S = 0.05

log = logging.getLogger("overlay.store")


class CatchUp:
    def __init__(
        self,
        runtime: Runtime,
        table: Table,
        storage: LocalStorage,
        ownership: Ownership,
        anti_entropy: AntiEntropy,
        under_views: Callable[[], Arcs],
    ) -> None:
        self._under_views = under_views
        self._runtime = runtime
        self._table = table
        self._storage = storage
        self._ownership = ownership
        self._anti_entropy = anti_entropy
        self._taken: dict[Neighbor, Arcs] = {}
        self._overflowed = False

    async def fetch(self) -> None:
        """Take what each member of the ring has of them, and again if the ring has changed."""
        for _ in range(_MAX_PASSES):
            arcs, adjacent = self._ownership.replicated, self._table.adjacent
            due = [n for n in self._table.ring if difference(arcs, self._taken.get(n, []))]
            # The two next to us have nearly everything, which then crosses the network only once.
            for neighbor in due:
                if neighbor in adjacent:
                    await self._take_from(neighbor, arcs)
            await asyncio.gather(*(self._take_from(n, arcs) for n in due if n not in adjacent))
        self._taken.clear()

    async def await_history(self) -> None:
        """Wait a while for keys that, after a crowd has joined, come from further off."""
        ownership, deadline = self._ownership, self._runtime.now() + _HISTORY_WAIT_S
        while (
            self._storage.index.items
            and not self._overflowed
            and difference(ownership.replicated, union(ownership.history, self._under_views()))
            and self._runtime.now() < deadline
        ):
            await self._runtime.sleep(_POLL_S)

    async def _take_from(self, neighbor: Neighbor, arcs: Arcs) -> None:
        self._taken[neighbor] = arcs
        try:
            pulling = self._anti_entropy.pull(neighbor.id, arcs)
            comparison = await self._anti_entropy.unless_silent(neighbor, pulling)
        except OverlayError as error:
            log.info("cannot fetch keys from %s: %s", neighbor.id, error)
        else:
            self._overflowed |= comparison.refusal is not None
