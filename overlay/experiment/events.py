"""Carries out the steps of a run's plan."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial

from overlay.core.conditions import NetworkConditions
from overlay.core.units import format_duration
from overlay.experiment.joins import Joins
from overlay.experiment.observer import Observer
from overlay.experiment.plan import Step
from overlay.experiment.recording import Recording
from overlay.experiment.roster import Roster
from overlay.experiment.scenario import Scenario
from overlay.experiment.testbeds import Testbed

_MERGE_S = 45.0
"""How long after a partition its sides may take to find each other and compare their keys."""
_REPAIR_S = 5.0
"""From when two sides have the right links again, until they have compared their keys."""
_STARTS = ("add", "churn add", "restart")
_ENDS = ("kill", "churn kill", "leave")


class EventDriver:
    """Changes to the swarm are made one at a time, in order. None waits for a join."""

    def __init__(
        self,
        testbed: Testbed,
        roster: Roster,
        observer: Observer,
        recording: Recording,
        now: Callable[[], float],
        scenario: Scenario,
    ) -> None:
        self._testbed = testbed
        self._roster = roster
        self._observer = observer
        self._recording = recording
        self._now = now
        self._joins = Joins(testbed, roster, observer, scenario)
        self._changes: asyncio.Queue[Callable[[asyncio.TaskGroup], Awaitable[None]] | None]
        self._changes = asyncio.Queue()
        self._leaving: dict[str, asyncio.Task[None]] = {}
        self._cut_at_s = 0.0
        self._casting = scenario.casting()

    def begin(self, step: Step) -> None:
        """Note a step that is due in the roster, and queue its change to the swarm."""
        ids, roster = list(map(self._roster.id_of, step.peers)), self._roster
        joins = {}
        if step.action in _STARTS:
            joins = {i: roster.note_started(i) for i in step.peers}
        elif step.action in _ENDS:
            roster.note_ended(ids)
        elif step.action == "freeze":
            roster.note_frozen(ids)
        elif step.action == "thaw":
            roster.note_thawed(ids)
        self._changes.put_nowait(partial(self._carry_out, step, ids, joins))

    def finish(self) -> None:
        """Tell `run` that no more steps will begin."""
        self._changes.put_nowait(None)

    async def run(self) -> None:
        """Make the queued changes.

        Returns after `finish`, when the joins, exits and merges under way have ended too.
        """
        async with asyncio.TaskGroup() as group:
            while change := await self._changes.get():
                async with self._joins.turn:
                    await change(group)
            self._joins.hurry()

    async def mend(self) -> None:
        """After the run: end a partition and thaw every peer, so that all keys can be read."""
        await self._testbed.thaw(frozen := sorted(self._roster.frozen))
        self._roster.note_thawed(frozen)
        if self._roster.cut_off:
            await self._testbed.heal()
            self._roster.divide([])
            await self._await_merge(self._cut_at_s)

    async def _limit_bandwidth(self, newcomers: list[int]) -> None:
        for index in newcomers:
            if (rate := self._casting.role_of(index).peer_bandwidth_bps) is not None:
                await self._testbed.shape([index], {"peer_bandwidth_bps": rate}, None)

    async def _await_merge(self, cut_at_s: float) -> None:
        await self._testbed.settle(_MERGE_S - _REPAIR_S)
        await asyncio.sleep(_REPAIR_S)
        self._recording.partitions.append((cut_at_s, self._now()))

    async def _carry_out(
        self, step: Step, ids: list[str], joins: dict[int, asyncio.Event], group: asyncio.TaskGroup
    ) -> None:
        testbed, roster, event = self._testbed, self._roster, step.event
        if step.action == "restart":
            await asyncio.gather(*(self._leaving.pop(i) for i in ids if i in self._leaving))
        began_s = self._now()
        match step.action:
            case "add" | "churn add" | "restart":
                self._observer.note_starts(ids)
                await self._limit_bandwidth(step.peers if step.action != "restart" else [])
                await self._joins.start(joins, group)
            case "kill" | "churn kill":
                await testbed.kill(ids)
            case "leave":
                leaving = group.create_task(await testbed.leave(ids))
                self._leaving.update(dict.fromkeys(ids, leaving))
            case "freeze":
                await testbed.freeze(ids)
            case "thaw":
                await testbed.thaw(ids)
            case "partition":
                self._cut_at_s = began_s
                await testbed.partition(ids)
                roster.divide(ids)
            case "heal" if roster.cut_off:
                await testbed.heal()
                roster.divide([])
                group.create_task(self._await_merge(self._cut_at_s))
            case "heal":
                await testbed.heal()
            case "cut":
                await testbed.cut(step.links)
                ids = [roster.id_of(end) for link in step.links for end in link]
            case "shape":
                chosen = step.peers if event.amount else None
                await testbed.shape(chosen, event.changes, event.round_trips_ms)
        if step.action in _ENDS:  # before a restart, which would take an old ending for its own
            await self._observer.note_endings()
        if ids or step.action not in ("churn kill", "churn add"):
            action = "churn" if step.action == "churn end" else step.action
            self._recording.note(began_s, action, _described(step), ids)


def _described(step: Step) -> str:
    event, count = step.event, len(step.peers)
    peers = f"{count:,} {'hub' if event.hubs else 'peer'}{'s' * (count != 1)}"
    match step.action:
        case "churn" if event.trace:
            return "churn, from a trace"
        case "churn" if event.law:
            mean, law = format_duration(event.lifetime_s), event.law.name.capitalize()
            return f"churn, with {law} sessions of shape {event.law.shape:g} and a mean of {mean}"
        case "churn":
            return f"churn, with a mean lifetime of {format_duration(event.lifetime_s)}"
        case "churn end":
            return "churn ends"
        case "heal":
            return "heal"
        case "cut":
            return f"cut {len(step.links):,} link{'s' * (len(step.links) != 1)}"
        case "partition":
            return f"cut off {peers}"
        case "shape":
            shaped = NetworkConditions(round_trips_ms=event.round_trips_ms or {})
            words = ", ".join(shaped.changed(event.changes).describe()) or "lift conditions"
            return f"{words} for {peers}" if event.amount else words
    return f"{step.action.removeprefix('churn ')} {peers}"
