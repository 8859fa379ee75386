"""A swarm's Job as the forwarder keeps it: it makes it, follows its pods and deletes it."""

import asyncio
import time
from contextlib import suppress
from math import ceil

import msgspec
from msgspec.structs import replace

from overlay.swarm.backends.kubernetes.cluster import Cluster, NotFound
from overlay.swarm.backends.kubernetes.job import Pod, job_manifest, job_name
from overlay.swarm.backends.kubernetes.messages import PLACE_FILE, SILENCE_S, Provide, View
from overlay.swarm.backends.kubernetes.pod_link import PodLink
from overlay.swarm.state import State, SwarmError
from overlay.swarm.state_folder import StateFolder
from overlay.system.files import write_private

LEASE_S = 30
"""Kubernetes removes a swarm that is not detached when it has not heard of it for so long."""
_RENEW_EVERY_S = 5.0
_LIST_EVERY_S = 2.0
_LOOK_EVERY_S = 0.25
_SCHEDULING_S = 3.0
"""A pod may be unschedulable for a moment, while others make way for it."""
_SLOW_S = 3.0
"""After so long, the events are read for why pods do not start."""
_START_S = 600.0
"""Allows for pulling the image."""


class Pods:
    def __init__(self, cluster: Cluster, state: State, folder: StateFolder) -> None:
        self.links: dict[str, PodLink] = {}
        self._cluster, self._state, self._folder = cluster, state, folder
        self._job = job_name(state)
        self._created_at = cluster.place.created_at
        self._parallelism = 0
        self._changing = asyncio.Lock()
        self._is_leased = True
        self._connections: dict[str, asyncio.Task[None]] = {}
        self._is_list_due = asyncio.Event()

    def view(self) -> View:
        return {name: link.view() for name, link in self.links.items()}

    def link(self, name: str) -> PodLink:
        if name not in self.links:
            raise SwarmError(f"pod {name} has gone")
        return self.links[name]

    async def find(self) -> None:
        """Connect to the pods that an earlier forwarder has left."""
        if self._created_at:
            with suppress(NotFound):
                self._parallelism = await self._cluster.change_job(self._job)
            await self._list()
            while not all(k.connection or k.trouble or k.ending for k in self.links.values()):
                await asyncio.sleep(_LOOK_EVERY_S / 5)

    async def follow(self) -> None:
        try:
            while True:
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._is_list_due.wait(), _LIST_EVERY_S)
                self._is_list_due.clear()
                with suppress(SwarmError):
                    await self._list()
                await asyncio.sleep(_LOOK_EVERY_S)
        finally:
            for task in self._connections.values():
                task.cancel()
            await asyncio.gather(*self._connections.values(), return_exceptions=True)

    async def keep_lease(self) -> None:
        while True:
            async with self._changing:
                if self._created_at and self._is_leased:
                    with suppress(SwarmError):
                        deadline_s = ceil(time.time() - self._created_at) + LEASE_S
                        await self._cluster.change_job(self._job, activeDeadlineSeconds=deadline_s)
            await asyncio.sleep(_RENEW_EVERY_S)

    async def detach(self) -> None:
        async with self._changing:
            await self._cluster.change_job(self._job, activeDeadlineSeconds=None)
            self._is_leased = False

    async def provide(self, size: Provide) -> None:
        """Have so many pods. One that was lost is not waited for, while any other is left."""
        had = {name for name, link in self.links.items() if link.connection}
        if (more := size.pods - self._parallelism) > 0:
            async with self._changing:
                if self._created_at:
                    await self._cluster.change_job(self._job, parallelism=size.pods)
                else:
                    await self._create(size)
                self._parallelism = size.pods
        if more > 0 or not had:
            await self._await_pods(len(had) + max(1, more))

    async def destroy(self) -> None:
        async with self._changing:
            if self._created_at:
                await self._cluster.delete_job(self._job, self._state.tag)

    async def _create(self, size: Provide) -> None:
        await self._cluster.check_permissions()
        self._created_at = time.time()
        place = replace(self._cluster.place, created_at=self._created_at)
        write_private(self._folder.path / PLACE_FILE, msgspec.json.encode(place))
        await self._cluster.create_job(job_manifest(self._state, size, LEASE_S))

    async def _await_pods(self, count: int) -> None:
        began, running_since = time.monotonic(), dict[str, float]()
        lost = {name for name, link in self.links.items() if link.ending}
        while sum(bool(link.connection) for link in self.links.values()) < count:
            pods = [pod for pod in await self._list() if pod.metadata.name not in lost]
            waited_s = time.monotonic() - began
            for pod in pods:
                name, trouble = pod.metadata.name, pod.ending or pod.obstacle
                if trouble and (waited_s > _SCHEDULING_S or not pod.is_unschedulable):
                    raise SwarmError(
                        f"pod {name} of the image {self._state.settings.image} {trouble}"
                    )
                if (link := self.links.get(name)) is None or link.connection:
                    continue
                if waited_s - running_since.setdefault(name, waited_s) > 2 * SILENCE_S:
                    raise SwarmError(f"cannot connect to pod {name}: {link.trouble}")
            if waited_s > _SLOW_S and len(pods) < count:
                await self._check_job()
            if waited_s > _START_S:
                names = [pod.metadata.name for pod in pods if not pod.is_running] or [self._job]
                cause = (await self._cluster.warnings(names[0]) or ["no event says why"])[-1]
                raise SwarmError(f"{names[0]} has not started within {_START_S:g} s: {cause}")
            await asyncio.sleep(_LOOK_EVERY_S)

    async def _check_job(self) -> None:
        try:
            await self._cluster.change_job(self._job)
        except NotFound:
            raise SwarmError(f"the swarm's Job {self._job} has been deleted") from None
        if warnings := await self._cluster.warnings(self._job):
            raise SwarmError(f"Kubernetes does not make the pods: {warnings[-1]}")

    async def _list(self) -> list[Pod]:
        known = list(self.links)  # a listing that began earlier may not show a pod found since
        pods = await self._cluster.pods(self._state.tag)
        endings: dict[str, str | None] = dict.fromkeys(known, "has gone")
        for pod in pods:
            endings[name := pod.metadata.name] = pod.ending
            if name not in self.links and (pod.is_running or pod.ending):
                link = self.links[name] = PodLink(
                    self._cluster, name, pod.status.ip, self._folder.logs
                )
                work = link.keep_connected(self._is_list_due.set)
                self._connections[name] = asyncio.create_task(work)
        for name, ending in endings.items():
            if ending and not self.links[name].ending:
                self.links[name].ending = ending
                self._connections[name].cancel()
        return pods
