"""Finds the rest of the network again after isolation or a partition.

A peer cannot tell a dead neighbour from one behind a partition, so it remembers a few lost
addresses and never quite stops trying them: one at a time, and less often as time passes. Whoever
answers is asked about this peer's place in *its* network. In the same network that changes nothing.
The bootstrap addresses are asked in the same way; see `bootstrap_recheck`.

A peer that loses half of its neighbours at once may be left on an island, where all the lost
addresses are dead. So it also goes through its `contact_sample`, until a few have answered.
"""

from bisect import bisect_left
from collections.abc import Callable

from overlay.core.errors import Refused
from overlay.core.messages import WalkPacket, WalkReport
from overlay.node.routing.joining.bootstrap import SAMPLE_SIZE, Bootstrap
from overlay.node.routing.joining.bootstrap_recheck import BootstrapRecheck
from overlay.node.routing.neighbors.link_manager import CloseReason, LinkManager
from overlay.node.routing.neighbors.table import Neighbor, Table
from overlay.node.runtime import Runtime

_MAX_LOST = 16
_MIN_PAUSE_S = 3.0
_MIN_PAUSE_ALONE_S = 0.2
_MAX_PAUSE_S = 30.0
_AT_ONCE_S = 30.0
"""Losses within this time count as one failure. A silent neighbour can take that long to show."""
_SEARCH_AFTER_S = 2.0
_SEARCH_STEP_S = 0.2
_ANSWERS_WANTED = 4


class PartitionMerge:
    def __init__(
        self,
        runtime: Runtime,
        table: Table,
        links: LinkManager,
        bootstrap: Bootstrap,
        ask: Callable[[], WalkPacket | None],
        met: Callable[[WalkReport], None],
    ) -> None:
        """`ask` gives the packet to send, or None if there is no need; `met` gets each report."""
        self._table = table
        self._bootstrap = bootstrap
        self._runtime = runtime
        self._ask = ask
        self._met = met
        self._lost = bootstrap.lost
        self._trying: set[str] = set()
        self._turn = 0
        self._last_loss_at = 0.0
        self._attempt = runtime.alarm(self._try_one)
        self._recent_losses: list[float] = []
        self._unasked: list[str] = []
        self._answers = 0
        self._search = runtime.alarm(self._ask_next_contact)
        self._recheck = BootstrapRecheck(runtime, table, links, bootstrap, self._try)
        links.linked.append(lambda neighbor: self._lost.pop(neighbor.record.address, None))
        links.unlinked.append(self._unlinked)

    def start(self, size: Callable[[], float]) -> None:
        self._last_loss_at = self._runtime.now()
        self._attempt.set(self._pause_s())
        self._recheck.start(size)

    def _unlinked(self, neighbor: Neighbor, why: CloseReason) -> None:
        if why in ("released", "replaced"):
            return
        if why != "left":
            self._lost[neighbor.record.address] = None
            while len(self._lost) > _MAX_LOST:
                # At random, so that churn on our side does not push out all of the other side.
                del self._lost[self._runtime.rng.choice(list(self._lost))]
        self._last_loss_at = now = self._runtime.now()
        self._attempt.set(self._pause_s())
        losses = self._recent_losses
        losses.append(now)
        del losses[: bisect_left(losses, now - _AT_ONCE_S)]
        if len(losses) >= len(self._table):
            self._unasked, self._answers = self._bootstrap.draw_contacts(SAMPLE_SIZE), 0
            self._search.set(_SEARCH_AFTER_S if self._table.neighbors else _SEARCH_STEP_S)

    def _ask_next_contact(self) -> None:
        if self._unasked and (self._answers < _ANSWERS_WANTED or not self._table.neighbors):
            self._search.set(_SEARCH_STEP_S)
            self._try(self._unasked.pop())

    def _pause_s(self) -> float:
        least_s = _MIN_PAUSE_S if self._table.neighbors else _MIN_PAUSE_ALONE_S
        since_s = self._runtime.now() - self._last_loss_at
        return self._runtime.jitter(min(_MAX_PAUSE_S, max(least_s, since_s / 8)))

    def _try_one(self) -> None:
        addresses = [] if self._table.neighbors else self._bootstrap.draw_contacts(1)
        if (addresses or self._lost) and self._ask() is not None:
            self._attempt.set(self._pause_s())
            if self._lost:
                addresses.append(list(self._lost)[-1 - self._turn % len(self._lost)])
                self._turn += 1
            for address in addresses:
                self._try(address)

    def _try(self, address: str) -> None:
        if address not in self._trying and (packet := self._ask()) is not None:
            self._trying.add(address)
            self._runtime.spawn(self._visit(address, packet))

    async def _visit(self, address: str, packet: WalkPacket) -> None:
        try:
            answer = await self._bootstrap.walk(address, packet)
        except Refused as error:
            self._recheck.note_refusal(address, error)
            return
        finally:
            self._trying.discard(address)
        if answer is None or answer[1].state == "done":
            self._lost.pop(address, None)
        if answer is not None and answer[1].state == "done":
            self._answers += 1
            self._recheck.note_seen(address, answer[0])
            self._met(answer[1])
