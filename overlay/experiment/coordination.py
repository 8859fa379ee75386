"""A scenario's races, watches, announcements and subscriptions, and what they saw."""

import asyncio
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager, suppress
from random import Random
from typing import Any, NamedTuple

from overlay.core.coordination import MAX_DISCOVERED
from overlay.core.coordination_history import ConditionalCall, Watch
from overlay.core.errors import Conflict, OverlayError
from overlay.core.history import answered_read
from overlay.core.records import VersionedValue
from overlay.experiment.observer import Observer
from overlay.experiment.recording import INCOMPLETE, OK, Call, Delivery, Recording
from overlay.experiment.roster import Roster
from overlay.experiment.scenario import Scenario
from overlay.experiment.stopwatch import Stopwatch, current_stopwatch
from overlay.experiment.testbeds import Testbed

NAME = "workload"
_RACED_KEYS = 4
_CATCH_UP_S = 15.0
_POLL_S = 0.1

_Member = Callable[[int, str, asyncio.Event], Coroutine[Any, Any, None]]


class _Publish(NamedTuple):
    call: Call
    stopwatch: Stopwatch


class CoordinationDriver:
    def __init__(
        self,
        scenario: Scenario,
        testbed: Testbed,
        roster: Roster,
        recording: Recording,
        observer: Observer,
        now: Callable[[], float],
    ) -> None:
        self._seed = scenario.seed
        self._first_peers = scenario.peers
        self._observer = observer
        self._workload = scenario.workload
        self._timeout_s = scenario.workload.timeout_s
        self._peer = testbed.peer
        self._roster = roster
        self._recording = recording
        self._history = recording.coordination
        self._now = now
        self._announcers: set[str] = set()
        self._watches: list[tuple[str, Watch]] = []
        self._publishes: list[_Publish] = []

    @asynccontextmanager
    async def members(self) -> AsyncIterator[None]:
        """Keep watchers, announcers and subscribers on random peers during the block.

        One ends with its peer.
        """
        workload, roster = self._workload, self._roster
        tasks: dict[asyncio.Task[None], tuple[str, asyncio.Event]] = {}
        kinds: list[tuple[int, _Member]] = [
            (workload.watchers, self._watch),
            (workload.announcers, self._announce),
            (workload.subscribers, self._subscribe),
        ]
        try:
            for kind, (count, member) in enumerate(kinds):
                rng = Random(f"{self._seed} members {kind}")
                for number, index in enumerate(rng.sample(range(self._first_peers), count)):
                    peer_id, opened = roster.id_of(index), asyncio.Event()
                    tasks[asyncio.create_task(member(number, peer_id, opened))] = peer_id, opened
            while not all(opened.is_set() or task.done() for task, (_, opened) in tasks.items()):
                await asyncio.sleep(_POLL_S)
            if failed := [task for task in tasks if task.done()]:
                await self._observer.call_the_roll()
            for task in failed:
                peer_id, _ = tasks[task]
                if roster.is_running(peer_id):
                    task.result()
            yield
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    @staticmethod
    def draw_key(rng: Random) -> str:
        return _raced_key(rng.randrange(_RACED_KEYS)).decode()

    async def race(self, call: Call, racers: list[str]) -> None:
        """Have several peers try to replace the version that the first of them has read."""
        key = call.target.encode()
        state = await self._read(call.origin, key)
        racers = list(filter(self._roster.is_running, racers))
        errors = await asyncio.gather(*(self._write(racer, key, state) for racer in racers))
        failed = {
            racer: error
            for racer, error in zip(racers, errors, strict=True)
            if error is not None and self._roster.is_running(racer)
        }
        for error in failed.values():
            self._observer.right_if_all_gone(call, list(failed))
            raise error

    async def discover(self, call: Call, _: list[str]) -> None:
        found = await self._peer(call.origin).discover(NAME, timeout=self._timeout_s)
        due = self._announcers.intersection(self._roster.reachable_from(call.origin))
        missing = due - self._roster.ended - {each.peer for each in found}
        if missing and len(found) < MAX_DISCOVERED:
            call.outcome = INCOMPLETE
            self._observer.right_if_all_gone(call, missing)

    async def publish(self, call: Call, _: list[str]) -> None:
        payload = (b"%d" % len(self._publishes)).ljust(self._workload.value_bytes)
        self._publishes.append(_Publish(call, current_stopwatch() or Stopwatch(self._now)))
        await self._peer(call.origin).publish(NAME, payload, timeout=self._timeout_s)

    async def catch_up(self) -> None:
        """After the run: read each raced key once more, and give the members time to get there."""
        history, recording, readers = self._history, self._recording, self._roster.running[:1]
        for key in dict.fromkeys(call.key for call in history.calls):
            with suppress(OverlayError):
                for reader in readers:
                    history.last_states[key] = await self._read(reader, key)
            recording.unreadable_keys += key not in history.last_states
        recording.published = {
            n: each.stopwatch.sent_at
            for n, each in enumerate(self._publishes)
            if each.call.outcome == OK
        }
        deadline = self._now() + _CATCH_UP_S
        while True:
            await self._observer.note_endings()
            self._excuse_ended_members()
            if self._now() >= deadline or self._has_caught_up():
                return
            await asyncio.sleep(10 * _POLL_S)

    def _excuse_ended_members(self) -> None:
        """Excuse the members whose peers have ended.

        One that broke off otherwise has missed things.
        """
        for peer_id, watch in self._watches:
            watch.is_running = peer_id not in self._roster.ended
        for peer_id in self._roster.ended.intersection(self._recording.deliveries):
            del self._recording.deliveries[peer_id]

    def _has_caught_up(self) -> bool:
        recording = self._recording
        return all(
            recording.published.keys() <= {each.number for each in deliveries}
            for deliveries in recording.deliveries.values()
        ) and all(each.anomaly != "watch stayed behind" for each in self._history.watch_findings())

    async def _read(self, origin: str, key: bytes) -> VersionedValue | None:
        began_s = self._now()
        state = await self._peer(origin).get_entry(key, timeout=self._timeout_s)
        self._history.note_read(key, state)
        self._history.reads.append(answered_read(key, state, began_s, self._now()))
        return state

    async def _write(
        self, origin: str, key: bytes, state: VersionedValue | None
    ) -> OverlayError | None:
        calls, expected = self._history.calls, None if state is None else state.version
        value = b"%d" % len(calls)
        calls.append(call := ConditionalCall(key, value, expected, self._now()))
        try:
            peer = self._peer(origin)
            entry = await peer.compare_and_set(key, value, expected, timeout=self._timeout_s)
        except Conflict:
            call.outcome = "conflict"
        except OverlayError as error:
            return error
        else:
            call.outcome, call.version = "won", entry.version
        call.ended_s = self._now()
        return None

    async def _watch(self, number: int, peer_id: str, opened: asyncio.Event) -> None:
        watch = Watch(_raced_key(number % _RACED_KEYS))
        async with self._peer(peer_id).watch(watch.key, timeout=self._timeout_s) as changes:
            self._history.watches.append(watch)
            self._watches.append((peer_id, watch))
            opened.set()
            with suppress(OverlayError):
                async for state in changes:
                    watch.states.append(state)

    async def _announce(self, _: int, peer_id: str, opened: asyncio.Event) -> None:
        async with self._peer(peer_id).announce(NAME, b"", timeout=self._timeout_s):
            self._announcers.add(peer_id)
            opened.set()
            while peer_id not in self._roster.ended:
                await asyncio.sleep(_POLL_S * 5)

    async def _subscribe(self, _: int, peer_id: str, opened: asyncio.Event) -> None:
        async with self._peer(peer_id).subscribe(NAME, timeout=self._timeout_s) as messages:
            deliveries = self._recording.deliveries[peer_id] = []
            stopwatch = Stopwatch(self._now)
            opened.set()
            with suppress(OverlayError):
                async for message in messages:
                    deliveries.append(Delivery(int(message.payload), stopwatch.last_answer_at()))


def _raced_key(number: int) -> bytes:
    return b"raced-%d" % number
