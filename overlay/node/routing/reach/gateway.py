"""A full peer's side: it admits outbound-only peers, and finds those whose position it owns."""

from overlay.core.coordination import LISTINGS, ListingQuery
from overlay.core.errors import OverlayError, PeerNotFound, Unavailable
from overlay.core.messages import FORWARD, DuplicateId, Forward, Hello, TellRing, encode
from overlay.core.ring import position_of_id
from overlay.node.ports import Link, Receiver
from overlay.node.routing.forwarding.router import MessageRouter
from overlay.node.routing.neighbors.failure_detector import FailureDetector
from overlay.node.routing.neighbors.link_manager import LinkManager
from overlay.node.routing.neighbors.table import Neighbor, Table
from overlay.node.runtime import Runtime

_MAX_TRIED = 8
_TELL_AFTER_S = 0.3


class Gateway:
    def __init__(
        self,
        runtime: Runtime,
        table: Table,
        links: LinkManager,
        detector: FailureDetector,
        router: MessageRouter,
    ) -> None:
        self._runtime = runtime
        self._capacity = min(runtime.limits.max_outbound_peers, runtime.limits.max_links // 2)
        self._table = table
        self._links = links
        self._detector = detector
        self._router = router
        self._told_ring: list[Neighbor] = []
        self._news = runtime.alarm(self._tell_ring)
        links.linked.append(self._links_changed)
        links.unlinked.append(self._links_changed)
        detector.ticked.append(self._keep_alive)
        router.redirect = self._redirect
        router.serve("relay", self._relayed, final_refusals=[PeerNotFound])

    @property
    def has_room(self) -> bool:
        return len(self._table.access) < self._capacity

    def admit(self, link: Link, theirs: Hello) -> Receiver | None:
        old = self._table.access.get(theirs.record.id)
        if old is None and not self.has_room:
            return None
        if old is not None and old.incarnation != theirs.incarnation:
            old.link.send(DuplicateId(theirs.record.address))
        return self._links.attach_access(link, theirs)

    def _keep_alive(self) -> bool:
        """Keep up the heartbeat, from either end. It also keeps a NAT from forgetting the link."""
        if self._table.access:
            self._detector.rely_on(list(self._table.access.values()))
        return bool(self._table.access)

    def _links_changed(self, *_: object) -> None:
        if self._table.access:
            self._news.set(_TELL_AFTER_S)

    def _tell_ring(self) -> None:
        table = self._table
        if table.ring != self._told_ring and not table.is_outbound_only:
            self._told_ring = table.ring
            for attached in list(table.access.values()):
                if table.ring_spans(attached.position):
                    attached.link.send(TellRing([table.own.record, *table.around(attached.id)]))

    async def _redirect(self, request: Forward) -> bytes:
        """Pass a request for an id that no full peer has to the gateways listed for that id."""
        runtime, router, target = self._runtime, self._router, request.target
        deadline = runtime.now() + request.timeout_ms / 1000
        query = encode(ListingQuery(bytes.fromhex(target), _MAX_TRIED))
        listed = await router.call_owner(position_of_id(target), "discover", query, deadline, False)
        failure: OverlayError = PeerNotFound(f"no peer has the id {target}")
        for listing in LISTINGS.decode(listed):
            try:
                left_s = max(0.001, deadline - runtime.now())
                return await router.call(listing.peer, "relay", encode(request), left_s)
            except PeerNotFound:
                pass
            except Unavailable as error:  # Its handler may have run, and will not run twice.
                failure = error
        raise failure

    async def _relayed(self, envelope: Forward) -> bytes:
        request = FORWARD.decode(envelope.payload)
        if request.target not in self._table.access or self._table.is_outbound_only:
            raise PeerNotFound(f"no peer has the id {request.target}")
        request.timeout_ms = min(request.timeout_ms, envelope.timeout_ms)
        request.hops += envelope.hops
        return await self._router.pass_on(request)
