"""Keeps the addresses of some peers from all over the ring, for the day when most peers fail.

A peer at the rim has only about eight neighbours, and one such peer in six would lose them all in
a failure of 80%. To lose all of `SAMPLE_SIZE` contacts too has a chance of 1 in 45,000.
"""

from collections.abc import Callable
from contextlib import suppress
from math import inf

from overlay.core.errors import OverlayError
from overlay.core.messages import SURVEY_REPLY, encode
from overlay.core.records import PeerRecord
from overlay.core.ring import position_of_id, theta_of
from overlay.node.membership.bootstrap import Bootstrap
from overlay.node.neighbors.failure_detector import FailureDetector
from overlay.node.neighbors.link_manager import CloseReason, LinkManager
from overlay.node.neighbors.table import Neighbor, Table
from overlay.node.routing.router import MessageRouter
from overlay.node.runtime import Runtime
from overlay.node.service import Service

SAMPLE_SIZE = 48

_REFRESH_S = 300.0
_REFRESH_AFTER_LOSS_S = 20.0
_MAX_SURVEYS = 12
_GROWTH = 1.5
_CALL_TIMEOUT_S = 3.0


class ContactSample(Service):
    """Fills `Bootstrap.sample`, by asking the owners of random positions who is near them."""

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
        self._sample = bootstrap.sample
        self._size = size
        self._size_when_sampled = 0.0
        self._likely_gone = 0.0
        """How many contacts have gone since the last refresh, if they go as neighbours do."""
        self._due_at = inf
        self._is_sampling = False
        links.unlinked.append(self._unlinked)
        links.access_changed.append(self._access_changed)

    async def start(self) -> None:
        self._detector.ticked.append(self._tick)

    @property
    def _degree(self) -> int:
        return len(self._table.gateways) if self._table.is_outbound_only else len(self._table)

    @property
    def _shortfall(self) -> float:
        return min(SAMPLE_SIZE, self._size() - 1 - self._degree) - len(self._sample)

    def _unlinked(self, neighbor: Neighbor, why: CloseReason) -> None:
        if why in ("broke", "evicted", "left"):
            self._sample.pop(neighbor.record.address, None)
            self._note_churn()

    def _access_changed(self, neighbor: Neighbor, why: CloseReason | None) -> None:
        """Any change of gateway counts: under churn, newcomers displace them before they fail."""
        if why is not None and neighbor.link.dialed:
            self._note_churn()

    def _note_churn(self) -> None:
        self._likely_gone += len(self._sample) / (self._degree + 1)
        due_at = self._runtime.now() + self._runtime.jitter(_REFRESH_AFTER_LOSS_S)
        self._due_at = min(self._due_at, due_at)

    def _tick(self) -> None:
        if self._is_sampling:
            return
        has_grown = len(self._sample) < SAMPLE_SIZE and (
            self._size() > _GROWTH * self._size_when_sampled
        )
        is_due = has_grown or self._runtime.now() >= self._due_at
        if is_due and (self._sample or self._shortfall >= 1):
            self._is_sampling = True
            self._runtime.spawn(self._refresh())

    async def _refresh(self) -> None:
        """Survey until the sample is full, and as much of it is renewed as has likely gone."""
        self._size_when_sampled, pause_s = self._size(), _REFRESH_AFTER_LOSS_S
        with suppress(OverlayError):
            for _ in range(_MAX_SURVEYS):
                await self._survey()
                if self._likely_gone < 1 and self._shortfall < 1:
                    break
            self._likely_gone, pause_s = 0.0, _REFRESH_S
        self._due_at = self._runtime.now() + self._runtime.jitter(pause_s)
        self._is_sampling = False

    async def _survey(self) -> None:
        """Add the peers near a random position, in place of the oldest."""
        table, sample = self._table, self._sample
        anyone = f"{self._runtime.rng.getrandbits(128):032x}"
        position = position_of_id(anyone)
        asker = PeerRecord(anyone, table.own.record.address, 0.0, theta_of(position), 0.0)
        reply = await self._router.call(position, "survey", encode(asker), _CALL_TIMEOUT_S)
        for record in SURVEY_REPLY.decode(reply).records:
            if not (record.id == table.id or record.id in table or record.id in table.access):
                self._likely_gone -= 1
                sample[record.address] = sample.pop(record.address, None)
        while len(sample) > SAMPLE_SIZE:
            del sample[next(iter(sample))]
