"""Watches the peers of a run: counts them and their links, and notes those that end unasked."""

import asyncio
from collections.abc import Callable, Collection, Iterable, Sequence
from math import inf
from statistics import fmean
from typing import NamedTuple

from overlay.experiment.recording import ABANDONED, OK, Call, Census, Recording
from overlay.experiment.roster import Roster
from overlay.experiment.testbeds import Observation, Testbed
from overlay.swarm.state import STOPPED_BY_APP

_ANSWER_S = 20.0
"""Longer than a peer takes to leave."""
_POLL_S = 0.5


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
        self._links: dict[str, int] = {}
        self._seen_at_s: dict[str, float] = {}
        self._absences: dict[str, list[_Absence]] = {}
        self._doubts: list[_Doubt] = []

    def links_of(self, index: int) -> int:
        """How many links the peer had at the last census."""
        return self._links.get(self._roster.id_of(index), 0)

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
        seen = await self._observe(asked)
        self._links = {peer_id: each.links for peer_id, each in seen.items()}
        for peer_id in filter(roster.has_joined, seen):
            roster.records[peer_id], self._seen_at_s[peer_id] = seen[peer_id].record, asked_at_s
        links = self._links.values()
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
