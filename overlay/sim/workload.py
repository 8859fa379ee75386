"""Gets, puts, deletes, conditional writes and watches from random peers, recorded for checking."""

import asyncio
import logging
from collections.abc import Coroutine, Iterable
from contextlib import suppress
from math import inf
from typing import Any

from overlay.core.coordination_history import ConditionalCall, CoordinationHistory, Watch
from overlay.core.errors import Conflict, OverlayError
from overlay.core.history import History, answered_read, described
from overlay.core.limits import DEFAULT_TIMEOUT_S
from overlay.core.records import VersionedValue
from overlay.core.register import Operation
from overlay.sim.network import SimPeer
from overlay.sim.simulation import Simulation

_STEP_S = 0.25
_RACERS = 3
_LARGE_BYTES = 100_000
_LIFETIMES_S = (2.0, 5.0, 20.0)
_CATCH_UP_S = 40.0

log = logging.getLogger("overlay.sim")


class Workload:
    """Starts about four calls or races a second, however slow the answers are.

    A few keys change all the time by every kind of write, which shows stale reads, and each has a
    watcher. Others are seldom written, which shows lost writes. A peer that wakes reads every
    changing key at once, before it has heard anything.
    """

    _hot_keys: tuple[bytes, ...] = (b"kept", b"deleted 0", b"deleted 1", b"leased")
    """The first word says what becomes of the key's values."""
    _step_s = _STEP_S

    def __init__(self, simulation: Simulation) -> None:
        self.history = History()
        self.coordination = CoordinationHistory()
        self._simulation = simulation
        self._rng = simulation.rng
        self._keys = list(self._hot_keys)
        self._calls: dict[asyncio.Task[object], None] = {}
        self._watches: dict[bytes, asyncio.Task[object]] = {}
        self._timer = simulation.loop.call_later(0, self._step)
        simulation.woken.append(self._woken)

    def stop(self) -> None:
        """Start no more calls, and wait for those that are under way."""
        self._timer.cancel()
        self._simulation.woken.remove(self._woken)
        self._drain()

    def read_everything(self) -> int:
        """Read each key once more. Returns how many got no answer.

        A key is read again for a while if it gave none, or if its watch has not caught up.
        """
        simulation, record = self._simulation, self.coordination

        async def read(key: bytes) -> None:
            record.last_states[key] = await self._get_entry(self._rng.choice(simulation.live), key)

        def read_all(keys: Iterable[bytes]) -> None:
            for key in keys:
                record.last_states.pop(key, None)
                if simulation.live:
                    self._start(read(key))
            self._drain()

        read_all(self._keys)
        deadline = simulation.now + _CATCH_UP_S
        while simulation.now < deadline:
            behind = {each.key for each in record.watch_findings()}
            if not (again := [k for k in self._keys if k in behind or k not in record.last_states]):
                break
            simulation.run_for(1.0)
            read_all(again)
        return len(self._keys) - len(record.last_states)

    def _drain(self) -> None:
        self._simulation.run_until(lambda: not self._calls, 3 * DEFAULT_TIMEOUT_S, _STEP_S)

    def _woken(self, peer: SimPeer) -> None:
        for key in self._hot_keys:
            self._start(self._get(peer, key))

    def _step(self) -> None:
        loop = self._simulation.loop
        self._timer = loop.call_later(self._rng.uniform(0, 2 * self._step_s), self._step)
        if not (live := self._simulation.live):
            return
        key = self._rng.choice(self._hot_keys)
        if key not in self._watches or self._watches[key].done():
            self._watches[key] = self._spawn(self._watch(self._rng.choice(live), key))
        self._start(self._draw_call(live, key))

    def _draw_call(self, live: list[SimPeer], key: bytes) -> Coroutine[Any, Any, object]:
        rng = self._rng
        peer, draw = rng.choice(live), rng.random()
        if draw < 0.05:
            self._keys.append(key := b"once %d" % len(self._keys))
            return self._write(peer, self._draw_write(key))
        if draw < 0.15:
            key = rng.choice(self._keys)
        draw = rng.random()
        if draw < 0.55:
            return self._get(peer, key) if draw < 0.35 else self._get_entry(peer, key)
        if draw < 0.82:
            return self._write(peer, self._draw_write(key))
        if draw < 0.85:
            return self._write_if(peer, key, None)
        return self._race(rng.choices(live, k=rng.randint(1, _RACERS)), key)

    def _draw_write(self, key: bytes, *, may_delete: bool = True) -> Operation:
        rng, writes = self._rng, self.history.writes
        writes.append(write := Operation(key, None, self._simulation.now))
        if not (may_delete and key.startswith(b"deleted") and rng.random() < 0.4):
            write.value = (b"%d" % len(writes)).ljust(_LARGE_BYTES if rng.random() < 0.02 else 0)
        if key.startswith(b"leased"):
            write.ttl_s = rng.choice(_LIFETIMES_S)
        elif key.startswith(b"once"):
            write.ttl_s = rng.choice([None, None, 60.0, 3600.0])
        return write

    def _start(self, call: Coroutine[Any, Any, object]) -> None:
        self._calls[task := self._spawn(call)] = None
        task.add_done_callback(self._calls.pop)

    def _spawn(self, work: Coroutine[Any, Any, object]) -> "asyncio.Task[object]":
        def ended(task: "asyncio.Task[object]") -> None:
            with suppress(OverlayError, asyncio.CancelledError):
                task.result()

        task = self._simulation.loop.create_task(work)
        task.add_done_callback(ended)
        return task

    async def _get(self, peer: SimPeer, key: bytes) -> None:
        self.history.reads.append(read := Operation(key, None, self._simulation.now))
        read.value = await peer.peer.get(key)
        self._answered(peer, read, is_write=False)

    async def _get_entry(self, peer: SimPeer, key: bytes) -> VersionedValue | None:
        self.history.reads.append(read := Operation(key, None, self._simulation.now))
        if (state := await peer.peer.get_entry(key)) is not None:
            read.value, read.version = state.value, state.version
        self._answered(peer, read, is_write=False)
        return state

    async def _race(self, racers: list[SimPeer], key: bytes) -> None:
        """Start a conditional write on each racer, on the state that the first has just read."""
        state = await self._get_entry(racers[0], key)
        for peer in racers:
            self._start(self._write_if(peer, key, None if state is None else state.version))

    async def _write_if(self, peer: SimPeer, key: bytes, expected: str | None) -> None:
        write = self._draw_write(key, may_delete=expected is not None)
        write.conditional, write.expected = True, expected
        await self._write(peer, write)

    async def _write(self, peer: SimPeer, write: Operation) -> None:
        key, value, caller = write.key, write.value, peer.peer
        try:
            if value is None:
                await caller.delete(key, if_version=write.expected)
            elif write.conditional:
                entry = await caller.compare_and_set(key, value, write.expected, write.ttl_s)
                write.version = entry.version
            else:
                await caller.put(key, value, write.ttl_s)
        except Conflict:
            write.conflict = True
        except OverlayError as error:
            log.info("%s: %r: %s: %r", peer.id, key, described(write, is_write=True), error)
            return
        self._answered(peer, write, is_write=True)

    def _answered(self, peer: SimPeer, call: Operation, *, is_write: bool) -> None:
        call.ended_s = self._simulation.now
        if log.isEnabledFor(logging.INFO):
            log.info("%s: %r: %s", peer.id, call.key, described(call, is_write=is_write))

    async def _watch(self, peer: SimPeer, key: bytes) -> None:
        """Watch a key and record its states.

        Each state counts as a read that began with the watch.
        """
        began_s, watch = self._simulation.now, Watch(key)
        async with peer.peer.watch(key) as changes:
            self.coordination.watches.append(watch)
            try:
                async for state in changes:
                    watch.states.append(state)
                    self.history.reads.append(read := answered_read(key, state, began_s, began_s))
                    self._answered(peer, read, is_write=False)
            except OverlayError:
                watch.is_running = peer.node.joined


class Races(Workload):
    """Starts a race about once a second. `coordination` lists the writes too."""

    _hot_keys = b"kept", b"deleted", b"leased"
    _step_s = 1.0

    def _draw_call(self, live: list[SimPeer], key: bytes) -> Coroutine[Any, Any, object]:
        return self._race(self._rng.choices(live, k=_RACERS), key)

    async def _write(self, peer: SimPeer, write: Operation) -> None:
        call = ConditionalCall(write.key, write.value, write.expected, write.began_s, write.ttl_s)
        self.coordination.calls.append(call)
        await super()._write(peer, write)
        if write.ended_s < inf:
            call.outcome = "conflict" if write.conflict else "won"
            call.ended_s, call.version = write.ended_s, write.version
