"""Says so when a peer has lost touch with all others. Finding them again is not its job."""

import logging
from collections.abc import Callable

from overlay.node.routing.joining.bootstrap import Bootstrap
from overlay.node.routing.neighbors.failure_detector import FailureDetector
from overlay.node.routing.neighbors.link_manager import CloseReason, LinkManager
from overlay.node.routing.neighbors.table import SILENT, Neighbor, Table
from overlay.node.routing.neighbors.ticks import TICK_S
from overlay.node.runtime import Runtime
from overlay.node.service import Service

WARN_AFTER_S = 3.0
"""Long enough to find another gateway or neighbour, and for a whole swarm to shut down."""

log = logging.getLogger("overlay.node")


class Isolation(Service):
    def __init__(
        self,
        runtime: Runtime,
        table: Table,
        links: LinkManager,
        detector: FailureDetector,
        bootstrap: Bootstrap,
    ) -> None:
        self._table = table
        self._detector = detector
        self._bootstrap = bootstrap
        self._stats = runtime.stats
        self.affected: Callable[[], str] = str
        """Names the peer's open watches, subscriptions and announcements, if any."""
        self._has_lost_one = False
        self._alone_s = 0.0
        links.unlinked.append(self._unlinked)

    async def start(self) -> None:
        self._detector.ticked.append(self._tick)

    @property
    def is_alone(self) -> bool:
        """Whether no neighbour and no gateway answers at this moment."""
        table = self._table
        if table.is_outbound_only and any(n.health != SILENT for n in table.gateways):
            return False
        return all(n.health == SILENT for n in table.neighbors)

    @property
    def is_isolated(self) -> bool:
        """Whether it has been alone for a while, although other peers may be running."""
        return self._alone_s > WARN_AFTER_S and self.is_alone

    @property
    def _knows_of_others(self) -> bool:
        """False for a founder, and for a peer to which all others have said goodbye."""
        table, bootstrap = self._table, self._bootstrap
        known = table.neighbors or bootstrap.lost or bootstrap.sample
        return bool(table.is_outbound_only or self._has_lost_one or known)

    def _unlinked(self, _: Neighbor, why: CloseReason) -> None:
        self._has_lost_one |= why in ("broke", "evicted")

    def _tick(self) -> bool:
        has_warned = self._alone_s > WARN_AFTER_S
        self._alone_s = self._alone_s + TICK_S if self.is_alone and self._knows_of_others else 0.0
        if self._alone_s > WARN_AFTER_S and not has_warned:
            self._stats.isolations += 1
            self._warn()
        elif has_warned and not self._alone_s:
            log.info("%s is in touch with the network again", self._table.id)
        return self._alone_s > 0

    def _warn(self) -> None:
        if self._table.is_outbound_only:
            state = "has no gateway that answers, and is not ready until it finds one"
        else:
            state = "has no neighbour that answers, and is alone until it finds one"
        affected = self.affected()
        consequence = affected and f"; this cuts off its {affected}"
        log.warning("%s %s%s", self._table.id, state, consequence)
