"""An outbound-only peer's side: it finds its gateways, follows its position, and lists them."""

import asyncio
import logging
from collections.abc import Sequence
from contextlib import suppress
from math import inf

from msgspec.structs import replace

from overlay.core.coordination import ANNOUNCEMENT_LEASE_S, Listing
from overlay.core.errors import OverlayError, Overloaded, Refused, Unsupported
from overlay.core.messages import SURVEY_REPLY, DuplicateId, Hello, TellRing, encode
from overlay.core.records import PeerRecord
from overlay.node.ports import Link, Receiver
from overlay.node.routing.neighbors.link_manager import CloseReason
from overlay.node.routing.neighbors.table import Neighbor
from overlay.node.routing.reach.gateway_choice import GATEWAYS, GatewayChoice
from overlay.node.routing.substrate import Substrate
from overlay.node.runtime import Signal

_RENEW_S = ANNOUNCEMENT_LEASE_S / 3
_SURVEY_EVERY_S = 30.0
"""A gateway near the position tells of changes unasked. One that is further away cannot."""
_CALL_TIMEOUT_S = 3.0
_RETRY_S = 0.5
_SHORT_LIVED_S = 1.0
_MAX_REMEMBERED = 16

log = logging.getLogger("overlay.node")


class Attachment:
    def __init__(self, base: Substrate) -> None:
        runtime, table, links = base.runtime, base.table, base.links
        self._runtime, self._table, self._links = runtime, table, links
        self._router, self._bootstrap = base.router, base.bootstrap
        self._news = Signal(runtime)
        self._choice = GatewayChoice(
            runtime, base.dials, table, base.bootstrap.seen, self._news.notify
        )
        self._upkeep: asyncio.Task[None] | None = None
        self._answers: dict[str, bool | None] = {}
        """What each peer that was dialled in this round said to outbound-only peers."""
        self._listed: set[str] = set()
        self._survey_at = inf
        self._has_warned = False
        links.access_changed.append(self._changed)
        links.on_access(TellRing, self._ring_told)
        links.on_access(DuplicateId, self._replaced)

    @property
    def settled(self) -> bool:
        return bool(self._listed) and not (self._is_outdated or self._choice.expects_a_link)

    async def start(self) -> None:
        """Return once the peer can call and be called. Raises `Refused` or `Unsupported`."""
        await self._enter()
        with suppress(OverlayError):
            await self._list_gateways()
        self._upkeep = self._runtime.spawn(self._keep_up())

    def end(self) -> None:
        """Let the gateways go, since the peer has joined in full."""
        if self._upkeep is not None:
            self._upkeep.cancel()
        for gateway in self._table.gateways:
            self._links.drop(gateway, "released")

    def accept(self, link: Link, theirs: Hello) -> Receiver | None:
        if not link.dialed or not self._table.is_outbound_only:
            return None
        if self._table.gateways:
            self._answers.clear()
        self._answers[theirs.record.address] = theirs.takes_outbound
        if not theirs.takes_outbound:
            return None
        receiver = self._links.attach_access(link, theirs)
        self._router.retry_waiting()
        return receiver

    @property
    def _is_outdated(self) -> bool:
        return self._listed != {gateway.id for gateway in self._table.gateways}

    async def _enter(self) -> None:
        runtime, choice = self._runtime, self._choice
        while True:
            report = await self._bootstrap.enter(outbound_only=True)
            self._answers.clear()
            choice.forgive()
            self._learn(report.records if report else ())
            while choice.is_dialing and not (self._table.gateways and choice.has_overdue_dial):
                await self._news.wait(_RETRY_S)
            if self._table.gateways:
                return
            answers = self._answers
            if answers and all(answer is None for answer in answers.values()):
                raise Unsupported(
                    f"the peers at {', '.join(answers)} are of an earlier release, "
                    "which takes no outbound-only peers"
                )
            self._bootstrap.note_failure(
                f"the peers at {', '.join(answers)} take no more outbound-only peers"
                if answers
                else "no peer of the network can be linked to"
            )
            await runtime.sleep(runtime.jitter(_RETRY_S))

    async def _keep_up(self) -> None:
        runtime, table = self._runtime, self._table
        while True:
            renew_at = runtime.now() + _RENEW_S * runtime.rng.uniform(0.8, 1.0)
            while not self._is_outdated and (left_s := renew_at - runtime.now()) > 0.001:
                await self._news.wait(left_s)
            try:
                if not table.gateways:
                    self._listed.clear()
                    await self._enter()
                await self._list_gateways()
                if runtime.now() >= self._survey_at:
                    await self._survey()
            except OverlayError as error:
                log.debug("%s could not renew its place: %s", table.id, error)
                self._listed = {""}
                await runtime.sleep(runtime.jitter(_RETRY_S))
            self._choice.review()

    async def _list_gateways(self) -> None:
        """List the best gateways at its position, and only then let the others go."""
        table = self._table
        best, name = table.gateways[:GATEWAYS], bytes.fromhex(table.id)
        listings = [Listing(name, gateway.id, 0, b"", ANNOUNCEMENT_LEASE_S) for gateway in best]
        try:
            await self._router.call(table.position, "announce", encode(listings), _CALL_TIMEOUT_S)
        except (Unsupported, Overloaded) as error:
            if not self._has_warned:
                log.warning("other peers may not find %s by its id: %s", table.id, error)
                self._has_warned = True
        self._listed = {gateway.id for gateway in best}
        for gateway in table.gateways[GATEWAYS:]:
            if gateway not in best:
                self._links.drop(gateway, "released")

    async def _survey(self) -> None:
        table = self._table
        call = self._router.call(
            table.position, "survey", encode(table.own.record), _CALL_TIMEOUT_S
        )
        self._learn(SURVEY_REPLY.decode(await call).records)

    def _learn(self, records: Sequence[PeerRecord]) -> None:
        table = self._table
        self._survey_at = self._runtime.now() + self._runtime.jitter(_SURVEY_EVERY_S)
        if records and not table.placed:
            rim = records[0].disc_radius
            table.own.place(replace(table.own.record, r=rim, disc_radius=rim))
        self._choice.consider(records)

    def _ring_told(self, gateway: Neighbor, frame: TellRing) -> None:
        if gateway.link.dialed:
            self._learn(frame.hints)

    def _replaced(self, gateway: Neighbor, _: DuplicateId) -> None:
        if gateway.link.dialed:
            self._runtime.fail(
                Refused(f"a second peer with the id {self._table.id} has taken its place")
            )

    def _changed(self, gateway: Neighbor, why: CloseReason | None) -> None:
        if not gateway.link.dialed:
            return
        if why in ("broke", "evicted"):
            address, lost = gateway.record.address, self._bootstrap.lost
            lost[address], self._survey_at = None, -inf
            if len(lost) > _MAX_REMEMBERED:
                del lost[next(iter(lost))]
            if self._runtime.now() - gateway.linked_at < _SHORT_LIVED_S:
                entries = self._bootstrap.seen.items()
                for each in (address, *(at for at, peer_id in entries if peer_id == gateway.id)):
                    self._choice.put_off(each)
        self._choice.review()
