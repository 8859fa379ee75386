"""Sends a scenario's calls on schedule, however slow the answers are, and records each."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from functools import cached_property, partial
from random import Random
from typing import Any, TypeVar

import numpy as np

from overlay.core.errors import NotRunning, OverlayError, Timeout
from overlay.core.register import Operation
from overlay.core.ring import position_of_key
from overlay.experiment.coordination import NAME, CoordinationDriver
from overlay.experiment.observer import Observer
from overlay.experiment.plan import Plan
from overlay.experiment.recording import ABANDONED, OK, WRONG_PEER, Call, Recording
from overlay.experiment.roster import Roster, better_claims
from overlay.experiment.scenario import Scenario
from overlay.experiment.stopwatch import Stopwatch
from overlay.experiment.testbeds import Testbed
from overlay.model.arrays import Floats

T = TypeVar("T")

_LAST_READS_AT_ONCE = 32
_RACERS = 3

_Draw = Callable[[int, Random], tuple[str, list[int]]]
"""From the origin: a call's target, and the other peers that it needs."""
_Make = Callable[[Call, list[str]], Coroutine[Any, Any, None]]
"""Makes the call, given all the peers that it needs, the origin first."""


class WorkloadDriver:
    def __init__(
        self,
        scenario: Scenario,
        plan: Plan,
        testbed: Testbed,
        roster: Roster,
        recording: Recording,
        observer: Observer,
        now: Callable[[], float],
    ) -> None:
        self._observer = observer
        self.coordination = CoordinationDriver(scenario, testbed, roster, recording, observer, now)
        self._scenario, self._topology = scenario, scenario.abilities
        self._timeout_s = scenario.workload.timeout_s
        self._patience_s = self._timeout_s + testbed.transit_s + 1
        self._plan = plan
        self._peer = testbed.peer
        self._roster = roster
        self._recording = recording
        self._now = now

    def schedules(
        self, group: asyncio.TaskGroup
    ) -> list[Iterator[tuple[float, Callable[[], None]]]]:
        """For each kind of call: when one is due, and what sends it in a task of `group`."""
        workload, coordination = self._scenario.workload, self.coordination
        lookup: tuple[_Draw, _Make] = (_draw_lookup, self._look_up_key)
        if workload.zipf is not None:
            lookup = (self._draw_key, self._look_up_key)
        if not self._topology.has_keys:
            lookup = (self._draw_peer, self._find_peer)
        kinds: list[tuple[str, float, _Draw, _Make]] = [
            ("lookup", workload.lookups_per_s, *lookup),
            ("put", workload.puts_per_s, self._draw_key, self._put),
            ("get", workload.gets_per_s, self._draw_key, self._get),
            ("race", workload.races_per_s, self._draw_race, coordination.race),
            ("discover", workload.discovers_per_s, _draw_name, coordination.discover),
            ("publish", workload.publishes_per_s, _draw_name, coordination.publish),
        ]
        return [self._schedule(group, *kind) for kind in kinds]

    async def read_every_key(self) -> None:
        """Read each written key once more, to show lost writes.

        These reads are not among the run's calls.
        """
        keys = list(dict.fromkeys(write.key for write in self._recording.history.writes))
        rng, running = Random(f"{self._scenario.seed} last reads"), self._roster.running

        async def read_on() -> None:
            while keys and running:
                key = keys.pop()
                try:
                    await self._read(rng.choice(running), key)
                except OverlayError:
                    self._recording.unreadable_keys += 1

        await asyncio.gather(*(read_on() for _ in range(_LAST_READS_AT_ONCE)))
        self._recording.unreadable_keys += len(keys)

    def _schedule(
        self, group: asyncio.TaskGroup, kind: str, rate: float, draw: _Draw, make: _Make
    ) -> Iterator[tuple[float, Callable[[], None]]]:
        # Two sources, so that the origins do not depend on what is drawn for the targets.
        origins, targets = (Random(f"{self._scenario.seed} {kind} {n}") for n in range(2))
        recording, running = self._recording, self._plan.running

        def send(due_s: float) -> None:
            origin = running[int(origins.random() * len(running))]
            target, others = draw(origin, targets)
            ids = list(map(self._roster.id_of, [origin, *others]))
            recording.most_lateness_s = max(recording.most_lateness_s, self._now() - due_s)
            recording.calls.append(call := Call(self._now(), kind, ids[0], target))
            group.create_task(self._record(call, ids, make))

        for number in range(self._scenario.calls_at(rate)):
            yield number / rate, partial(send, number / rate)

    async def _record(self, call: Call, ids: list[str], make: _Make) -> None:
        for peer_id in ids:
            await self._roster.await_join(peer_id)
        ends = ids[:1] if call.kind == "race" else ids
        if not all(map(self._roster.is_running, ends)):
            return
        call.outcome, stopwatch = OK, Stopwatch(self._now)
        try:
            # A simulated peer that is frozen in mid-call does not even time out.
            async with asyncio.timeout(2 * (self._patience_s + 1)):
                await make(call, ids)
        except OverlayError as error:
            call.outcome = error.code
        except TimeoutError:
            call.outcome = Timeout.code
        call.latency_s = stopwatch.elapsed_s()
        self._recording.most_lateness_s = max(self._recording.most_lateness_s, stopwatch.late_s)
        if call.outcome != OK:
            if all(map(self._roster.is_running, ends)):
                self._observer.abandoned_if_any_gone(call, ends)
            else:
                call.outcome = ABANDONED

    def _draw_peer(self, origin: int, rng: Random) -> tuple[str, list[int]]:
        other = self._plan.other_than(origin, Random(rng.random()))
        return self._roster.id_of(other), [other]

    def _draw_key(self, _: int, rng: Random) -> tuple[str, list[int]]:
        if self._scenario.workload.zipf is None:
            return f"workload-{rng.randrange(self._scenario.workload.keys)}", []
        return f"workload-{self._zipf.searchsorted(rng.random() * self._zipf[-1])}", []

    @cached_property
    def _zipf(self) -> Floats:
        """The summed weights of the keys, the most popular first."""
        workload = self._scenario.workload
        return np.cumsum(np.arange(1.0, workload.keys + 1) ** -(workload.zipf or 0.0))

    def _draw_race(self, _: int, rng: Random) -> tuple[str, list[int]]:
        return self.coordination.draw_key(rng), rng.choices(self._plan.running, k=_RACERS - 1)

    async def _look_up_key(self, call: Call, _: list[str]) -> None:
        key, before = call.target.encode(), self._roster.reachable_from(call.origin)
        route = await self._ask(self._peer(call.origin).lookup, key)
        self._observer.note_route(call, route)
        position, views = position_of_key(key), (before, self._roster.reachable_from(call.origin))
        better = partial(better_claims, self._topology, route.peer.id, position)
        if rivals := min((set(better(ids)) for ids in views[views[0] is views[1] :]), key=len):
            call.outcome = WRONG_PEER
            self._observer.right_if_all_gone(call, tuple(rivals))

    async def _find_peer(self, call: Call, _: list[str]) -> None:
        if call.target == call.origin and self._scenario.nodes:  # It is connected to nobody.
            call.outcome = ABANDONED
            return
        if (record := self._roster.records.get(call.target)) is None:
            raise NotRunning(f"{call.target} has not been seen")
        route = await self._ask(self._peer(call.origin).find_peer, record)
        self._observer.note_route(call, route)

    async def _put(self, call: Call, _: list[str]) -> None:
        writes, key = self._recording.history.writes, call.target.encode()
        serial = b"%d" % len(writes)
        writes.append(write := Operation(key, serial, self._now()))
        value = serial.ljust(self._scenario.workload.value_bytes)
        await self._ask(self._peer(call.origin).put, key, value)
        write.ended_s = self._now()

    async def _get(self, call: Call, _: list[str]) -> None:
        await self._read(call.origin, call.target.encode())

    async def _read(self, origin: str, key: bytes) -> None:
        self._recording.history.reads.append(read := Operation(key, None, self._now()))
        value = await self._ask(self._peer(origin).get, key)
        read.value, read.ended_s = value and value.rstrip(), self._now()

    async def _ask(self, call: Callable[..., Awaitable[T]], *arguments: object) -> T:
        """Make a peer's call, and give it up a second after its timeout: the peer may be frozen."""
        try:
            async with asyncio.timeout(self._patience_s):
                return await call(*arguments, timeout=self._timeout_s)
        except TimeoutError as error:
            raise Timeout(str(error)) from None


def _draw_lookup(_: int, rng: Random) -> tuple[str, list[int]]:
    return rng.randbytes(8).hex(), []


def _draw_name(_: int, __: Random) -> tuple[str, list[int]]:
    return NAME, []
