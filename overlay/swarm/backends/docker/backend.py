"""Peers in Docker containers, on a network of their own."""

import tempfile
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import msgspec

from overlay.client import ApiClient
from overlay.core.errors import NotRunning, Timeout, Unreachable
from overlay.swarm import capacity, shaping
from overlay.swarm.backends.docker.app_files import app_files, copy_app
from overlay.swarm.backends.docker.engine import PORT, divide, docker, inspect
from overlay.swarm.errors import SwarmError
from overlay.swarm.peer_defaults import JOIN_TIMEOUT_S
from overlay.swarm.progress import Report
from overlay.swarm.state import Condition, Member, State

_CONDITIONS: dict[str, Condition] = {"running": "running", "paused": "frozen"}
_LOOK_FOR_EXIT_S = 2.0
_APP_FOLDER = "/data/app"
_LEAVE_S = 20
"""Docker's own 10 s could end a peer while it hands over its keys."""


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
            if member.container not in statuses:
                member.container = None
            if member.condition in ("running", "frozen"):
                status = statuses.get(member.container or "", "")
                member.condition = _CONDITIONS.get(status, "killed")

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

    def start(self, member: Member, bootstrap: Sequence[str]) -> None:
        is_restart = member.container is not None
        with self._creating:
            if member.index in self._abandoned:
                return
            if member.container is None:
                member.container = self._create(member)
                self._copy_app(member.container)
            docker("start", member.container)
        self._await_join(member, member.container)
        if is_restart:  # with the conditions that it was created with
            with suppress(SwarmError):
                shaping.tell(self._state, [member])

    def kill(self, members: Sequence[Member], *, graceful: bool) -> None:
        self._abandon(members)
        alive = set(self._list("ps", "--quiet", "--no-trunc"))
        if victims := [container for container in _ids(members) if container in alive]:
            docker("stop" if graceful else "kill", *victims)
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
            text = docker("logs", member.container, stderr=True) if member.container else ""
            return [(member.index, line) for line in text.splitlines()]

        with ThreadPoolExecutor(4) as pool:
            return [line for lines in pool.map(read, members) for line in lines]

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

    def _create(self, member: Member) -> str:
        settings = self._state.settings
        environment = {
            # A name for all live peers, since a restarted container cannot be told new addresses.
            "OVERLAY_BOOTSTRAP": f"peers:{PORT}",
            "OVERLAY_SECRET": self._state.secret or "",
            "OVERLAY_NETWORK": settings.network,
            "OVERLAY_TOPOLOGY": settings.topology,
            "OVERLAY_FORWARDING": settings.forwarding,
            "OVERLAY_LOG_LEVEL": settings.log_level,
            "OVERLAY_LOG_JSON": "true",
            "OVERLAY_CONDITIONS": msgspec.json.encode(self._state.conditions_for(member)).decode(),
        }
        if settings.app is not None:
            environment["OVERLAY_APP"] = f"{_APP_FOLDER}/{app_files(Path(settings.app))[1]}"
        return docker(
            *("create", "--name", f"{self._network}-{member.index}", "--label", self._label),
            *("--network", self._network, "--network-alias", "peers"),
            *("--publish", f"127.0.0.1::{PORT}", "--no-healthcheck", "--pull", "never"),
            *("--read-only", "--tmpfs", "/tmp", "--stop-timeout", str(_LEAVE_S)),
            *("--cap-drop", "ALL", "--security-opt", "no-new-privileges"),
            *(f"--env={name}" for name in environment),
            *("--", settings.image),
            environment=environment,
        ).strip()

    def _copy_app(self, container_id: str) -> None:
        """Into the container's volume, which is all that can be written to."""
        if (app := self._state.settings.app) is not None:
            with tempfile.TemporaryDirectory() as folder:
                copy_app(Path(app), Path(folder, "app"))
                docker("cp", str(Path(folder, "app")), f"{container_id}:{_APP_FOLDER}")

    def _await_join(self, member: Member, container_id: str) -> None:
        deadline = time.monotonic() + JOIN_TIMEOUT_S
        while time.monotonic() < deadline:
            (container,) = inspect([container_id])
            if container.status != "running" or container.api is None:
                break
            look_again = time.monotonic() + _LOOK_FOR_EXIT_S
            with ApiClient(container.api, token=self._state.api_token) as client:
                while time.monotonic() < look_again:
                    with suppress(Unreachable, Timeout, NotRunning):
                        if client.ready():
                            status = client.status()
                            member.id, member.address = status.id, status.address
                            member.api = container.api
                            return
                    time.sleep(0.1)
        last_words = docker("logs", "--tail", "1", container_id, stderr=True).strip()
        raise SwarmError(f"container {container_id[:12]} did not join; its log ends: {last_words}")


def _ids(members: Sequence[Member]) -> list[str]:
    return [member.container for member in members if member.container]
