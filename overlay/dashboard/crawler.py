"""Keeps a picture of a network up to date by asking its peers, a few at a time.

Every peer has a time at which it is due, and a step asks those that are most overdue. A quiet
network is swept slowly. A change makes the peers at the other ends of the changed links due at
once, so the requests go where something is happening.
"""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from math import inf
from operator import methodcaller

from msgspec.structs import asdict

from overlay.client import Status
from overlay.core.errors import OverlayError, Unreachable
from overlay.dashboard.client_pool import ClientPool
from overlay.dashboard.schemas import Condition
from overlay.dashboard.sources import Roster
from overlay.swarm.harness import MOST_PEERS
from overlay.swarm.state import Member
from overlay.swarm.survey import Access, LivePeer, live_member
from overlay.system.tasks import Tasks

STEP_S = 0.25
MOST_PER_S = 100
QUIET_PER_S = 40
_LEAST_PAUSE_S = 1.0
"""Between two requests to one peer."""
_TIMEOUT_S = 3.0
_AT_ONCE = 8


@dataclass(slots=True)
class Sighting:
    """One address, and the last that was heard from it."""

    api: str
    member: Member | None = None
    expected_id: str | None = None
    peer: LivePeer | None = None
    error: OverlayError | None = None
    asked_at: float = -inf
    due_at: float = -inf
    in_flight: bool = False
    fresh: bool = False
    """Asked since the crawler last woke."""

    @property
    def id(self) -> str | None:
        return self.peer.id if self.peer else self.expected_id

    @property
    def answers(self) -> bool:
        return self.peer is not None and self.condition == "running"

    @property
    def condition(self) -> Condition:
        if self.member and self.member.condition == "frozen":
            return "frozen"
        return "silent" if self.error else "running"


