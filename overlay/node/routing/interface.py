"""All that a service may use of routing. An import contract keeps services from the rest."""

from overlay.node.routing.forwarding.router import Answer, AsyncResponder, Responder, Target
from overlay.node.routing.neighbors.failure_detector import HEARTBEAT_S
from overlay.node.routing.neighbors.link_manager import CloseReason
from overlay.node.routing.neighbors.missing_peers import GO_ON_ALONE_S
from overlay.node.routing.neighbors.table import (
    NEAR_GAPS,
    RESPONSIVE,
    SILENT,
    SUSPECT,
    Neighbor,
    Table,
)
from overlay.node.routing.neighbors.ticks import STAND_IN_AFTER_S
from overlay.node.routing.substrate import Substrate
from overlay.node.routing.topologies.membership import Ring

__all__ = [
    "GO_ON_ALONE_S",
    "HEARTBEAT_S",
    "NEAR_GAPS",
    "RESPONSIVE",
    "SILENT",
    "STAND_IN_AFTER_S",
    "SUSPECT",
    "Answer",
    "AsyncResponder",
    "CloseReason",
    "Neighbor",
    "Responder",
    "Routing",
    "Table",
    "Target",
]


class Routing:
    """A service can call and serve, read the table, and hear of changes. It changes no link."""

    ring: Ring
    """Only where keys have owners."""

    def __init__(self, base: Substrate, ring: Ring | None) -> None:
        links, detector, router = base.links, base.detector, base.router
        self.id, self.table = base.table.id, base.table
        if ring is not None:
            self.ring = ring
        # Routed requests, and frames from neighbours.
        self.call, self.call_owner, self.serve = router.call, router.call_owner, router.serve
        self.on, self.on_access = links.on, links.on_access
        # Lists of listeners.
        self.linked, self.unlinked = links.linked, links.unlinked
        self.health_changed, self.impaired = links.health_changed, links.impaired
        self.access_changed, self.vitals_heard = links.access_changed, detector.vitals_heard
        self.ticked, self.paused = detector.ticked, detector.paused
        self.note_activity = detector.note_activity
        # Failure detection.
        self.probe, self.rely_on = detector.probe, detector.rely_on
        self.await_answer, self._detector = detector.await_answer, detector

    @property
    def slack_s(self) -> float:
        return self._detector.slack_s

    @property
    def is_waking(self) -> bool:
        return self._detector.is_waking
