"""One seeded run of locks and updates under mixed faults, and the rules that it is judged by."""

import asyncio
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count
from math import inf
from random import Random

from overlay.core.errors import LockLost, OverlayError
from overlay.core.partition_policy import OnPartition
from overlay.peer_interface import PeerInterface
from overlay.sim.audit import converge
from overlay.sim.faults import FaultMix
from overlay.sim.network import SimPeer
from overlay.sim.simulation import Simulation

_LOCKS = ("a", "b")
_KEY = "log"
_TTLS_S = (2.0, 5.0, 10.0)
_HOLDS_S = (0.0, 0.3, 2.0, 12.0)
_STEP_S = 0.2
_CONTENDERS = 4
_RECOVERY_S = 120.0
_PATIENT_SHARE = 0.7


@dataclass(slots=True)
class Hold:
    """One stay in a lock's block."""

    name: str
    token: int
    entered_s: float
    acted_s: float
    """When it last found the lock `held`, and so would have used what that guards."""
    left_s: float = inf
    was_paused: bool = False
    """Whether its machine stood still meanwhile, so that nothing could end the block."""
    was_lost: bool = False
    _ran_s: float = field(default=-inf, repr=False)

    def note_running(self, now: float) -> None:
        """Note a step of the block, or its end. One that comes late shows a pause."""
        self.was_paused |= now - max(self._ran_s, self.entered_s) > 1.5 * _STEP_S
        self._ran_s = now


@dataclass(slots=True)
class LockHistory:
    holds: list[Hold] = field(default_factory=list)
    """In the order of entering."""
    acknowledged: list[bytes] = field(default_factory=list)
    """The word that each update appended, for those that returned."""
    logs: list[bytes] = field(default_factory=list)
    """Every value that the updated key was seen to have."""

    def violations(self) -> Iterator[str]:
        for number, hold in enumerate(self.holds):
            for earlier in (each for each in self.holds[:number] if each.name == hold.name):
                is_inside = not earlier.was_paused and earlier.left_s > hold.entered_s
                if is_inside or earlier.acted_s > hold.entered_s:
                    yield f"two holders: {earlier} and {hold}"
                if earlier.token >= hold.token:
                    yield f"a token does not rise: {earlier} and {hold}"
        logs = sorted(self.logs, key=len)
        for log in logs:
            if not logs[-1].startswith(log):
                yield f"an update is lost: {log[-40:]!r} was seen, and later replaced"
        words = Counter(logs[-1].split() if logs else ())
        yield from (f"an update is applied twice: {w!r}" for w, times in words.items() if times > 1)
        yield from (f"an update is lost: {w!r}" for w in self.acknowledged if w not in words)