class Crawler:
    def __init__(self) -> None:
        self.roster = Roster(Access())
        self._sightings: dict[str, Sighting] = {}
        self._by_id: dict[str, Sighting] = {}
        self._clients = ClientPool(_AT_ONCE)
        self._tasks = Tasks()

    async def close(self) -> None:
        await self._tasks.finish(0)
        await self._clients.close()

    @property
    def sightings(self) -> list[Sighting]:
        return list(self._sightings.values())

    def find(self, peer_id: str) -> Sighting | None:
        return self._by_id.get(peer_id)

    def wake(self) -> None:
        """Make every peer due, since what was heard before a pause cannot be trusted."""
        for sighting in self._sightings.values():
            sighting.fresh, sighting.due_at = False, -inf

    def hurry(self, ids: Iterable[str]) -> None:
        for sighting in filter(None, map(self._by_id.get, ids)):
            sighting.due_at = min(sighting.due_at, sighting.asked_at + _LEAST_PAUSE_S)

    def follow(self, roster: Roster) -> None:
        """Take in the harness's news, and forget the peers that are gone."""
        if roster.tag != self.roster.tag:
            self._sightings.clear()
        self.roster = roster
        alive = {m.api: m for m in roster.members if m.condition in ("running", "frozen")}
        members = {member.id for member in roster.members}
        answering = [s.peer for s in self.sightings if s.peer and s.answers]
        missed = set[str]().union(*(peer.neighbors for peer in answering))
        missed.difference_update(peer.id for peer in answering)
        for sighting in self.sightings:
            if sighting.member or sighting.id in members:
                gone = sighting.api not in alive or alive[sighting.api].id != sighting.id
            else:
                gone = sighting.error is not None and sighting.id not in missed
            if gone:
                self._forget(sighting)
        for address in roster.entries:
            self._sightings.setdefault(address, Sighting(address))
        for address, member in alive.items():
            sighting = self._sightings.setdefault(address, Sighting(address, None, member.id))
            if sighting.peer and sighting.member and sighting.member.condition != member.condition:
                self.hurry([member.id, *sighting.peer.neighbors])
            sighting.member = member
        best_last = sorted(self.sightings, key=lambda sighting: sighting.answers)
        self._by_id = {sighting.id: sighting for sighting in best_last if sighting.id}

    def step(self) -> None:
        """Start the requests that are due. Call it every `STEP_S`."""
        now, sightings = time.monotonic(), self.sightings
        room = int(MOST_PER_S * STEP_S) - sum(sighting.in_flight for sighting in sightings)
        due = [
            s for s in sightings if s.due_at <= now and not s.in_flight and s.condition != "frozen"
        ]
        for sighting in sorted(due, key=lambda sighting: sighting.due_at)[:room]:
            sighting.in_flight = True
            self._tasks.spawn(self._ask(sighting))

    def _forget(self, sighting: Sighting) -> None:
        if sighting.peer:
            self.hurry(sighting.peer.neighbors)
        if sighting.api in self.roster.entries:  # it stays, and with it the reason why it fails
            sighting.peer = None
        else:
            del self._sightings[sighting.api]

    async def _ask(self, sighting: Sighting) -> None:
        access, began = self.roster.access, time.monotonic()
        pause_s = max(_LEAST_PAUSE_S, len(self._sightings) / QUIET_PER_S)
        sighting.asked_at, sighting.due_at = began, began + pause_s
        try:
            status = await self._clients.call(
                access, sighting.api, methodcaller("status", timeout=_TIMEOUT_S)
            )
            self._note(sighting, status)
            if self._strangers(status.neighbors):
                await self._discover(sighting)
        except OverlayError as error:
            if sighting.peer and sighting.error is None:
                self.hurry(sighting.peer.neighbors)
            sighting.error = error
        finally:
            sighting.in_flight, sighting.fresh = False, True

    def _note(self, sighting: Sighting, status: Status) -> None:
        member, nodes = sighting.member, self.roster.nodes
        if member and member.id != status.id:
            raise Unreachable(f"another peer has taken the address {sighting.api}")
        if sighting.api in self.roster.entries and self._answers_at_own_address(status, sighting):
            sighting.peer = sighting.error = None
            return
        before, now = set(sighting.peer.neighbors if sighting.peer else ()), set(status.neighbors)
        if sighting.peer:
            self.hurry(before ^ now)
        sighting.error = None
        if member:
            sighting.peer = live_member(status, member, nodes)
        else:
            sighting.peer = LivePeer(**asdict(status), api=sighting.api)
        self._by_id[status.id] = sighting
        # It has yet to drop a neighbour that is gone, or to finish its repairs.
        if not status.settled or self._lost(now):
            self.hurry([status.id])

    def _answers_at_own_address(self, status: Status, entry: Sighting) -> bool:
        """Whether the peer behind an entry also answers at its own address, which this notes.

        That is the better one to use, since an entry may be a name for many peers.
        """
        news = Sighting(status.address, expected_id=status.id, fresh=True)
        own = self._sightings.setdefault(status.address, news)
        return own is not entry and own.answers

    def _lost(self, ids: Iterable[str]) -> set[str]:
        return {id for id in ids if id not in self._by_id or self._by_id[id].condition != "running"}

    def _strangers(self, ids: Iterable[str]) -> set[str]:
        """Whose address to ask for. A peer that is silent may have come back at another."""
        unknown, members = self._lost(ids), self.roster.members
        if not unknown or any(member.condition == "starting" for member in members):
            return set()  # the ids of members that are starting are not known yet
        return unknown.difference(member.id for member in members)

    async def _discover(self, sighting: Sighting) -> None:
        records = await self._clients.call(
            self.roster.access, sighting.api, methodcaller("neighbors", timeout=_TIMEOUT_S)
        )
        strangers = self._strangers(record.id for record in records)
        for record in records:
            if record.id in strangers and len(self._sightings) < MOST_PEERS:
                news = Sighting(record.address, expected_id=record.id)
                if self._sightings.setdefault(record.address, news) is news:
                    self._by_id[record.id] = news
