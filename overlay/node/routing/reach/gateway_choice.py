"""Links an outbound-only peer to the two peers nearest to its position that it can dial."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from heapq import nsmallest

from overlay.core.bounds import Backoff
from overlay.core.errors import OverlayError
from overlay.core.records import PeerRecord
from overlay.core.ring import claim
from overlay.node.routing.neighbors.dials import Dials
from overlay.node.routing.neighbors.table import SILENT, Table
from overlay.node.runtime import Runtime

GATEWAYS = 2

_MAX_CANDIDATES = 6
_OVERDUE_S = 1.0
"""A firewall lets a dial hang. After this long, the next candidate is dialled too."""


class GatewayChoice:
    def __init__(
        self,
        runtime: Runtime,
        dials: Dials,
        table: Table,
        entries: dict[str, str],
        changed: Callable[[], None],
    ) -> None:
        """`entries` has the id at each bootstrap address that has answered. A published port or a
        proxy may be the only way to such a peer.
        """
        self._runtime = runtime
        self._dials = dials
        self._table = table
        self._entries = entries
        self._changed = changed
        self._candidates: dict[str, str] = {}
        """The id that is expected at each address."""
        self._dialing: dict[str, float] = {}
        self._failed: dict[str, tuple[float, Backoff]] = {}
        """When each address may be dialled again, and its pauses."""
        self._review = runtime.alarm(self._choose)

    @property
    def is_dialing(self) -> bool:
        return bool(self._dialing)

    @property
    def expects_a_link(self) -> bool:
        since = self._runtime.now() - _OVERDUE_S
        return any(began_at > since for began_at in self._dialing.values())

    @property
    def has_overdue_dial(self) -> bool:
        since = self._runtime.now() - _OVERDUE_S
        return any(began_at <= since for began_at in self._dialing.values())

    def consider(self, records: Iterable[PeerRecord]) -> None:
        """Take the nearest of these in place of the earlier candidates."""
        others = {record.id: record for record in records if record.id != self._table.id}
        nearest = nsmallest(_MAX_CANDIDATES, others, self._claim)
        self._candidates = {others[peer_id].address: peer_id for peer_id in nearest}
        kept = self._candidates.keys() | self._entries.keys()
        self._failed = {address: each for address, each in self._failed.items() if address in kept}
        self._choose()

    def review(self, delay_s: float = 0.0) -> None:
        self._review.set(delay_s)

    def forgive(self) -> None:
        self._failed.clear()

    def put_off(self, address: str) -> None:
        _, backoff = self._failed.get(address) or (0.0, Backoff(first_s=1.0, max_s=120.0))
        pause_s = self._runtime.jitter(backoff.next_s())
        self._failed[address] = self._runtime.now() + pause_s, backoff

    def _claim(self, peer_id: str) -> tuple[int, str]:
        return claim(peer_id, self._table.position)

    def _choose(self) -> None:
        table = self._table
        if not table.is_outbound_only or table.placed:
            return
        linked = {n.record.address: n.id for n in table.gateways if n.health != SILENT}
        known = self._candidates | self._entries | linked
        chosen: set[str] = set()
        for address, peer_id in sorted(known.items(), key=lambda each: self._claim(each[1])):
            if len(chosen) < GATEWAYS and peer_id not in chosen:
                is_linked = peer_id in linked.values()
                if is_linked or (peer_id not in table.access and self._try(address)):
                    chosen.add(peer_id)
        if not linked and (self._failed or self.has_overdue_dial):
            for address, peer_id in self._entries.items():
                if peer_id not in chosen and peer_id not in table.access:
                    self._try(address)
        if not linked or self.expects_a_link:
            self._review.set(_OVERDUE_S / 4)
        self._changed()

    def _try(self, address: str) -> bool:
        """Whether a link to this address is to be expected soon."""
        now = self._runtime.now()
        if address not in self._dialing:
            if now < self._failed.get(address, (now,))[0]:
                return False
            self._dialing[address] = now
            self._runtime.spawn(self._dial(address))
        return now - self._dialing[address] < _OVERDUE_S

    async def _dial(self, address: str) -> None:
        found = None
        with suppress(OverlayError):
            found = await self._dials.start(address)
        del self._dialing[address]
        if found in self._table.access:
            for known in (self._candidates, self._entries):
                if address in known:
                    known[address] = found
        else:
            self.put_off(address)
        self._choose()
