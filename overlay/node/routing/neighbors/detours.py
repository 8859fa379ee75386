"""Asks other peers for a ring member that does not answer, and links to it through one of them.

The search is SWIM's indirect probe, and runs alongside the wait for a ping or a dial. If it finds
the peer, and the direct way still does not, the circuit that found it becomes an indirect link. To
the rest of the node that is a link like any other. Both ends go on dialling, and a direct link
replaces it.

Those asked are the neighbours nearest to the member, which probably have a link to it. Between two
subnets none may have, so peers that are known as relays are asked too, and asked to dial it.
"""

import asyncio
import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from heapq import nsmallest
from math import inf
from typing import Any

from overlay.core.bounds import Backoff, BoundedDict
from overlay.core.messages import MAX_RELAYS, RELAY
from overlay.core.records import PeerRecord
from overlay.core.ring import position_of_id, separation
from overlay.node.routing.neighbors.circuit import Circuit
from overlay.node.routing.neighbors.circuits import Answer, Circuits
from overlay.node.routing.neighbors.dials import CIRCUIT_DIAL_S, Dials
from overlay.node.routing.neighbors.failure_detector import FailureDetector
from overlay.node.routing.neighbors.link_manager import CloseReason, LinkManager
from overlay.node.routing.neighbors.relay import Relay, can_relay
from overlay.node.routing.neighbors.table import RESPONSIVE, SUSPECT, Neighbor, Table
from overlay.node.runtime import Runtime

_HELPERS = 8
_FIRST_HELPERS = 3
_STAGGER_S = 0.15
"""Most suspects are only late, so the other helpers are asked this much later."""
_PATIENCE_S = 0.5
"""For an answer through one helper, on top of the round trips."""
_MAX_ROUND_TRIP_S = 0.5
_DIRECT_FIRST_S = 0.6
"""From the start of a search, the direct way has this long before an indirect link is opened."""
_GRACE_S = 0.1
"""And this long after an answer, for a peer that has just woken and answers on all links."""
_PROBATION_S = 30.0
_LONG_LINK_S = 2.5
"""The same for a direct link that has just come back. It may be long rather than cut, and would be
replaced time and again before its round trip is known."""
_RELAY_MEMORY_S = 120.0

log = logging.getLogger("overlay.node")


@dataclass(slots=True)
class _Search:
    record: PeerRecord
    dial: "asyncio.Future[Any] | None"
    needless: "asyncio.Future[None]"
    """Done once the peer has been heard in some other way."""
    task: "asyncio.Task[None]" = field(init=False)
    asking: list["asyncio.Task[None]"] = field(default_factory=list)
    relays: set[str] = field(default_factory=set)
    """Those that have been asked to dial."""
    circuits: list[Circuit] = field(default_factory=list)
    answers: list[Answer] = field(default_factory=list)


