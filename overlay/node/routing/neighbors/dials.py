"""Dials other peers, and keeps the dials under way, so that a circuit can wait for one.

Of two links to one peer the later replaces the earlier, and so ends the circuits on it.
"""

import asyncio
from collections.abc import Callable

from overlay.node.ports import Transport
from overlay.node.routing.neighbors.failure_detector import FailureDetector
from overlay.node.routing.neighbors.table import Neighbor, Table
from overlay.node.runtime import Runtime

CIRCUIT_DIAL_S = 2.0
"""How long a circuit waits for a link that it needs."""


class Dials:
    def __init__(
        self, runtime: Runtime, transport: Transport, table: Table, detector: FailureDetector
    ) -> None:
        self._runtime = runtime
        self._transport = transport
        self._table = table
        self._detector = detector
        self.linked: list[Callable[[Neighbor, float], None]] = []
        """Called with each neighbour that a dial has linked, and the time that it took."""
        self._latest: dict[str, asyncio.Task[str]] = {}

    def start(self, address: str, timeout_s: float | None = None) -> "asyncio.Task[str]":
        """Dial now. The task gives the id that was found, or raises as `Transport.dial` does."""
        timeout_s = timeout_s or self._detector.dial_timeout_s
        self._latest[address] = dial = self._runtime.spawn(self._dial(address, timeout_s))
        return dial

    def __contains__(self, address: str) -> bool:
        return address in self._latest

    def ensure(self, address: str, timeout_s: float) -> "asyncio.Task[str]":
        """The dial that is under way, or else a new one."""
        return self._latest.get(address) or self.start(address, timeout_s)

    async def link_to(self, peer_id: str, address: str) -> None:
        """Try to have a link to this peer. The table tells how that went."""
        if peer_id not in self._table:
            await self._runtime.first([self.ensure(address, CIRCUIT_DIAL_S)], CIRCUIT_DIAL_S)

    async def _dial(self, address: str, timeout_s: float) -> str:
        began_at = self._runtime.now()
        try:
            found = await self._runtime.within(timeout_s, self._transport.dial(address), address)
        finally:
            if self._latest.get(address) is asyncio.current_task():
                del self._latest[address]
        if (neighbor := self._table.get(found)) is not None:
            for listener in self.linked:
                listener(neighbor, self._runtime.now() - began_at)
        return found
