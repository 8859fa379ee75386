"""The two ways in which a run calls real peers: from this process, or from within their pods."""

import asyncio
from collections.abc import Collection
from concurrent.futures import Executor
from functools import partial
from typing import Protocol

from overlay.client import Status
from overlay.core.cues import Arrivals, Cue
from overlay.core.records import AppStatus
from overlay.experiment.testbeds import CalledPeer
from overlay.experiment.testbeds.pod_calls import PodCalls, PodClient
from overlay.swarm import Member, SwarmError
from overlay.swarm.backends.kubernetes.forwarder_client import ForwarderClient
from overlay.swarm.backends.kubernetes.messages import SILENCE_S
from overlay.swarm.threaded_client import ThreadedClient


class RealPeer(CalledPeer, Protocol):
    async def status(self, *, timeout: float) -> Status: ...

    async def app_status(self, *, timeout: float) -> AppStatus: ...

    async def cue(self, cue: Cue, *, timeout: float) -> Arrivals: ...


class Callers(Protocol):
    transit_s: float
    """As for `Testbed`."""
    asked_at_once: int
    """How many peers may be asked for their state at a time without delaying the calls much."""

    def peer(self, member: Member) -> RealPeer: ...

    async def tend(self, present: Collection[Member]) -> None:
        """Drop what served other members. Raises `SwarmError` if calls have failed through us."""

    async def close(self) -> None: ...


class DirectCallers:
    transit_s = 0.0
    asked_at_once = 4

    def __init__(self, api_token: str | None, threads: Executor) -> None:
        self._new_client = partial(ThreadedClient, token=api_token, threads=threads)
        self._clients: dict[str, ThreadedClient] = {}

    def peer(self, member: Member) -> RealPeer:
        if member.api not in self._clients:
            self._clients[member.api] = self._new_client(member.api)
        return self._clients[member.api]

    async def tend(self, present: Collection[Member]) -> None:
        for api in self._clients.keys() - {member.api for member in present}:
            self._clients.pop(api).close()

    async def close(self) -> None:
        await self.tend(())


class PodCallers:
    transit_s = SILENCE_S + 5

    def __init__(
        self, forwarder: ForwarderClient, api_token: str | None, threads: Executor
    ) -> None:
        self._forwarder, self._api_token, self._threads = forwarder, api_token, threads
        self._pods: dict[str, PodCalls] = {}
        self.asked_at_once = 4

    def peer(self, member: Member) -> RealPeer:
        assert member.worker is not None and member.worker.pod is not None
        if (pod := member.worker.pod) not in self._pods:
            connect = partial(self._forwarder.connect, pod)
            self._pods[pod] = PodCalls(connect, self._api_token, self._threads)
            self.asked_at_once = 4 * len(self._pods)
        return PodClient(self._pods[pod], member.address)

    async def tend(self, present: Collection[Member]) -> None:
        for pod, calls in list(self._pods.items()):
            if await calls.is_cut_off_in_error():
                raise SwarmError(
                    f"the connection to pod {pod} through the API server broke, "
                    "so calls have failed through no fault of the peers; run it again"
                )

    async def close(self) -> None:
        for calls in self._pods.values():
            calls.stream.cancel()
        await asyncio.gather(*(each.stream for each in self._pods.values()), return_exceptions=True)
