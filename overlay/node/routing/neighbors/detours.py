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
from functools import partial
from heapq import nsmallest
from math import inf
from typing import Any

from overlay.core.bounds import Backoff, BoundedDict
from overlay.core.messages import MAX_RELAYS, RELAY, Suggest
from overlay.core.records import PeerRecord
from overlay.core.ring import position_of_id, separation
from overlay.node.routing.neighbors.circuit import Circuit
from overlay.node.routing.neighbors.circuits import Answer, Circuits, Outcome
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
    answered: "asyncio.Future[None]"
    task: "asyncio.Task[None]" = field(init=False)
    awaited: dict["asyncio.Future[Any]", float] = field(default_factory=dict)
    """What may yet bring an answer, and until when the search waits for each."""
    asking: list["asyncio.Task[None]"] = field(default_factory=list)
    relays: set[str] = field(default_factory=set)
    """Those that have been asked to dial."""
    circuits: list[Circuit] = field(default_factory=list)
    answers: list[Answer] = field(default_factory=list)

    @property
    def is_open(self) -> bool:
        return not (self.answered.done() or self.needless.done())


def _round_trip_s(helper: Neighbor) -> float:
    return min(_MAX_ROUND_TRIP_S, helper.heartbeat.round_trip_s)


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
        self._relay = Relay(runtime, dials, table, links, circuits, self._relays_in_use)
        detector.is_sought = self._searches.__contains__
        links.on(Suggest, lambda _, frame: self._share(frame.relay))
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
            future = asyncio.get_running_loop().create_future
            self._searches[record.id] = search = _Search(record, dial, future(), future())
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
        runtime, ends = self._runtime, [search.needless, search.answered]
        for relay_id, address in self._known_relays():
            self._ask_relay(search, relay_id, address)
        for rank, helper in enumerate(self._helpers(search)):
            if rank == _FIRST_HELPERS and search.record.id in self._table:
                await runtime.first(ends, _STAGGER_S)
            self._knock(search, helper, None)
        while search.is_open and search.awaited:
            awaited, until = search.awaited.popitem()
            await runtime.first([*ends, awaited], until - runtime.now())

    def _helpers(self, search: _Search) -> list[Neighbor]:
        """The neighbours nearest to the member, the responsive ones first."""
        peer_id, position = search.record.id, position_of_id(search.record.id)
        able = (n for n in self._table.neighbors if can_relay(n) and n.id != peer_id)
        helpers = nsmallest(_HELPERS, able, key=lambda n: separation(n.position, position))
        return sorted((n for n in helpers if n.id not in search.relays), key=lambda n: n.health)

    async def _await_direct(self, search: _Search, patience_s: float) -> None:
        attempts = [search.needless] if search.dial is None else [search.needless, search.dial]
        round_trip_s = _round_trip_s(search.answers[0].circuit.via)
        is_back = self._runtime.now() - self._direct_at.get(search.record.id, -inf) < _PROBATION_S
        if is_back and search.record.id in self._table:
            patience_s = _LONG_LINK_S
        await self._runtime.first(attempts, patience_s + round_trip_s + self._detector.slack_s)

    def _ask_relay(self, search: _Search, relay_id: str, address: str) -> None:
        is_new = relay_id not in (self._table.id, search.record.id, *search.relays)
        if is_new and len(search.relays) < 2 * MAX_RELAYS:
            search.relays.add(relay_id)
            asking = self._runtime.spawn(self._link_and_ask(search, relay_id, address))
            search.asking.append(asking)
            search.awaited[asking] = inf

    async def _link_and_ask(self, search: _Search, relay_id: str, address: str) -> None:
        with self._circuits.holds.holding(relay_id):
            await self._dials.link_to(relay_id, address)
            asked = None
            for _ in range(2):  # A dial that has crossed ours may replace the link meanwhile.
                relay = self._table.get(relay_id)
                if relay is None or relay is asked or not can_relay(relay):
                    return
                if knock := self._knock(search, asked := relay, search.record.address):
                    await self._runtime.first([knock], search.awaited[knock] - self._runtime.now())

    def _knock(
        self, search: _Search, helper: Neighbor, address: str | None
    ) -> "asyncio.Future[Outcome] | None":
        """Knock through a neighbour, unless that is needless or the link has gone."""
        if not (search.is_open and self._table.holds(helper)):
            return None
        circuit, knock = self._circuits.knock(helper, search.record.id, address)
        search.circuits.append(circuit)
        search.awaited[knock] = self._runtime.now() + self._patience_s(search, helper, address)
        knock.add_done_callback(partial(self._knock_ended, search, helper))
        return knock

    def _knock_ended(
        self, search: _Search, helper: Neighbor, knock: "asyncio.Future[Outcome]"
    ) -> None:
        search.awaited.pop(knock, None)
        if search.task.done():
            return
        if isinstance(outcome := knock.result(), Answer):
            if not search.answers:
                search.answered.set_result(None)
            search.answers.append(outcome)
            self._relay_found(helper)
        elif search.is_open:
            for relay in outcome:
                self._ask_relay(search, relay.id, relay.address)
            if len(self._searches) > 1:
                # The network may have split. If so, the helper is about to suggest a relay.
                wait_s = _STAGGER_S + _round_trip_s(helper)
                search.awaited[search.answered] = self._runtime.now() + wait_s

    def _relay_found(self, relay: Neighbor) -> None:
        self._share(relay.record)
        self._relay.suggest(relay.record)

    def _share(self, relay: PeerRecord) -> None:
        """Ask a peer that has reached one member for the others that are sought too."""
        for search in self._searches.values():
            if search.is_open:
                self._ask_relay(search, relay.id, relay.address)

    def _patience_s(self, search: _Search, helper: Neighbor, address: str | None) -> float:
        patience_s = _PATIENCE_S + 3 * _round_trip_s(helper)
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
            self._relay_found(neighbor.via)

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
