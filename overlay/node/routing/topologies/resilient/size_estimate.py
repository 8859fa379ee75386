"""The estimate of the swarm's size, and what a peer can tell others about their place in it.

The members of the core pool the spacing of their rings, so they all reach the same estimate.
Everyone else takes it from the heartbeats of their uplinks.
"""

from heapq import nsmallest
from math import inf

from overlay.core.geometry import cosh_distance
from overlay.core.messages import PEER_RECORD, Forward, Pong, SurveyReply, Vitals, encode
from overlay.core.radius import estimate_size, on_floor
from overlay.core.records import PeerRecord
from overlay.core.ring import CIRCLE, RING_SIDE
from overlay.node.routing.forwarding.router import MessageRouter
from overlay.node.routing.neighbors.failure_detector import HEARTBEAT_S, FailureDetector
from overlay.node.routing.neighbors.link_manager import LinkManager
from overlay.node.routing.neighbors.table import SILENT, Neighbor, Table
from overlay.node.routing.topologies.resilient.link_upkeep import LinkUpkeep
from overlay.node.runtime import Runtime

_ANNOUNCE_AFTER_S = 0.1
_RECOUNT_AFTER_S = 0.25
_MIN_SAMPLES = 4
_GAP_BIAS = 7 / 6
"""A peer beside a wide gap is likelier to be in the core: its six gaps add up to about seven."""
_SURVEY_RECORDS = 10


class SizeEstimate:
    def __init__(
        self,
        runtime: Runtime,
        table: Table,
        links: LinkManager,
        detector: FailureDetector,
        router: MessageRouter,
        upkeep: LinkUpkeep,
    ) -> None:
        self._table = table
        self._now = runtime.now
        self._upkeep = upkeep
        self._size = 1.0
        self._spacing = self._announced = 0.0
        self._counted_at = self._core_heard_at = -inf
        self._stale = True
        self._announcement = runtime.alarm(self._announce)
        links.linked.append(self._heard)
        detector.estimate_changed.append(self._doubt)
        detector.vitals_heard.append(self._heard)
        upkeep.reconciled.append(self._measure)
        router.serve("survey", self._survey_asked)

    @property
    def size(self) -> float:
        links = len(self._table.neighbors)
        if links < 2 * RING_SIDE and self._spacing:
            return links + 1.0
        if self._stale and self._table.own.record.in_core:
            self._recount()
        return max(self._size, links + 1.0)

    @property
    def pause_s(self) -> float:
        """How long to let a change play out before acting on it. A small swarm needs less."""
        return min(1.0, 0.2 + self.size / 300)

    def adopt(self, size: float) -> None:
        self._size, self._counted_at = size, self._now()
        self._doubt()

    def vitals(self) -> Vitals:
        size = self.size
        self._table.mean_gap = CIRCLE / size  # heartbeats keep it fresh enough for routing
        return Vitals(len(self._table.neighbors), self._spacing, size)

    def core_neighbors(self) -> list[Neighbor]:
        return [n for n in self._table.neighbors if n.record.in_core]

    def survey(self, asker: PeerRecord) -> SurveyReply:
        """The asker's ring, and the peers most likely to be its uplinks."""
        table, own = self._table, self._table.own.record
        rim = on_floor(asker, self.size).disc_radius
        others = [n.record for n in table.neighbors if n.health != SILENT and n.id != asker.id]
        records = [
            own,
            *table.around(asker.id),
            *nsmallest(2, others, key=lambda record: (not record.in_core, record.r)),
            *nsmallest(
                _SURVEY_RECORDS,
                others,
                key=lambda record: cosh_distance(record.r, record.theta, rim, asker.theta),
            ),
        ]
        core_size = len(self.core_neighbors()) + 1 if own.in_core else 0
        return SurveyReply(self.size, core_size, list(dict.fromkeys(records)))

    async def _survey_asked(self, request: Forward) -> bytes:
        return encode(self.survey(PEER_RECORD.decode(request.payload)))

    def _heard(self, neighbor: Neighbor) -> None:
        own = self._table.own
        if own.record.in_core:
            return
        if neighbor.record.in_core:
            self._size, self._core_heard_at = neighbor.heartbeat.vitals.size, neighbor.heard_at
        elif neighbor.r < own.r and neighbor.heard_at - self._core_heard_at > 2 * HEARTBEAT_S:
            self._size = neighbor.heartbeat.vitals.size

    def _doubt(self) -> None:
        self._stale = True

    def _recount(self) -> None:
        if self._now() - self._counted_at < _RECOUNT_AFTER_S:
            return
        self._stale, self._counted_at = False, self._now()
        sample = self.core_neighbors()
        if len(sample) < _MIN_SAMPLES:
            if sample and sample[0].id < self._table.id:
                # Each has other neighbours, and two estimates would keep the swarm moving.
                self._size = sample[0].heartbeat.vitals.size
                return
            sample = self._table.neighbors
        spacings = [self._spacing, *(neighbor.heartbeat.vitals.spacing for neighbor in sample)]
        if known := [spacing for spacing in spacings if spacing > 0]:
            self._size = min(1e12, _GAP_BIAS * estimate_size(known))

    def _measure(self) -> None:
        self._doubt()
        if self._upkeep.ring_is_final:
            self._spacing = self._table.spacing()
            if self._spacing != self._announced and self._table.own.record.in_core:
                self._announcement.set(_ANNOUNCE_AFTER_S)

    def _announce(self) -> None:
        self._announced = self._spacing
        news = Pong(self.vitals())
        for neighbor in self.core_neighbors():
            neighbor.link.send(news)
