"""Peers in Docker containers, on a network of their own."""

import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import takewhile
from pathlib import Path

import msgspec

from overlay.client import ApiClient
from overlay.core.errors import NotRunning, Timeout, Unreachable
from overlay.swarm import capacity, logs, shaping
from overlay.swarm.backends.docker.engine import PORT, divide, docker, inspect
from overlay.swarm.logs import Report
from overlay.swarm.state import (
    JOIN_TIMEOUT_S,
    STOPPED_BY_APP,
    Condition,
    Member,
    State,
    SwarmError,
    identity_of,
)

_CONDITIONS: dict[str, Condition] = {"running": "running", "paused": "frozen"}
_LOOK_FOR_EXIT_S = 2.0
_VOLUME = "/data"
_LAST_LINES = 50
_NO_LIMIT = "-1"
"""A peer hands over its keys for as long as that makes progress. Docker's own limit is 10 s."""


class DockerBackend:
    def __init__(self, state: State) -> None:
        self._state = state
        self._label = f"overlay.swarm={state.tag}"
        self._network = f"overlay-{state.name}-{state.tag[:6]}"
        # The engine creates containers one by one anyway, and a clean-up must wait for it.
        self._creating = threading.Lock()
        self._abandoned: set[int] = set()

    def refresh(self) -> None:
        listing = self._list("ps", "--all", "--no-trunc", "--format", "{{.ID}} {{.State}}")
        statuses = dict(line.split() for line in listing)
        for member in self._state.members:
            if member.container not in statuses and member.condition != "starting":
                member.container = None
            if member.condition in ("running", "frozen"):
                status = statuses.get(member.container or "", "")
                member.condition = _CONDITIONS.get(status, "killed")
                if member.condition == "killed":
                    member.ending = self._ending(member.container)

    def prepare(self, members: Sequence[Member], note: Report) -> None:
        image = self._state.settings.image
        if not docker("image", "ls", "--quiet", "--", image).strip():
            raise SwarmError(
                f"Docker has no image {image}; in a checkout of this project, build it with: "
                f"docker build -f deploy/Dockerfile -t {image} ."
            )
        size = len(self._state.having("starting", "running", "frozen"))
        if warning := capacity.arp_warning(size, capacity.arp_limit()):
            note(warning)
        if not self._list("network", "ls", "--quiet"):
            docker("network", "create", "--label", self._label, self._network)

    def start(self, member: Member, bootstrap: Sequence[str], *, wait: bool = True) -> None:
        is_restart = member.container is not None
        with self._creating:
            if member.index in self._abandoned:
                return
            if member.container is None:
                self._create(member)
            assert member.container is not None
            docker("start", member.container)
        (container,) = inspect([member.container])
        member.address, member.api = f"{container.ip}:{PORT}", container.api or ""
        if not wait:
            return
        self._await_join(member, member.container)
        if is_restart:  # with the conditions that it was created with
            with suppress(SwarmError):
                shaping.tell(self._state, [member])

    def kill(self, members: Sequence[Member], *, graceful: bool) -> None:
        self._abandon(members)
        alive = set(self._list("ps", "--quiet", "--no-trunc"))
        if victims := [container for container in _ids(members) if container in alive]:
            if graceful:
                docker("stop", "-t", _NO_LIMIT, *victims, timeout_s=None)
            else:
                docker("kill", *victims)
            docker("wait", *victims)

    def companions(self, members: Sequence[Member]) -> list[Member]:
        return []

    def freeze(self, members: Sequence[Member]) -> None:
        docker("pause", *_ids(members))

    def thaw(self, members: Sequence[Member]) -> None:
        docker("unpause", *_ids(members))

    def separate(self, sides: Sequence[Sequence[Member]]) -> None:
        divide([_ids(side) for side in sides])

    def log_lines(self, members: Sequence[Member]) -> list[tuple[int | None, str]]:
        def read(member: Member) -> list[tuple[int | None, str]]:
            if member.container is None:
                return []
            lines = docker("logs", member.container, stderr=True).splitlines()
            for line in docker("logs", "--timestamps", member.container).splitlines():
                moment, _, printed = line.partition(" ")
                entry = logs.LogEntry(f"{moment[:23]}Z", "info", printed or " ")
                lines.append(msgspec.json.encode(entry).decode())
            return [(member.index, line) for line in lines]

        with ThreadPoolExecutor(4) as pool:
            return [line for lines in pool.map(read, members) for line in lines]

    def detach(self) -> None:
        """Do nothing: the containers last until they are removed."""

    def destroy(self) -> None:
        self._abandon(self._state.members)
        if containers := self._list("ps", "--all", "--quiet"):
            docker("rm", "--force", "--volumes", *containers)
        if networks := self._list("network", "ls", "--quiet"):
            docker("network", "rm", *networks)

    def _list(self, *command: str) -> list[str]:
        return docker(*command, "--filter", f"label={self._label}").splitlines()

    def _abandon(self, members: Sequence[Member]) -> None:
        self._abandoned.update(member.index for member in members)
        with self._creating:
            pass

    def _ending(self, container_id: str | None) -> str:
        if container_id is None:
            return "its container was removed"
        try:
            status = docker("inspect", "--format", "{{.State.ExitCode}}", container_id).strip()
            text = docker("logs", "--tail", str(_LAST_LINES), container_id, stderr=True)
        except SwarmError:
            return self._ending(None)
        entries = logs.merge((None, line) for line in text.splitlines())
        # The log goes on over restarts, so only what follows the last join counts.
        latest = takewhile(lambda entry: " joined with " not in entry.message, reversed(entries))
        if status == "0" and any(entry.stopped_by_app for entry in latest):
            return STOPPED_BY_APP
        last_words = f": {entries[-1].message}" if entries and status == "1" else ""
        return f"its container exited with status {status}{last_words}"

    def _create(self, member: Member) -> None:
        # They import asyncio and cryptography, which most commands spare.
        from overlay.swarm.backends.docker.volume import volume_archive
        from overlay.swarm.shipping import mover, places_of

        settings = self._state.settings
        placed = mover(places := places_of(settings.choices), _VOLUME)
        cast = self._state.cast_for(member, self._state.casting()).moved(placed)
        environment = {
            # A name for all live peers, since a restarted container cannot be told new addresses.
            "OVERLAY_BOOTSTRAP": f"peers:{PORT}",
            "OVERLAY_SECRET": self._state.secret or "",
            "OVERLAY_NETWORK": settings.network,
            "OVERLAY_TOPOLOGY": placed(settings.topology),
            "OVERLAY_FORWARDING": cast.role.forwarding,
            "OVERLAY_APP": cast.role.app or "",
            "OVERLAY_CAST": msgspec.json.encode(cast).decode(),
            "OVERLAY_ON_PARTITION": settings.on_partition,
            "OVERLAY_LOG_LEVEL": settings.log_level,
            "OVERLAY_LOG_JSON": "true",
            "PYTHONUNBUFFERED": "1",  # or a kill would lose what an app has printed
            "OVERLAY_CONDITIONS": msgspec.json.encode(self._state.conditions_for(member)).decode(),
        }
        alias = "outbound" if cast.role.outbound_only else "peers"
        member.container = docker(
            *("create", "--name", f"{self._network}-{member.index}", "--label", self._label),
            *("--network", self._network, "--network-alias", alias),
            *("--publish", f"127.0.0.1::{PORT}", "--no-healthcheck", "--pull", "never"),
            *("--read-only", "--tmpfs", "/tmp", "--stop-timeout", _NO_LIMIT),
            *("--cap-drop", "ALL", "--security-opt", "no-new-privileges"),
            *(f"--env={name}" for name in environment),
            *("--", settings.image),
            environment=environment,
        ).strip()
        member.id = (identity := identity_of(self._state.entropy, member.index)).id
        archive = volume_archive(identity, map(Path, places))
        docker("cp", "-", f"{member.container}:{_VOLUME}", stdin=archive)

    def _await_join(self, member: Member, container_id: str) -> None:
        deadline = time.monotonic() + JOIN_TIMEOUT_S
        while time.monotonic() < deadline:
            (container,) = inspect([container_id])
            if container.status != "running" or container.api is None:
                if self._ending(container_id) == STOPPED_BY_APP:
                    return
                break
            look_again = time.monotonic() + _LOOK_FOR_EXIT_S
            with ApiClient(container.api, token=self._state.api_token) as client:
                while time.monotonic() < look_again:
                    with suppress(Unreachable, Timeout, NotRunning):
                        if client.ready():
                            status = client.status()
                            member.id = status.id
                            if status.record.listens:
                                member.address = status.address
                            member.api = container.api
                            return
                    time.sleep(0.1)
        last_words = docker("logs", "--tail", "1", container_id, stderr=True).strip()
        raise SwarmError(f"container {container_id[:12]} did not join; its log ends: {last_words}")


def _ids(members: Sequence[Member]) -> list[str]:
    return [member.container for member in members if member.container]
