"""Watches the peers of a run: counts them and their links, and notes those that end unasked."""

import asyncio
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import lru_cache
from math import inf
from statistics import fmean
from sys import intern
from typing import NamedTuple

from overlay.core.records import Route
from overlay.experiment.recording import ABANDONED, OK, Call, Census, Recording
from overlay.experiment.roster import Roster
from overlay.experiment.testbeds import Observation, Testbed
from overlay.experiment.traffic import TrafficLedger
from overlay.swarm.check.reference_routes import stretch_of
from overlay.swarm.state import STOPPED_BY_APP

_ANSWER_S = 20.0
"""Longer than a peer takes to leave."""
_POLL_S = 0.5
_MOST_STRETCHES = 1000
"""Of the lookups between two censuses, so many are measured."""


@lru_cache(maxsize=1024)
def _shared(modes: tuple[str, ...]) -> tuple[str, ...]:
    """Most lookups have the same few, and one copy of each is enough."""
    return modes


class _Absence(NamedTuple):
    """Of a peer that ended unasked: from when it was last seen, until any restart."""

    since_s: float
    until_s: float = inf


class _Doubt(NamedTuple):
    """A failed call that a peer which ended unasked would explain. A run learns of one late."""

    call: Call
    ended_s: float
    peers: Collection[str]
    needs: Callable[[Iterable[bool]], bool]
    outcome: str


class Observer:
    def __init__(
        self, testbed: Testbed, roster: Roster, recording: Recording, now: Callable[[], float]
    ) -> None:
        self._testbed = testbed
        self._roster = roster
        self._recording = recording
        self._now = now
        self._seen: dict[str, Observation] = {}
        self._ledger = TrafficLedger(recording)
        self._unmeasured: list[Call] = []
        self._seen_at_s: dict[str, float] = {}
        self._absences: dict[str, list[_Absence]] = {}
        self._doubts: list[_Doubt] = []

    def links_of(self, index: int) -> int:
        """How many links the peer had at the last census."""
        seen = self._seen.get(self._roster.id_of(index))
        return seen.links if seen else 0

    def note_route(self, call: Call, route: Route) -> None:
        call.hops, call.answered_by = route.hops, intern(route.peer.id)
        call.path = tuple(map(intern, route.path))
        call.modes = _shared(tuple(hop.mode for hop in route.trace[1:]))
        call.messages = 2 * route.hops if route.messages is None else route.messages
        if route.hops and route.messages is None and len(self._unmeasured) < _MOST_STRETCHES:
            self._unmeasured.append(call)

    def measure_stretch(self) -> None:
        """Compare the latest lookups with the shortest paths over the links of the last census."""
        calls, self._unmeasured = self._unmeasured, []
        links = {peer_id: each.linked for peer_id, each in self._seen.items()} if calls else {}
        for call in calls:
            if stretch := stretch_of(links, call.path):
                call.stretch = stretch.ratio

    def note_starts(self, ids: Iterable[str]) -> None:
        for peer_id in ids:
            self._ledger.note_restart(peer_id)

    def abandoned_if_any_gone(self, call: Call, peers: Collection[str]) -> None:
        self._doubts.append(_Doubt(call, self._now(), peers, any, ABANDONED))

    def right_if_all_gone(self, call: Call, peers: Collection[str]) -> None:
        self._doubts.append(_Doubt(call, self._now(), peers, all, OK))

    def resolve_doubts(self) -> None:
        """Correct the outcomes of failed calls after the run, when all endings are known."""
        for call, ended_s, peers, needs, outcome in self._doubts:
            were_gone = (self._was_gone(peer_id, call.time_s, ended_s) for peer_id in peers)
            if call.outcome != OK and needs(were_gone):
                call.outcome = outcome

    def _was_gone(self, peer_id: str, began_s: float, ended_s: float) -> bool:
        """Whether the peer may have ended unasked by some moment of that time."""
        absences = self._absences.get(peer_id, ())
        return any(each.since_s <= ended_s and began_s <= each.until_s for each in absences)

    async def take_census(self, time_s: float) -> None:
        asked, asked_at_s, roster = self._roster.running, self._now(), self._roster
        self._seen = seen = await self._observe(asked)
        self._ledger.note(time_s, seen)
        self.measure_stretch()
        for peer_id in filter(roster.has_joined, seen):
            roster.records[peer_id], self._seen_at_s[peer_id] = seen[peer_id].record, asked_at_s
        links = [each.links for each in seen.values()]
        census = Census(
            time_s, len(seen), fmean(links) if links else None, max(links, default=None)
        )
        self._recording.censuses.append(census)
        if len(seen) < len(asked):
            await self.note_endings()

    async def _observe(self, ids: Sequence[str]) -> dict[str, Observation]:
        seen, recording = await self._testbed.observe(ids), self._recording
        since = (self._seen_at_s.get(i, 0.0) for i, each in seen.items() if each.partitions)
        recording.gave_up_s = min([recording.gave_up_s, *since])
        return seen

    def note_joined(self, peer_id: str) -> None:
        self._seen_at_s[peer_id] = now_s = self._now()
        if absences := self._absences.get(peer_id):
            absences[-1] = absences[-1]._replace(until_s=min(absences[-1].until_s, now_s))

    async def note_endings(self) -> None:
        for peer_id, cause in await self._testbed.endings():
            self.note_ending(peer_id, cause)

    def note_ending(self, peer_id: str, cause: str) -> None:
        """Record an ending that no event asked for."""
        self._absences.setdefault(peer_id, []).append(_Absence(self._seen_at_s.get(peer_id, -inf)))
        self._roster.note_ended([peer_id])
        if cause == STOPPED_BY_APP:
            self._recording.note(max(0.0, self._now()), "app stop", cause, [peer_id])
        else:
            self._recording.note(max(0.0, self._now()), "unasked death", cause, [peer_id])
            self._recording.deaths.setdefault(peer_id, cause)

    async def call_the_roll(self) -> None:
        """Wait until every running peer has answered or ended. One that does neither is dead."""
        silent, deadline_s = self._roster.running, self._now() + _ANSWER_S
        while True:
            seen = await self._observe(silent)
            await self.note_endings()
            silent = [i for i in silent if i not in seen and self._roster.is_running(i)]
            if not silent or self._now() >= deadline_s:
                break
            await asyncio.sleep(_POLL_S)
        for peer_id in silent:
            self.note_ending(peer_id, "it has stopped answering")
