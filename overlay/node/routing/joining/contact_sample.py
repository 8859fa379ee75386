"""Keeps the addresses of some peers that it has no link to, for the day when most peers fail.

A peer at the rim has only about eight neighbours, and one such peer in six would lose them all in
a failure of 80%. To lose all of `SAMPLE_SIZE` contacts too has a chance of 1 in 45,000.
"""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from heapq import nlargest
from math import inf

from overlay.core.errors import OverlayError
from overlay.core.messages import ADDRESSES, CONTACTS, Forward, encode
from overlay.node.routing.forwarding.router import MessageRouter
from overlay.node.routing.joining.bootstrap import SAMPLE_SIZE, Bootstrap
from overlay.node.routing.neighbors.failure_detector import FailureDetector
from overlay.node.routing.neighbors.link_manager import CloseReason, LinkManager
from overlay.node.routing.neighbors.table import Neighbor, Table
from overlay.node.runtime import Runtime
from overlay.node.service import Service

_REFRESH_S = 600.0
_REFRESH_AFTER_LOSS_S = 20.0
_MAX_ASKED = 8
_GROWTH = 1.5
_CALL_TIMEOUT_S = 3.0


class ContactSample(Service):
    """Fills `Bootstrap.sample`, by asking its best-linked neighbours whom they are linked to."""

    features = (CONTACTS,)

    def __init__(
        self,
        runtime: Runtime,
        table: Table,
        links: LinkManager,
        detector: FailureDetector,
        router: MessageRouter,
        bootstrap: Bootstrap,
        size: Callable[[], float],
    ) -> None:
        self._runtime = runtime
        self._table = table
        self._detector = detector
        self._router = router
        self._bootstrap = bootstrap
        self._size = size
        self._size_when_sampled = 0.0
        self._likely_gone = 0.0
        """How many contacts have gone since the last refresh, if they go as neighbours do."""
        self._due_at = inf
        self._is_sampling = False
        router.serve(CONTACTS, self._contacts_asked)
        links.unlinked.append(self._unlinked)
        links.access_changed.append(self._access_changed)

    async def start(self) -> None:
        self._detector.ticked.append(self._tick)

    @property
    def _sample(self) -> Sequence[str]:
        return self._bootstrap.sample

    @property
    def _linked(self) -> Collection[Neighbor]:
        return self._table.gateways if self._table.is_outbound_only else self._table.neighbors

    @property
    def _shortfall(self) -> float:
        return min(SAMPLE_SIZE, self._size() - 1 - len(self._linked)) - len(self._sample)

    def _unlinked(self, neighbor: Neighbor, why: CloseReason) -> None:
        if why in ("broke", "evicted", "left"):
            gone = neighbor.record.address
            self._bootstrap.sample = [each for each in self._sample if each != gone]
            self._note_churn()

    def _access_changed(self, neighbor: Neighbor, why: CloseReason | None) -> None:
        """Count any change of gateway: under churn, newcomers displace them before they fail."""
        if why is not None and neighbor.link.dialed:
            self._note_churn()

    def _note_churn(self) -> None:
        self._likely_gone += len(self._sample) / (len(self._linked) + 1)
        due_at = self._runtime.now() + self._runtime.jitter(_REFRESH_AFTER_LOSS_S)
        self._due_at = min(self._due_at, due_at)

    def _tick(self) -> None:
        if self._is_sampling:
            return
        has_grown = self._size() > _GROWTH * self._size_when_sampled
        is_due = (
            has_grown and len(self._sample) < SAMPLE_SIZE
        ) or self._runtime.now() >= self._due_at
        if is_due and (self._sample or self._shortfall >= 1):
            self._is_sampling = True
            self._runtime.spawn(self._refresh())

    async def _refresh(self) -> None:
        """Ask until the sample is full, and as much of it is renewed as has likely gone."""
        self._size_when_sampled, pause_s = self._size(), _REFRESH_AFTER_LOSS_S
        able = (each for each in self._linked if CONTACTS in each.features)
        for neighbor in nlargest(_MAX_ASKED, able, key=lambda each: each.heartbeat.vitals.degree):
            with suppress(OverlayError):
                reply = await self._router.call(neighbor.record, CONTACTS, b"", _CALL_TIMEOUT_S)
                self._add(ADDRESSES.decode(reply))
                pause_s = _REFRESH_S
                if self._likely_gone < 1 and self._shortfall < 1:
                    break
        self._likely_gone = 0.0
        self._due_at = self._runtime.now() + self._runtime.jitter(pause_s)
        self._is_sampling = False

    def _add(self, addresses: list[str]) -> None:
        """Put these in the places of the oldest."""
        known = {each.record.address for each in (self._table.own, *self._linked)}
        new = dict.fromkeys(each for each in addresses if each not in known)
        self._likely_gone -= len(new)
        self._bootstrap.sample = [*(each for each in self._sample if each not in new), *new]

    async def _contacts_asked(self, request: Forward) -> bytes:
        """Name its links, and its sample. That goes only outwards, so no dead address circles."""
        table, asker = self._table, self._table.get(request.origin)
        addresses = [each.record.address for each in table.neighbors]
        if asker is None or asker.r > table.own.record.r:
            addresses += self._sample
        return encode(self._runtime.rng.sample(addresses, min(SAMPLE_SIZE, len(addresses))))
