"""Starts the peers that arrive during a run, and follows each until it has joined."""

import asyncio
from collections.abc import Mapping
from itertools import count
from math import inf
from random import Random
from typing import NamedTuple

from overlay.experiment.observer import Observer
from overlay.experiment.roster import Roster
from overlay.experiment.scenario import Scenario
from overlay.experiment.testbeds import Testbed

_CONTACTS = 3
_POLL_S = 0.05
_POLLS_PER_CHECK = 20
_LAST_JOINS_S = 150.0
"""How long the end of a run waits for them. A peer gives up its own join sooner."""


class _Founder(NamedTuple):
    id: str
    join: asyncio.Event


class Joins:
    def __init__(
        self, testbed: Testbed, roster: Roster, observer: Observer, scenario: Scenario
    ) -> None:
        self.turn = asyncio.Lock()
        """Held by whoever changes the swarm."""
        self._testbed = testbed
        self._roster = roster
        self._observer = observer
        self._seed, self._nodes = scenario.seed, scenario.nodes
        self._founder: _Founder | None = None
        self._deadline = inf

    async def start(self, joins: Mapping[int, asyncio.Event], group: asyncio.TaskGroup) -> None:
        """Start the peers with these indices. Each event is that of `Roster.note_started`."""
        contacts = {index: self._contacts(index, join) for index, join in joins.items()}
        for is_founder in (True, False):
            if batch := {i: ids for i, ids in contacts.items() if (not ids) == is_founder}:
                await self._testbed.start(batch)
        for index, join in joins.items():
            group.create_task(self._follow(index, join, contacts[index], group))

    def hurry(self) -> None:
        """Set a deadline for the joins under way, since the run has ended."""
        self._deadline = self._testbed.time() + _LAST_JOINS_S

    def _contacts(self, index: int, join: asyncio.Event) -> list[str]:
        """The peers that a newcomer joins through.

        With nobody left to join through, one newcomer founds the network for the others.
        """
        roster = self._roster
        if self._nodes:
            neighbors = [roster.id_of(other) for other in self._nodes[index].neighbors]
            return [each for each in neighbors if roster.is_present(each)]
        if running := roster.listening or sorted(filter(roster.has_joined, roster.frozen)):
            rng = Random(f"{self._seed} contacts {index}")
            return rng.sample(running, min(_CONTACTS, len(running)))
        if self._founder is None or self._founder.join.is_set():
            self._founder = _Founder(roster.id_of(index), join)
            return []
        return [self._founder.id]

    async def _follow(
        self, index: int, join: asyncio.Event, contacts: list[str], group: asyncio.TaskGroup
    ) -> None:
        roster, peer_id = self._roster, self._roster.id_of(index)
        for polls in count(1):
            if not join.is_set() and self._deadline < inf and self._is_held_back(peer_id, contacts):
                roster.stop_awaiting(peer_id)
            if join.is_set():
                return
            if peer_id not in roster.frozen:
                seen = await self._testbed.observe([peer_id])
                if seen and not join.is_set():
                    roster.note_joined(seen[peer_id].record)
                    self._observer.note_joined(peer_id)
            if polls % _POLLS_PER_CHECK == 0 and not join.is_set():
                await self._observer.note_endings()
                if await self._start_again_if_stranded(index, join, contacts, group):
                    return
                if self._testbed.time() > self._deadline and not join.is_set():
                    self._observer.note_ending(peer_id, "it has not finished joining")
            await asyncio.sleep(_POLL_S)

    def _is_held_back(self, peer_id: str, contacts: list[str]) -> bool:
        """Whether a freeze or a partition may be what keeps it from joining."""
        roster = self._roster
        has_nobody = not (roster.running or roster.frozen.isdisjoint(contacts))
        return peer_id in roster.frozen or bool(roster.cut_off) or has_nobody

    async def _start_again_if_stranded(
        self, index: int, join: asyncio.Event, contacts: list[str], group: asyncio.TaskGroup
    ) -> bool:
        """Restart a newcomer whose contacts are all gone or frozen, and say whether it did.

        A failure to join would not be its own.
        """
        roster, peer_id = self._roster, self._roster.id_of(index)

        def is_stranded() -> bool:
            if join.is_set() or not contacts or self._is_held_back(peer_id, contacts):
                return False
            return not any(roster.is_present(i) and i not in roster.frozen for i in contacts)

        if not is_stranded():
            return False
        async with self.turn:
            if not is_stranded():
                return False
            await self._testbed.kill([peer_id])
            await self.start({index: join}, group)
            return True
