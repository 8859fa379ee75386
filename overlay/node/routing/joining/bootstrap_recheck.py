"""Keeps looking at the bootstrap addresses, where a second network would show itself.

A name may stand for other peers at any time, and for different ones to different askers, so it is
resolved again in every round. The larger the network, the rarer each peer's rounds: one peer that
meets the other network is enough.
"""

import logging
from collections.abc import Callable
from itertools import islice

from overlay.core.errors import Refused
from overlay.node.routing.joining.bootstrap import Bootstrap
from overlay.node.routing.neighbors.link_manager import CloseReason, LinkManager
from overlay.node.routing.neighbors.table import Neighbor, Table
from overlay.node.runtime import Runtime

_FIRST_ROUND_S = 1.5
_ROUND_S = 6.0
_ROUNDS_PER_S = 2.0
"""Of all the peers of a large network together."""
_VISITS_PER_ROUND = 4
_FORGET_AFTER_S = 600.0

log = logging.getLogger("overlay.node")


class BootstrapRecheck:
    def __init__(
        self,
        runtime: Runtime,
        table: Table,
        links: LinkManager,
        bootstrap: Bootstrap,
        visit: Callable[[str], None],
    ) -> None:
        self._runtime = runtime
        self._table = table
        self._bootstrap = bootstrap
        self._visit = visit
        self._size: Callable[[], float] = lambda: 1.0
        self._seen = bootstrap.seen
        self._listed: dict[str, list[str]] = {}
        """What each name stood for when it was last resolved."""
        self._refused: set[str] = set()
        self._resolving: set[str] = set()
        self._round = runtime.alarm(self._hold_round)
        self._forgetting = runtime.alarm(self._forget)
        links.unlinked.append(self._unlinked)

    def start(self, size: Callable[[], float]) -> None:
        self._size = size
        if self._bootstrap.addresses:
            self._set_round(_FIRST_ROUND_S)
            self._set_forgetting()

    def note_seen(self, address: str, peer_id: str) -> None:
        if self._is_listed(address):
            self._seen[address] = peer_id

    def note_refusal(self, address: str, error: Refused) -> None:
        if self._is_listed(address) and address not in self._refused:
            self._refused.add(address)
            log.warning("a bootstrap address is outside this peer's network: %s", error)

    def _is_listed(self, address: str) -> bool:
        return any(address in addresses for addresses in self._listed.values())

    def _set_round(self, least_s: float) -> None:
        self._round.set(self._runtime.jitter(max(least_s, self._size() / _ROUNDS_PER_S)))

    def _set_forgetting(self) -> None:
        self._forgetting.set(self._runtime.jitter(max(_FORGET_AFTER_S, self._size())))

    def _forget(self) -> None:
        self._set_forgetting()
        self._seen.clear()
        self._refused.clear()

    def _unlinked(self, neighbor: Neighbor, why: CloseReason) -> None:
        if why in ("released", "replaced") or not self._bootstrap.addresses:
            return
        alone = not self._table.neighbors
        lost = [address for address, each in self._seen.items() if alone or each == neighbor.id]
        for address in lost:
            del self._seen[address]
        if lost or alone:
            self._round.set(self._runtime.jitter(0.2 if alone else _ROUND_S / 2))

    def _hold_round(self) -> None:
        self._set_round(_ROUND_S)
        names = self._bootstrap.addresses
        for name in self._runtime.rng.sample(names, len(names)):
            if len(self._resolving) >= _VISITS_PER_ROUND:
                break
            if name not in self._resolving and not self._is_known(name):
                self._resolving.add(name)
                self._runtime.spawn(self._look_at(name))

    def _is_known(self, address: str) -> bool:
        return address in self._seen or self._is_own_or_linked(address)

    def _is_own_or_linked(self, address: str) -> bool:
        for neighbor in self._table.neighbors:
            if neighbor.record.address == address:
                self._seen[address] = neighbor.id
                return True
        return address == self._table.own.record.address

    async def _look_at(self, name: str) -> None:
        try:
            self._listed[name] = addresses = await self._bootstrap.resolve(name)
        finally:
            self._resolving.discard(name)
        unknown = (address for address in addresses if not self._is_known(address))
        # If all are known, one may still be a load balancer, with another peer behind it now.
        for address in list(islice(unknown, _VISITS_PER_ROUND)) or addresses[:1]:
            if not self._is_own_or_linked(address):
                self._visit(address)