class Detours:
    def __init__(
        self,
        runtime: Runtime,
        dials: Dials,
        table: Table,
        links: LinkManager,
        detector: FailureDetector,
        circuits: Circuits,
    ) -> None:
        self._runtime = runtime
        self._dials = dials
        self._table = table
        self._detector = detector
        self._circuits = circuits
        self.concluded: Callable[[], None] = lambda: None
        """Called when a search has ended."""
        self._searches: dict[str, _Search] = {}
        self._indirect: dict[Neighbor, asyncio.Task[None]] = {}
        """The indirect links, and what keeps dialling for each."""
        self._relays = BoundedDict[str, tuple[str, float]](MAX_RELAYS)
        """The latest relays of this peer's links: their addresses, and when each last was one."""
        self._direct_at: dict[str, float] = {}
        """When direct links have lately replaced indirect ones."""
        self._entries: Mapping[str, str] = {}
        Relay(runtime, dials, table, links, circuits, self._relays_in_use)
        detector.is_sought = self._searches.__contains__
        links.linked.append(self._linked)
        links.unlinked.append(self._unlinked)
        links.health_changed.append(self._health_changed)

    @contextmanager
    def entering_through(self, ids_by_address: Mapping[str, str]) -> Iterator[None]:
        """Take the bootstrap peers for relays meanwhile: a newcomer may reach nobody else."""
        self._entries = ids_by_address
        try:
            yield
        finally:
            self._entries = {}

    def seek(
        self, record: PeerRecord, dial: "asyncio.Future[Any] | None" = None
    ) -> "asyncio.Task[None]":
        """Look for a peer through others, unless that is under way. `dial` is the direct attempt.

        When the task ends, the peer is linked or nobody could reach it.
        """
        if (search := self._searches.get(record.id)) is None or search.needless.done():
            needless = asyncio.get_running_loop().create_future()
            self._searches[record.id] = search = _Search(record, dial, needless)
            search.task = self._runtime.spawn(self._search(search))
        return search.task

    async def _search(self, search: _Search) -> None:
        runtime, peer_id = self._runtime, search.record.id
        try:
            began_at = runtime.now()
            is_unlinked = search.dial is None and peer_id not in self._table
            if is_unlinked and search.record.address in self._dials:
                # If two dials have crossed, the link that wins is about to open.
                await runtime.first([search.needless], _STAGGER_S)
            if not search.needless.done():
                await self._ask_around(search)
            if search.answers:
                waited_s = runtime.now() - began_at
                await self._await_direct(search, max(_DIRECT_FIRST_S - waited_s, _GRACE_S))
            usable = [answer for answer in search.answers if not answer.circuit.has_ended]
            if usable and not search.needless.done():
                self._circuits.open(usable[0])
        finally:
            for asking in search.asking:
                asking.cancel()
            for circuit in search.circuits:
                if circuit.receiver is None:
                    circuit.abort()
            if self._searches.get(peer_id) is search:
                del self._searches[peer_id]
            self.concluded()

    async def _ask_around(self, search: _Search) -> None:
        """Ask helpers and relays, until the first has an answer or all have failed."""
        record, position = search.record, position_of_id(search.record.id)
        for relay_id, address in self._known_relays():
            self._ask_relay(search, relay_id, address)
        able = (n for n in self._table.neighbors if can_relay(n) and n.id != record.id)
        helpers = nsmallest(_HELPERS, able, key=lambda n: separation(n.position, position))
        helpers = sorted((n for n in helpers if n.id not in search.relays), key=lambda n: n.health)
        for rank, helper in enumerate(helpers):
            is_reserve = rank >= _FIRST_HELPERS and record.id in self._table
            asking = self._ask_helper(search, helper, is_reserve)
            search.asking.append(self._runtime.spawn(asking))
        while not (search.answers or search.needless.done()):
            if not (pending := [asking for asking in search.asking if not asking.done()]):
                return
            await asyncio.wait([search.needless, *pending], return_when=asyncio.FIRST_COMPLETED)

    async def _await_direct(self, search: _Search, patience_s: float) -> None:
        attempts = [search.needless] if search.dial is None else [search.needless, search.dial]
        round_trip_s = min(_MAX_ROUND_TRIP_S, search.answers[0].circuit.via.heartbeat.round_trip_s)
        is_back = self._runtime.now() - self._direct_at.get(search.record.id, -inf) < _PROBATION_S
        if is_back and search.record.id in self._table:
            patience_s = _LONG_LINK_S
        await self._runtime.first(attempts, patience_s + round_trip_s + self._detector.slack_s)

    def _ask_relay(self, search: _Search, relay_id: str, address: str) -> None:
        is_new = relay_id not in (self._table.id, search.record.id, *search.relays)
        if is_new and len(search.relays) < 2 * MAX_RELAYS:
            search.relays.add(relay_id)
            search.asking.append(self._runtime.spawn(self._link_and_ask(search, relay_id, address)))

    async def _link_and_ask(self, search: _Search, relay_id: str, address: str) -> None:
        with self._circuits.holds.holding(relay_id):
            await self._dials.link_to(relay_id, address)
            asked = None
            for _ in range(2):  # A dial that has crossed ours may replace the link meanwhile.
                relay = self._table.get(relay_id)
                if relay is not None and relay is not asked and can_relay(relay):
                    await self._ask(search, asked := relay, search.record.address)

    async def _ask_helper(self, search: _Search, helper: Neighbor, is_reserve: bool) -> None:
        if is_reserve:
            await self._runtime.sleep(_STAGGER_S)
        has_hung_up = await self._ask(search, helper, None)
        if has_hung_up and len(self._searches) > 1:
            # The network may have split. If so, the helper is about to find a relay of its own.
            await self._runtime.sleep(_STAGGER_S)
            await self._ask(search, helper, None)

    async def _ask(self, search: _Search, helper: Neighbor, address: str | None) -> bool:
        """Knock through a neighbour. Returns whether it has hung up."""
        if search.answers or not self._table.holds(helper):
            return False
        circuit, outcome = self._circuits.knock(helper, search.record.id, address)
        search.circuits.append(circuit)
        await self._runtime.first([outcome], self._patience_s(search, helper, address))
        if not outcome.done():
            return False
        if isinstance(result := outcome.result(), Answer):
            search.answers.append(result)
            self._share(helper)
            return False
        for relay in result:
            self._ask_relay(search, relay.id, relay.address)
        return True

    def _share(self, relay: Neighbor) -> None:
        """Ask a peer that has reached one member for the others that are sought too."""
        for search in self._searches.values():
            if not (search.answers or search.needless.done()):
                self._ask_relay(search, relay.id, relay.record.address)

    def _patience_s(self, search: _Search, helper: Neighbor, address: str | None) -> float:
        patience_s = _PATIENCE_S + 3 * min(_MAX_ROUND_TRIP_S, helper.heartbeat.round_trip_s)
        peer = self._table.get(search.record.id)
        if address is not None and (peer is None or peer.via is not helper):
            patience_s += CIRCUIT_DIAL_S / 2
        return patience_s + self._detector.slack_s

    def _relays_in_use(self) -> list[PeerRecord]:
        """Those of this peer's indirect links, and of the ones that it is about to open."""
        relays = [neighbor.via for neighbor in self._indirect if neighbor.via]
        relays += [each.answers[0].circuit.via for each in self._searches.values() if each.answers]
        return [relay.record for relay in dict.fromkeys(relays)][:MAX_RELAYS]

    def _known_relays(self) -> list[tuple[str, str]]:
        """Their ids and addresses, the likeliest first."""
        since = self._runtime.now() - _RELAY_MEMORY_S
        known = {relay.id: relay.address for relay in self._relays_in_use()}
        known |= {each: address for each, (address, at) in self._relays.items() if at > since}
        known |= {each: address for address, each in self._entries.items()}
        return list(known.items())[:MAX_RELAYS]

    def _health_changed(self, neighbor: Neighbor) -> None:
        is_suspect = neighbor.health == SUSPECT
        if neighbor.health == RESPONSIVE:
            self._call_off(neighbor.id)
        elif is_suspect and RELAY in neighbor.features and neighbor in self._table.ring:
            self.seek(neighbor.record)

    def _call_off(self, peer_id: str) -> None:
        if (search := self._searches.get(peer_id)) is not None and not search.needless.done():
            search.needless.set_result(None)

    def _linked(self, neighbor: Neighbor) -> None:
        self._call_off(neighbor.id)
        if neighbor.via is not None:
            log.info("%s reaches %s through %s", self._table.id, neighbor.id, neighbor.via.id)
            self._indirect[neighbor] = self._runtime.spawn(self._redial(neighbor))
            self._share(neighbor.via)

    def _unlinked(self, neighbor: Neighbor, why: CloseReason) -> None:
        if why in ("left", "released"):
            self._call_off(neighbor.id)
        if neighbor.via is None:
            return
        self._indirect.pop(neighbor).cancel()
        now = self._runtime.now()
        if (successor := self._table.get(neighbor.id)) is not None and successor.via is None:
            recent = {each: at for each, at in self._direct_at.items() if now - at < _PROBATION_S}
            self._direct_at = {**recent, neighbor.id: now}
        elif why in ("broke", "evicted"):
            self._relays[neighbor.via.id] = neighbor.via.record.address, now

    async def _redial(self, neighbor: Neighbor) -> None:
        backoff = Backoff(first_s=1.0, max_s=15.0)
        while True:
            await self._runtime.back_off(backoff)
            timeout_s = 2 * self._detector.dial_timeout_s  # the direct way may just be very long
            await asyncio.wait([self._dials.ensure(neighbor.record.address, timeout_s)])
