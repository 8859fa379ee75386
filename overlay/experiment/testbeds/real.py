"""Runs an experiment on a swarm of processes, containers or pods."""

import asyncio
import logging
import secrets
import signal
import threading
import time
from collections.abc import Callable, Coroutine, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import datetime
from functools import partial
from typing import Any, TypeVar

from overlay.client import ApiClient, Status
from overlay.core.cues import Arrivals, Cue
from overlay.core.errors import OverlayError
from overlay.core.records import AppStatus
from overlay.experiment.recording import Recording, Sample
from overlay.experiment.scenario import Scenario
from overlay.experiment.testbeds import CalledPeer, Experiment, Observation, counts_of
from overlay.experiment.testbeds.pod_calls import TRANSIT_S, PodCalls
from overlay.experiment.testbeds.threaded_client import ThreadedClient
from overlay.swarm import Settings, Swarm, SwarmError
from overlay.swarm.backends.kubernetes.forwarder_client import ForwarderClient
from overlay.swarm.backends.kubernetes.host import usual_pods
from overlay.swarm.capacity import MOST_UNPACKED_PEERS
from overlay.swarm.harness import MOST_PEERS
from overlay.swarm.logs import Report
from overlay.swarm.state import Condition
from overlay.swarm.state_folder import StateFolder
from overlay.system.json_log import handling

T = TypeVar("T")

_SWARM_BACKENDS: dict[str, Any] = {
    "local": "process",
    "docker": "docker",
    "kubernetes": "kubernetes",
}
_STATUS_TIMEOUT_S = 5.0
_ASKED_AT_ONCE = 4
_CHECK_EVERY_S = 1.0
_CUE_EVERY_S = 0.1
_CUES_PER_S = 200
_CHANGE_S = 20.0
"""How long a change is tried, in case a peer is just starting or has just ended."""
_MOST_THREADS = 10_000
"""Each call under way has one, so that those which hang hold up no other."""


def run_on(scenario: Scenario, experiment: Experiment, recording: Recording, show: Report) -> None:
    name, is_starting = f"run-{secrets.token_hex(3)}", True

    # The swarm ends first, which frees any thread that waits for one of its peers.
    # The client's warnings are not printed: they tell of faults that the scenario has asked for.
    with (
        handling("overlay.client", logging.NullHandler()),
        ThreadPoolExecutor(1) as harness,
        ThreadPoolExecutor(_MOST_THREADS) as waiting,
        Swarm(name, show=lambda line: show(line) if is_starting else None, note=show) as swarm,
    ):
        swarm.up(scenario.peers, _settings(scenario, name), tied=True)
        is_starting = False
        kind = _PodTestbed if scenario.backend == "kubernetes" else _RealTestbed
        asyncio.run(_with_sigterm_between_tasks(kind(swarm, harness, waiting).run(experiment)))
        ids = {member.index: member.id for member in swarm.state().members}
        began = time.time() - (time.monotonic() - recording.began_at)
        for entry in swarm.logs():
            peer_id = "-" if entry.member is None else ids.get(entry.member, "-")
            if entry.metric is not None:
                time_s = datetime.fromisoformat(entry.time).timestamp() - began
                recording.samples.append(Sample(time_s, peer_id, *entry.metric))
                continue
            line = f"{entry.time} {peer_id} {entry.level.upper():7} {entry.message}"
            recording.log_lines.append(f"{line}\n{entry.exception or ''}".rstrip())
            if entry.app_error is not None:
                recording.app_errors.setdefault(peer_id, entry.app_error)
            if entry.routing_error is not None:
                recording.routing_errors.setdefault(peer_id, entry.routing_error)


async def _with_sigterm_between_tasks(work: Coroutine[Any, Any, None]) -> None:
    """Await the work, and meanwhile have the loop call the program's handler of SIGTERM.

    An exit that is raised within a task, as it waits for a thread to start, prints a traceback.
    """
    handler, loop = signal.getsignal(signal.SIGTERM), asyncio.get_running_loop()
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        return await work
    signal.signal(signal.SIGTERM, lambda n, frame: loop.call_soon_threadsafe(handler, n, frame))
    try:
        await work
    finally:
        signal.signal(signal.SIGTERM, handler)


