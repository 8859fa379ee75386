"""Carries out a scenario's events."""

import asyncio
from collections.abc import Callable
from random import Random

from overlay.core.conditions import NetworkConditions
from overlay.core.errors import InvalidInput
from overlay.core.units import format_duration
from overlay.experiment.recording import Happening, Recording
from overlay.experiment.roster import Roster
from overlay.experiment.scenario import TRANSITIONS, Event, Scenario
from overlay.experiment.testbeds import Testbed
from overlay.sim.campaign import MERGE_S

_REPAIR_S = 5.0
"""From when two sides have the right links again, until they have compared their keys."""


class EventDriver:
    def __init__(
        self,
        scenario: Scenario,
        testbed: Testbed,
        roster: Roster,
        recording: Recording,
        now: Callable[[], float],
    ) -> None:
        self._scenario = scenario
        self._testbed = testbed
        self._roster = roster
        self._recording = recording
        self._now = now
        self._rng = Random(f"{scenario.seed} events")
        self._cut_at_s = 0.0

    async def run(self) -> None:
        """Events happen in order. One that is slow on real peers delays those after it."""
        async with asyncio.TaskGroup() as group:
            for event in self._scenario.events:
                await asyncio.sleep(max(0.0, event.at_s - self._now()))
                if event.action == "churn":
                    lifetime = format_duration(event.lifetime_s)
                    self._note(
                        self._now(), "churn", f"churn, with a mean lifetime of {lifetime}", []
                    )
                    group.create_task(self._churn(event))
                    continue
                was_partitioned = bool(self._roster.cut_off)
                await self._carry_out(event)
                if was_partitioned and not self._roster.cut_off:
                    group.create_task(self._await_merge(self._cut_at_s))

    async def mend(self) -> None:
        """After the run: end a partition and thaw every peer, so that all keys can be read."""
        await self._testbed.thaw(frozen := self._roster.having("frozen"))
        self._roster.mark(frozen, "running")
        if self._roster.cut_off:
            await self._testbed.heal()
            self._roster.divide([])
            await self._await_merge(self._cut_at_s)

    async def _await_merge(self, cut_at_s: float) -> None:
        await self._testbed.settle(MERGE_S - _REPAIR_S)
        await asyncio.sleep(_REPAIR_S)
        self._recording.partitions.append((cut_at_s, self._now()))

    async def _carry_out(self, event: Event) -> None:
        testbed, roster, action = self._testbed, self._roster, event.action
        ids = [] if action in ("add", "heal") else await self._choose(event)
        began_s, text = self._now(), action + " {}"
        match action:
            case "add":
                assert event.amount is not None
                roster.mark(
                    ids := await testbed.add(event.amount.of(len(roster.running))), "running"
                )
            case "kill" | "leave":
                roster.mark(ids, "killed")
                await testbed.kill(ids, graceful=action == "leave")
            case "restart" | "thaw":
                await (testbed.restart(ids) if action == "restart" else testbed.thaw(ids))
                roster.mark(ids, "running")
            case "freeze":
                roster.mark(ids, "frozen")
                await testbed.freeze(ids)
            case "partition":
                self._cut_at_s = began_s
                await testbed.partition(ids)
                roster.divide(ids)
                text = "cut off {}"
            case "heal":
                await testbed.heal()
                roster.divide([])
                text = "heal"
            case "shape":
                await testbed.shape(
                    ids if event.amount else None, event.changes, event.round_trips_ms
                )
                shaped = NetworkConditions(round_trips_ms=event.round_trips_ms or {})
                words = ", ".join(shaped.changed(event.changes).describe()) or "lift conditions"
                text = words + " for {}" if event.amount else words
        peers = f"{len(ids):,} {'hub' if event.hubs else 'peer'}{'s' * (len(ids) != 1)}"
        self._note(began_s, action, text.replace("{}", peers), ids)

    async def _choose(self, event: Event) -> list[str]:
        ids = self._roster.having(TRANSITIONS.get(event.action, ("running",))[0])
        try:
            count = event.count_among(len(ids))
        except InvalidInput as error:
            raise InvalidInput(f"the {event.action} at {event.at_s:g} s: {error}") from None
        if not event.hubs:
            return self._rng.sample(ids, count)
        links = {i: seen.links for i, seen in (await self._testbed.observe(ids)).items()}
        return sorted(ids, key=lambda peer_id: -links.get(peer_id, 0))[:count]

    async def _churn(self, event: Event) -> None:
        """Peers crash at random, and as many arrive on average."""
        rate, end_s = len(self._roster.running) / event.lifetime_s, event.at_s + event.duration_s
        arrivals: asyncio.Queue[bool] = asyncio.Queue()
        async with asyncio.TaskGroup() as group:
            group.create_task(self._admit(arrivals))
            due_s = self._now()
            while True:
                dying = len(self._roster.running) / event.lifetime_s
                if (due_s := due_s + self._rng.expovariate(rate + dying)) >= end_s:
                    break
                await asyncio.sleep(max(0.0, due_s - self._now()))
                if self._rng.random() * (rate + dying) < rate:
                    arrivals.put_nowait(True)
                elif len(self._roster.running) > 1:
                    self._roster.mark(ids := [self._rng.choice(self._roster.running)], "killed")
                    self._note(self._now(), "churn kill", "kill 1 peer", ids)
                    group.create_task(self._testbed.kill(ids, graceful=False))
            arrivals.put_nowait(False)
        await asyncio.sleep(max(0.0, end_s - self._now()))
        self._note(end_s, "churn", "churn ends", [])

    async def _admit(self, arrivals: asyncio.Queue[bool]) -> None:
        """Those that arrive while others are joining start together. False ends the queue."""
        while True:
            batch = [
                await arrivals.get(),
                *(arrivals.get_nowait() for _ in range(arrivals.qsize())),
            ]
            if count := sum(batch):
                began_s, ids = self._now(), await self._testbed.add(count)
                self._roster.mark(ids, "running")
                self._note(began_s, "churn add", f"add {len(ids)} at once", ids)
            if not batch[-1]:
                return

    def _note(self, time_s: float, action: str, text: str, ids: list[str]) -> None:
        self._recording.happenings.append(Happening(time_s, action, text, ids))
