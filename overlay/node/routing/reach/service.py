"""Decides whether a peer joins in full or outbound-only, and opens its access links."""

import logging
from collections.abc import Awaitable, Callable

from overlay.core.bounds import Backoff
from overlay.core.errors import NoRoute, OverlayError
from overlay.core.messages import Forward, Hello
from overlay.node.ports import Link, Receiver
from overlay.node.routing.forwarding.next_hop import Onward, Step
from overlay.node.routing.joining.dial_back import Undialable
from overlay.node.routing.neighbors.table import Neighbor, Table
from overlay.node.routing.reach.attachment import Attachment
from overlay.node.routing.reach.gateway import Gateway
from overlay.node.routing.substrate import Substrate
from overlay.node.service import Service

_JOIN_TIMEOUT_S = 60.0

log = logging.getLogger("overlay.node")


class Reach(Service):
    def __init__(self, base: Substrate, join_in_full: Callable[[], Awaitable[None]]) -> None:
        self._base, self._table = base, base.table
        self._join_in_full = join_in_full
        self.joined_in_full: Callable[[], Awaitable[None]]
        """Is run when a peer that has had to begin outbound-only is so no more."""
        self._gateway = Gateway(base.runtime, base.table, base.links, base.detector, base.router)
        self._attachment: Attachment | None = None
        self._is_in_doubt = False
        base.dial_back.unconfirmed = base.table.own.record.address

    @property
    def settled(self) -> bool:
        attachment = self._attachment
        return not self._is_in_doubt and (attachment is None or attachment.settled)

    @property
    def has_room(self) -> bool:
        return not self._table.is_outbound_only and self._gateway.has_room

    async def join(self) -> None:
        """Join in full if other peers can dial this one, and else outbound-only."""
        base, table = self._base, self._table
        if table.own.record.listens:
            try:
                return await self._join_in_full()
            except Undialable as cause:
                log.warning(
                    "%s runs outbound-only, and holds no keys, until a later check succeeds: %s. "
                    "If other peers can reach it at some address, name that with --advertise "
                    "(advertise=); if they cannot, --outbound-only (listen=None) skips the check",
                    table.id,
                    cause,
                )
        table.is_outbound_only, base.bootstrap.may_found = True, False
        self._attachment = attachment = Attachment(base)
        await attachment.start()
        if table.own.record.listens:
            self._is_in_doubt = True
            base.runtime.spawn(self._join_once_dialable(attachment))

    def link_opened(self, link: Link, theirs: Hello, ours: Hello) -> Receiver | None:
        """Take or decline a link of which one end is outbound-only."""
        if ours.is_outbound_only:
            return self._attachment.accept(link, theirs) if self._attachment else None
        if link.dialed or not (ours.takes_outbound or theirs.record.id in self._table.access):
            return None
        return self._gateway.admit(link, theirs)

    async def _join_once_dialable(self, attachment: Attachment) -> None:
        runtime, table, backoff = self._base.runtime, self._table, Backoff(2.0, 60.0)
        while True:
            await runtime.back_off(backoff)
            try:
                await runtime.within(_JOIN_TIMEOUT_S, self._join_in_full(), "the network")
                break
            except OverlayError:
                table.placed = self._is_in_doubt = False
                for neighbor in list(table.neighbors):
                    self._base.links.drop(neighbor, "released")
        table.is_outbound_only, self._attachment, self._is_in_doubt = False, None, True
        attachment.end()
        self._base.router.retry_waiting()
        await self.joined_in_full()
        self._is_in_doubt = False
        log.info("%s can be reached now, and has joined in full", table.id)


def step_over_access_link(table: Table, frame: Forward, previous: Neighbor | None) -> Step | None:
    """Choose the next hop if it is from or to an outbound-only peer. None leaves it to the rule."""
    if not table.is_outbound_only:
        attached = None if frame.target in table else table.access.get(frame.target)
        return None if attached is None else Onward(attached, "ring")
    # It has neighbours only while it is joining in full.
    if previous is None:
        next_hop = table.get(frame.target) or next(iter(table.gateways), None)
        return "wait" if next_hop is None else Onward(next_hop, "gravity")
    if previous.is_access:
        raise NoRoute(f"{table.id} is outbound-only, and relays nothing")
    return None
