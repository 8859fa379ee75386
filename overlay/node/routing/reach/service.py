"""Decides whether a peer joins in full or outbound-only, and opens its access links."""

import logging
from collections.abc import Awaitable, Callable
from functools import partial

from overlay.core.errors import OverlayError, Refused
from overlay.core.limits import Limits
from overlay.core.messages import Hello
from overlay.node.ports import Link, Receiver, Transport
from overlay.node.routing.forwarding.router import MessageRouter
from overlay.node.routing.neighbors.failure_detector import FailureDetector
from overlay.node.routing.neighbors.link_manager import LinkManager
from overlay.node.routing.neighbors.table import Table
from overlay.node.routing.reach.attachment import Attachment
from overlay.node.routing.reach.gateway import Gateway
from overlay.node.routing.reach.next_hop import AccessNextHop
from overlay.node.routing.topologies.bootstrap import Bootstrap
from overlay.node.routing.topologies.dial_back import Undialable
from overlay.node.routing.topologies.interface import Membership
from overlay.node.runtime import Runtime
from overlay.node.service import Service

_FIRST_PAUSE_S = 2.0
_MAX_PAUSE_S = 60.0
_JOIN_TIMEOUT_S = 60.0

log = logging.getLogger("overlay.node")


class Reach(Service):
    def __init__(
        self,
        runtime: Runtime,
        transport: Transport,
        limits: Limits,
        table: Table,
        links: LinkManager,
        detector: FailureDetector,
        router: MessageRouter,
        bootstrap: Bootstrap,
        membership: Membership,
        stop: Callable[[Refused], None],
    ) -> None:
        self._runtime = runtime
        self._table = table
        self._links = links
        self._router = router
        self._bootstrap = bootstrap
        self._membership = membership
        self._gateway = Gateway(runtime, limits, table, links, detector, router)
        self._new_attachment = partial(
            Attachment, runtime, transport, table, links, detector, router, bootstrap, stop
        )
        self._attachment: Attachment | None = None
        self._is_in_doubt = False
        router.next_hop = AccessNextHop(table, router.next_hop)

    @property
    def settled(self) -> bool:
        attachment = self._attachment
        return not self._is_in_doubt and (attachment is None or attachment.settled)

    @property
    def has_room(self) -> bool:
        return not self._table.is_outbound_only and self._gateway.has_room

    async def join(self, joined_in_full: Callable[[], Awaitable[None]]) -> None:
        """If the peer has to begin outbound-only, `joined_in_full` is run when that ends."""
        table = self._table
        if table.own.record.listens:
            try:
                return await self._membership.join()
            except Undialable as cause:
                log.warning(
                    "%s runs outbound-only, and holds no keys, until a later check succeeds: %s. "
                    "If other peers can reach it at some address, name that with --advertise "
                    "(advertise=); if they cannot, --outbound-only (listen=None) skips the check",
                    table.id,
                    cause,
                )
        table.is_outbound_only, self._bootstrap.may_found = True, False
        self._attachment = attachment = self._new_attachment()
        await attachment.start()
        if table.own.record.listens:
            self._is_in_doubt = True
            self._runtime.spawn(self._join_once_dialable(attachment, joined_in_full))

    def link_opened(self, link: Link, theirs: Hello, ours: Hello) -> Receiver | None:
        """One of the two is outbound-only."""
        if ours.is_outbound_only:
            return self._attachment.accept(link, theirs) if self._attachment else None
        if link.dialed or not (ours.takes_outbound or theirs.record.id in self._table.access):
            return None
        return self._gateway.admit(link, theirs)

    async def _join_once_dialable(
        self, attachment: Attachment, joined_in_full: Callable[[], Awaitable[None]]
    ) -> None:
        runtime, table, pause_s = self._runtime, self._table, _FIRST_PAUSE_S
        while True:
            await runtime.sleep(runtime.jitter(pause_s))
            try:
                await runtime.within(_JOIN_TIMEOUT_S, self._membership.join(), "the network")
                break
            except OverlayError:
                table.placed = self._is_in_doubt = False
                for neighbor in list(table.neighbors):
                    self._links.drop(neighbor, "released")
            pause_s = min(_MAX_PAUSE_S, 2 * pause_s)
        table.is_outbound_only, self._attachment, self._is_in_doubt = False, None, True
        attachment.end()
        self._router.retry_waiting()
        await joined_in_full()
        self._is_in_doubt = False
        log.info("%s can be reached now, and has joined in full", table.id)
