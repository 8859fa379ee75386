"""Puts, gets and deletes from random peers, recorded for the history checker."""

import asyncio
from collections.abc import Coroutine, Iterable
from contextlib import suppress
from typing import Any

from overlay.core.errors import OverlayError
from overlay.core.history import History, Operation
from overlay.core.limits import DEFAULT_TIMEOUT_S
from overlay.sim.network import SimPeer
from overlay.sim.simulation import Simulation

_STEP_S = 0.1
_HOT_KEYS = [b"%s %d" % (kind, n) for kind in (b"kept", b"deleted", b"leased") for n in range(4)]
_LARGE_BYTES = 100_000


class Workload:
    """Starts a call every tenth of a second, however slow the answers are.

    A few keys change all the time, which shows stale reads. Others are written once, which shows
    lost writes. A peer that wakes reads every changing key at once, before it has heard anything.
    """

    def __init__(self, simulation: Simulation) -> None:
        self.history = History()
        self._simulation = simulation
        self._rng = simulation.rng
        self._keys = list(_HOT_KEYS)
        self._calls: dict[asyncio.Task[None], None] = {}
        self._timer = simulation.loop.call_later(_STEP_S, self._step)
        simulation.woken.append(self._woken)

    def stop(self) -> None:
        """Start no more calls, and wait for those that are under way."""
        self._timer.cancel()
        self._simulation.woken.remove(self._woken)
        self._drain()

    def read_everything(self) -> int:
        """Read each key once more. Returns how many reads got no answer."""
        reads, live = self.history.reads, self._simulation.live
        before = len(reads)
        self._read(self._keys, self._rng.choice(live))
        self._drain()
        return len(self._keys) - len(History(reads=reads[before:]).judged_reads())

    def _drain(self) -> None:
        self._simulation.run_until(lambda: not self._calls, 2 * DEFAULT_TIMEOUT_S, _STEP_S)

    def _woken(self, peer: SimPeer) -> None:
        self._read(_HOT_KEYS, peer)

    def _read(self, keys: Iterable[bytes], peer: SimPeer) -> None:
        for key in keys:
            self._start(self._get(peer, key))

    def _step(self) -> None:
        rng = self._rng
        self._timer = self._simulation.loop.call_later(_STEP_S, self._step)
        if not (live := self._simulation.live):
            return
        peer, key, draw = rng.choice(live), rng.choice(_HOT_KEYS), rng.random()
        if draw < 0.5:
            self._read([key], peer)
        elif draw < 0.6:
            self._read([rng.choice(self._keys)], peer)
        elif draw < 0.7:
            self._keys.append(b"once %d" % len(self._keys))
            self._start(self._put(peer, self._keys[-1], rng.choice([None, None, 60.0, 3600.0])))
        elif key.startswith(b"deleted") and draw < 0.8:
            self._start(self._delete(peer, key))
        else:
            ttl_s = rng.choice([2.0, 5.0, 20.0]) if key.startswith(b"leased") else None
            self._start(self._put(peer, key, ttl_s))

    def _start(self, call: Coroutine[Any, Any, None]) -> None:
        task = self._simulation.loop.create_task(call)
        self._calls[task] = None
        task.add_done_callback(self._ended)

    def _ended(self, task: "asyncio.Task[None]") -> None:
        del self._calls[task]
        with suppress(OverlayError, asyncio.CancelledError):
            task.result()

    async def _get(self, peer: SimPeer, key: bytes) -> None:
        self.history.reads.append(read := Operation(key, None, self._simulation.now))
        read.value = await peer.node.get(key, DEFAULT_TIMEOUT_S)
        read.ended_s = self._simulation.now

    async def _put(self, peer: SimPeer, key: bytes, ttl_s: float | None) -> None:
        value = b"%d" % len(self.history.writes)
        if self._rng.random() < 0.02:
            value = value.ljust(_LARGE_BYTES)
        self.history.writes.append(put := Operation(key, value, self._simulation.now, ttl_s=ttl_s))
        await peer.node.put(key, value, ttl_s, DEFAULT_TIMEOUT_S)
        put.ended_s = self._simulation.now

    async def _delete(self, peer: SimPeer, key: bytes) -> None:
        self.history.writes.append(delete := Operation(key, None, self._simulation.now))
        await peer.node.delete(key, DEFAULT_TIMEOUT_S)
        delete.ended_s = self._simulation.now
