"""Racing conditional writes, and watches of their keys, recorded for the checkers."""

import asyncio
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any

from overlay.core.coordination_history import ConditionalCall, CoordinationHistory, Watch
from overlay.core.errors import Conflict, OverlayError
from overlay.core.history import History, Operation
from overlay.core.limits import DEFAULT_TIMEOUT_S
from overlay.core.records import VersionedValue
from overlay.sim.network import SimPeer
from overlay.sim.simulation import Simulation

_STEP_S = 1.0
_RACERS = 3
_WATCHERS = 2
_KEYS = b"counter", b"lock", b"lease"
"""The first is only ever replaced, the second is also deleted, and the third also expires."""
_LEASE_S = 4.0
_CATCH_UP_S = 15.0


class Races:
    """Starts a race each second, however slow the last is, and keeps watchers on every key.

    The racers all name the state that one of them has just read. Plain reads and writes go into
    `history`, so that a lost winner and a stale first state of a watch are found too.
    """

    def __init__(self, simulation: Simulation) -> None:
        self.history = History()
        self.coordination = CoordinationHistory()
        self._simulation = simulation
        self._rng = simulation.rng
        self._races: dict[asyncio.Task[None], None] = {}
        self._watches: dict[asyncio.Task[None], bytes] = {}
        self._timer = simulation.loop.call_later(0, self._step)

    def stop(self) -> None:
        """Start no more races, and wait for those that are under way."""
        self._timer.cancel()
        self._simulation.run_until(lambda: not self._races, 3 * DEFAULT_TIMEOUT_S)

    def read_everything(self) -> int:
        """Give the watches time, and read each key once more. Returns how many got no answer."""
        simulation, last_states = self._simulation, self.coordination.last_states
        simulation.run_for(_CATCH_UP_S)
        for key in _KEYS:
            with suppress(OverlayError):
                last_states[key] = simulation.run(
                    self._read(self._rng.choice(simulation.live), key)
                )
        simulation.run_for(1.0)
        return len(_KEYS) - len(last_states)

    def _step(self) -> None:
        rng = self._rng
        self._timer = self._simulation.loop.call_later(rng.uniform(0, 2 * _STEP_S), self._step)
        if not (live := self._simulation.live):
            return
        for key in _KEYS:
            if list(self._watches.values()).count(key) < _WATCHERS:
                self._start(self._watch(rng.choice(live), key), self._watches, key)
        racers = [rng.choice(live) for _ in range(_RACERS)]
        self._start(self._race(racers, rng.choice(_KEYS)), self._races, None)

    def _start(
        self, work: Coroutine[Any, Any, None], tasks: dict["asyncio.Task[None]", Any], note: object
    ) -> None:
        def ended(task: "asyncio.Task[None]") -> None:
            del tasks[task]
            with suppress(OverlayError, asyncio.CancelledError):
                task.result()

        task = self._simulation.loop.create_task(work)
        tasks[task] = note
        task.add_done_callback(ended)

    async def _race(self, racers: list[SimPeer], key: bytes) -> None:
        state = await self._read(racers[0], key)
        await asyncio.gather(*(self._write(peer, key, state) for peer in racers))

    async def _read(self, peer: SimPeer, key: bytes) -> VersionedValue | None:
        began_s = self._simulation.now
        self._note_read(key, state := await peer.peer.get_entry(key), began_s)
        return state

    def _note_read(self, key: bytes, state: VersionedValue | None, began_s: float) -> None:
        value = None if state is None else state.value
        self.history.reads.append(Operation(key, value, began_s, self._simulation.now))
        self.coordination.note_read(key, state)

    async def _write(self, peer: SimPeer, key: bytes, state: VersionedValue | None) -> None:
        simulation, calls = self._simulation, self.coordination.calls
        deletes = state is not None and key != b"counter" and self._rng.random() < 0.4
        value, ttl_s = b"%d" % len(calls), _LEASE_S if key == b"lease" else None
        expected = None if state is None else state.version
        calls.append(
            call := ConditionalCall(
                key, None if deletes else value, expected, simulation.now, ttl_s
            )
        )
        self.history.writes.append(write := Operation(key, call.value, call.began_s, ttl_s=ttl_s))
        try:
            if deletes:
                await peer.peer.delete(key, if_version=expected)
            else:
                call.version = (
                    await peer.peer.compare_and_set(key, value, expected, ttl_s)
                ).version
        except Conflict:
            call.outcome, call.ended_s = "conflict", simulation.now
            self.history.writes = [each for each in self.history.writes if each is not write]
        except OverlayError:
            pass
        else:
            call.outcome = "won"
            call.ended_s = write.ended_s = simulation.now

    async def _watch(self, peer: SimPeer, key: bytes) -> None:
        began_s, watch = self._simulation.now, Watch(key)
        async with peer.peer.watch(key) as changes:
            self.coordination.watches.append(watch)
            try:
                async for state in changes:
                    if not watch.states:
                        self._note_read(key, state, began_s)
                    watch.states.append(state)
            except OverlayError:
                watch.is_running = peer.node.joined
