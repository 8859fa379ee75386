"""The Docker engine, through its command line."""

import os
import subprocess
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import msgspec

from overlay.swarm.state import SwarmError

PORT = 7000
_TIMEOUT_S = 300.0
_AT_ONCE = 6


class Container(msgspec.Struct, frozen=True):
    id: str
    image: str
    status: str
    ip: str
    """Empty unless it is running or paused."""
    api: str | None
    """Where its port is published on this machine."""


class _Binding(msgspec.Struct, rename="pascal"):
    host_port: str


class _Endpoint(msgspec.Struct):
    ip: str = msgspec.field(name="IPAddress")


class _Networking(msgspec.Struct, rename="pascal"):
    ports: dict[str, list[_Binding] | None] | None
    networks: dict[str, _Endpoint]


class _Run(msgspec.Struct, rename="pascal"):
    status: str


class _Inspection(msgspec.Struct, rename="pascal"):
    id: str
    image: str
    state: _Run
    network_settings: _Networking


def docker(
    *arguments: str,
    environment: Mapping[str, str] | None = None,
    stderr: bool = False,
    stdin: bytes = b"",
    timeout_s: float | None = _TIMEOUT_S,
) -> str:
    """Run one command and return its stdout, or else its stderr. Raises `SwarmError`."""
    try:
        result = subprocess.run(
            ["docker", *arguments],
            env={**os.environ, **(environment or {})},
            input=stdin,
            capture_output=True,
            timeout=timeout_s,
            # Ctrl-C must not cut a command short, or a container could appear after the clean-up.
            start_new_session=True,
        )
    except FileNotFoundError:
        raise SwarmError("--backend docker needs the docker command, which is missing") from None
    except subprocess.TimeoutExpired:
        raise SwarmError(f"docker {arguments[0]} took more than {timeout_s:g} s") from None
    if result.returncode != 0:
        complaint = result.stderr.decode(errors="replace").strip()
        raise SwarmError(f"docker {arguments[0]} failed: {complaint}")
    return (result.stderr if stderr else result.stdout).decode(errors="replace")


def inspect(container_ids: Sequence[str]) -> list[Container]:
    if not container_ids:
        return []
    printed = docker("container", "inspect", *container_ids)
    containers = []
    for item in msgspec.json.decode(printed, type=list[_Inspection]):
        networking = item.network_settings
        ip = next((endpoint.ip for endpoint in networking.networks.values()), "")
        bindings = (networking.ports or {}).get(f"{PORT}/tcp")
        api = f"127.0.0.1:{bindings[0].host_port}" if bindings else None
        containers.append(Container(item.id, item.image, item.state.status, ip, api))
    return containers


def divide(sides: Sequence[Sequence[str]]) -> None:
    """Let running containers of one network reach only their own side. One side ends that."""
    groups = [inspect(side) for side in sides]
    script = Path(__file__).with_name("partition.py").read_text()  # the image may be of any release

    def isolate(container: Container, group: Sequence[Container]) -> None:
        others = [other.ip for side in groups if side is not group for other in side]
        docker(
            *("run", "--rm", "--network", f"container:{container.id}", "--no-healthcheck"),
            *("--user", "0", "--cap-drop", "ALL", "--cap-add", "NET_ADMIN"),
            *("--entrypoint", "python3", container.image),
            *("-c", script, *others),
        )

    with ThreadPoolExecutor(_AT_ONCE) as pool:
        for job in [pool.submit(isolate, one, group) for group in groups for one in group]:
            job.result()