class LockWorkload:
    """A few peers at a time contend for two locks, and append words to one key by `update`."""

    def __init__(self, simulation: Simulation) -> None:
        self.history = LockHistory()
        self.failed_updates = 0
        self._simulation = simulation
        self._rng = simulation.rng
        self._words = (b"%d " % number for number in count())
        self._contenders: dict[SimPeer, None] = {}
        self._timer = simulation.loop.call_later(0, self._recruit)
        simulation.ended.append(lambda peer: self._contenders.pop(peer, None))

    async def stop(self) -> None:
        self._timer.cancel()
        for peer in list(self._contenders):
            await peer.peer.stop_app()

    def _recruit(self) -> None:
        self._timer = self._simulation.loop.call_later(1.0, self._recruit)
        others = [peer for peer in self._simulation.live if peer not in self._contenders]
        if others and len(self._contenders) < _CONTENDERS:
            self._contenders[peer := self._rng.choice(others)] = None
            peer.peer.start_app(lambda _: self._contend(peer))

    async def _contend(self, peer: SimPeer) -> None:
        await asyncio.gather(self._keep_locking(peer), self._keep_updating(peer.peer))

    async def _keep_locking(self, peer: SimPeer) -> None:
        rng = self._rng
        while True:
            name, ttl_s = rng.choice(_LOCKS), rng.choice(_TTLS_S)
            wait, timeout_s = rng.random() < 0.85, rng.choice([None, None, 0.05, 3.0])
            with suppress(OverlayError):
                await self._hold(peer, name, ttl_s, wait, timeout_s)
            await asyncio.sleep(rng.uniform(0, 1))

    async def _hold(
        self, peer: SimPeer, name: str, ttl_s: float, wait: bool, timeout_s: float | None
    ) -> None:
        simulation, hold = self._simulation, None
        try:
            async with peer.peer.lock(name, ttl_s, wait=wait, timeout=timeout_s) as lock:
                hold = Hold(name, lock.token, simulation.now, simulation.now)
                self.history.holds.append(hold)
                try:
                    for _ in range(int(self._rng.choice(_HOLDS_S) / _STEP_S)):
                        await asyncio.sleep(_STEP_S)
                        hold.note_running(simulation.now)
                        hold.acted_s = simulation.now if lock.held else hold.acted_s
                finally:
                    hold.note_running(simulation.now)
                    hold.left_s = simulation.now
        except LockLost:
            assert hold is not None
            hold.was_lost = True

    async def _keep_updating(self, peer: PeerInterface) -> None:
        while True:
            try:
                await self._append(peer, next(self._words), self._rng.choice([0.1, 2.0, 10.0]))
            except OverlayError:
                self.failed_updates += 1
            await asyncio.sleep(self._rng.uniform(0, 3))

    async def _append(self, peer: PeerInterface, word: bytes, timeout_s: float) -> None:
        def appended(log: bytes | None) -> bytes:
            self.history.logs.append(log or b"")
            return (log or b"") + word

        entry = await peer.update(_KEY, appended, timeout=timeout_s)
        self.history.logs.append(entry.value)
        self.history.acknowledged.append(word.strip())

    async def finish(self, peer: PeerInterface) -> bool:
        """Whether each lock can be taken, and the key updated, once the faults have ended."""
        for _ in range(3):
            with suppress(OverlayError):
                for name in _LOCKS:
                    async with peer.lock(name, timeout=2 * max(_TTLS_S)) as lock:
                        now = self._simulation.now
                        self.history.holds.append(Hold(name, lock.token, now, now, now))
                await self._append(peer, next(self._words), 10.0)
                return True
        return False


@dataclass(frozen=True, slots=True, kw_only=True)
class LockTrial:
    seed: int
    peers: int
    story: list[str]
    history: LockHistory
    failed_updates: int
    violations: list[str]
    is_stuck: bool
    """Whether a lock or the key stayed out of reach, although no majority can have been lost."""

    @property
    def ok(self) -> bool:
        return not (self.violations or self.is_stuck)


def run_lock_trial(
    seed: int,
    rounds: int = 5,
    *,
    on_partition: OnPartition = "wait",
    workload: type[LockWorkload] = LockWorkload,
) -> LockTrial:
    """Run the workload under mixed faults. The seed decides on 3 to 10 peers, and on disks."""
    rng = Random(f"lock trial {seed}")
    peers, is_patient = rng.randint(3, 10), rng.random() < _PATIENT_SHARE
    with Simulation(seed, persistent=rng.random() < 0.6, on_partition=on_partition) as simulation:
        simulation.grow(peers)
        converge(simulation, _RECOVERY_S)
        work, mix = workload(simulation), FaultMix(simulation, fair=True, patient=is_patient)
        simulation.run_for(_CONTENDERS)
        mix.inflict(rounds)
        simulation.run(work.stop())
        converge(simulation, _RECOVERY_S)
        is_live = bool(simulation.live) and simulation.run(work.finish(simulation.live[0].peer))
    return LockTrial(
        seed=seed,
        peers=peers,
        story=mix.story,
        history=work.history,
        failed_updates=work.failed_updates,
        violations=list(work.history.violations()),
        is_stuck=not (is_live or mix.may_have_lost_a_majority),
    )