def _settings(scenario: Scenario, network: str) -> Settings:
    processes, pods = scenario.processes, None
    is_packed = processes or scenario.peers > MOST_UNPACKED_PEERS
    if is_packed and any(event.action == "freeze" for event in scenario.events):
        processes = MOST_PEERS  # only a whole process can be frozen, so newcomers need theirs too
        if scenario.backend == "kubernetes":
            pods = scenario.processes or usual_pods(scenario.peers)
    return Settings(
        backend=_SWARM_BACKENDS[scenario.backend],
        pods=pods,
        processes=None if scenario.backend == "docker" else processes,
        seed=scenario.seed,
        topology=scenario.topology,
        forwarding=scenario.forwarding,
        on_partition=scenario.on_partition,
        network=network,
        image=scenario.image,
        app=None if scenario.app is None else str(scenario.app),
        conditions=scenario.first_conditions(),
        groups=scenario.groups,
        first_peers=scenario.peers,
        nodes=scenario.nodes,
        params=dict(scenario.params),
    )


def _observed(status: Status) -> Observation:
    stats, linked = status.stats, {*status.neighbors, *status.shortcuts}
    return Observation(
        status.record, len(status.neighbors), stats.partitions, counts_of(stats), linked
    )


class _RealTestbed:
    """It calls the peers through their HTTP API."""

    time = staticmethod(time.monotonic)
    transit_s = 0.0
    _asked_at_once = _ASKED_AT_ONCE

    def __init__(
        self, swarm: Swarm, harness: ThreadPoolExecutor, waiting: ThreadPoolExecutor
    ) -> None:
        """Changes to the swarm take turns on the thread of `harness`. All else uses `waiting`."""
        self._swarm = swarm
        self._token = swarm.access().token
        self._harness = harness
        self._waiting = waiting
        self._members = {member.id: member for member in swarm.state().members}
        self._clients: dict[str, ThreadedClient] = {}
        self._expected = set(self._members)
        """Those that are meant to be there. Only the thread of `harness` changes it."""
        self._endings: list[tuple[str, str]] = []
        self._has_stale_containers = False

    async def run(self, experiment: Experiment) -> None:
        try:
            await experiment(self)
        finally:
            for client in self._clients.values():
                client.close()

    def peer(self, peer_id: str) -> CalledPeer:
        return self._client(peer_id)

    def _client(self, peer_id: str) -> ThreadedClient:
        if (api := self._members[peer_id].api) not in self._clients:
            self._clients[api] = ThreadedClient(api, self._token, self._waiting)
        return self._clients[api]

    async def observe(self, ids: Sequence[str]) -> dict[str, Observation]:
        statuses = await self._ask_each(ids, ApiClient.status)
        return {i: _observed(each) for i, each in statuses.items() if each.ready and each.id == i}

    async def app_statuses(self, ids: Sequence[str]) -> dict[str, AppStatus]:
        return await self._ask_each(ids, ApiClient.app_status)

    async def cue(self, cues: Mapping[str, Cue]) -> dict[str, Arrivals]:
        by_api = {self._members[peer_id].api: cue for peer_id, cue in cues.items()}

        def cue(client: ApiClient, timeout: float) -> Arrivals:
            return client.cue(by_api[client.address], timeout=timeout)

        return await self._ask_each(list(cues), cue)

    async def await_arrival(self) -> None:
        await asyncio.sleep(max(_CUE_EVERY_S, len(self._expected) / _CUES_PER_S))

    async def endings(self) -> list[tuple[str, str]]:
        def take() -> list[tuple[str, str]]:
            self._still([], "running")
            endings, self._endings = self._endings, []
            return endings

        for api in self._clients.keys() - {self._members[i].api for i in self._expected.copy()}:
            self._clients.pop(api).close()
        return await self._change(take)

    async def start(self, contacts: Mapping[int, Sequence[str]]) -> None:
        def launch() -> None:
            for member in self._swarm.launch(contacts):
                self._members[member.id] = member
                self._expected.add(member.id)

        await asyncio.get_running_loop().run_in_executor(self._harness, launch)
        if self._has_stale_containers:
            await self._change(self._swarm.shape)

    async def kill(self, ids: Sequence[str]) -> None:
        def kill() -> None:
            self._swarm.kill(self._still(ids, "running", "frozen"))
            self._expected.difference_update(ids)

        await self._change(kill)

    async def leave(self, ids: Sequence[str]) -> Coroutine[Any, Any, None]:
        def dismiss() -> Callable[[], None]:
            see_off = self._swarm.dismiss(self._still(ids, "running"))
            self._expected.difference_update(ids)
            return see_off

        async def wait() -> None:
            await asyncio.get_running_loop().run_in_executor(self._waiting, see_off)

        see_off = await self._change(dismiss)
        return wait()

    async def freeze(self, ids: Sequence[str]) -> None:
        await self._change(lambda: self._swarm.freeze(self._still(ids, "running")))

    async def thaw(self, ids: Sequence[str]) -> None:
        await self._change(lambda: self._swarm.thaw(self._still(ids, "frozen")))

    async def partition(self, ids: Sequence[str]) -> None:
        def partition() -> None:
            state = self._swarm.state()
            if any(member.side for member in state.members):  # after a failed attempt
                self._swarm.heal()
                self._swarm.cut(state.settings.conditions.cuts)
            cut_off = self._still(ids, "running")
            if 0 < len(cut_off) < len(self._expected):
                self._swarm.partition(cut_off)

        await self._change(partition)

    async def cut(self, links: Sequence[tuple[int, int]]) -> None:
        await self._change(partial(self._swarm.cut, links))

    async def heal(self) -> None:
        await self._change(self._swarm.heal)

    async def shape(
        self,
        indices: Sequence[int] | None,
        changes: Mapping[str, float],
        round_trips_ms: dict[int, tuple[float, ...]] | None,
    ) -> None:
        def shape() -> None:
            self._swarm.shape_sites(indices, changes, round_trips_ms)
            # A container starts again with the conditions that it was created with.
            self._has_stale_containers = self._swarm.state().settings.backend == "docker"

        await self._change(shape)

    async def settle(self, timeout_s: float) -> None:
        deadline, loop = time.monotonic() + timeout_s, asyncio.get_running_loop()
        while time.monotonic() < deadline and self._expected:
            with suppress(SwarmError):
                await loop.run_in_executor(self._waiting, self._swarm.wait_until_ready, 0)
                return
            await asyncio.sleep(1.0)

    def _still(self, ids: Sequence[str], *conditions: Condition) -> list[str]:
        """Those of the peers that are in these conditions. It notes all that have ended unasked."""
        state = self._swarm.state()
        for member in state.having("killed"):
            if member.id in self._expected:
                self._expected.remove(member.id)
                self._endings.append((member.id, member.ending or "a command has killed it"))
        present = {member.id for member in state.having(*conditions)} & self._expected
        return [peer_id for peer_id in ids if peer_id in present]

    async def _change(self, work: Callable[[], T]) -> T:
        deadline, loop = time.monotonic() + _CHANGE_S, asyncio.get_running_loop()
        while time.monotonic() < deadline:
            with suppress(SwarmError):
                return await loop.run_in_executor(self._harness, work)
            await asyncio.sleep(0.2)
        return await loop.run_in_executor(self._harness, work)

    async def _ask_each(self, ids: Sequence[str], call: Callable[..., T]) -> dict[str, T]:
        """The answers of those peers that give one.

        A few are asked at a time, so that the calls under way are hardly delayed.
        """
        waiting, answers, ask = list(ids), {}, partial(call, timeout=_STATUS_TIMEOUT_S)

        async def ask_on() -> None:
            while waiting:
                peer_id = waiting.pop()
                with suppress(OverlayError):
                    answers[peer_id] = await self._client(peer_id).call(ask)

        await asyncio.gather(*(ask_on() for _ in range(min(len(ids), self._asked_at_once))))
        return dict(sorted(answers.items()))


class _PodTestbed(_RealTestbed):
    """The workload's calls are made within the pods."""

    transit_s = TRANSIT_S

    def __init__(
        self, swarm: Swarm, harness: ThreadPoolExecutor, waiting: ThreadPoolExecutor
    ) -> None:
        super().__init__(swarm, harness, waiting)
        self._calls = PodCalls(ForwarderClient(swarm.state(), StateFolder(swarm.name)), waiting)
        self._asked_at_once = _ASKED_AT_ONCE * self._calls.pods

    async def run(self, experiment: Experiment) -> None:
        running = asyncio.create_task(super().run(experiment))
        try:
            while not running.done():
                await asyncio.wait([running], timeout=_CHECK_EVERY_S)
                await self._calls.check_connections()
            running.result()
        finally:
            running.cancel()
            await asyncio.gather(running, self._calls.close(), return_exceptions=True)

    def peer(self, peer_id: str) -> CalledPeer:
        return self._calls.peer(self._members[peer_id])
