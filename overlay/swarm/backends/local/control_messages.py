"""What the harness and its worker processes say to each other: one line of JSON each way."""

from pathlib import Path
from typing import Literal

from msgspec import Struct, json

from overlay.core.conditions import NetworkConditions
from overlay.core.partition_policy import OnPartition
from overlay.swarm.roles import Cast
from overlay.swarm.state import ProcessId

Signal = Literal["kill", "stop", "resume"]

COMMIT = b"recorded\n"
"""Tells the launcher that the state file names its workers, so they may outlive it."""


def ending_file(logs: Path | str, index: int | str) -> Path:
    """Where a worker says why that peer has ended by itself. The worker may have others."""
    return Path(logs, f"{index}.ending")


class Launch(Struct, frozen=True, kw_only=True):
    """A line of the launcher's standard input, which unlike its arguments nobody else can read."""

    count: int
    folder: str
    logs: str
    log_level: str
    control_token: str
    tied_to: ProcessId | None


class Start(Struct, frozen=True, kw_only=True, tag=True):
    index: int
    listen: str
    bootstrap: list[str]
    network: str
    secret: str | None
    data_dir: str | None
    identity_seed: bytes | None
    seed: int
    topology: str
    cast: Cast
    coordinates: tuple[float, float] | None
    conditions: NetworkConditions = NetworkConditions()
    wait: bool = True
    """Whether to answer when the peer has joined, or as soon as it listens."""
    on_partition: OnPartition = "continue"


class Stop(Struct, frozen=True, tag=True):
    indices: list[int]
    graceful: bool


class MakeCalls(Struct, frozen=True, tag=True):
    """From here on, the connection carries the calls of `worker_calls` and their answers."""


class ControlRequest(Struct, frozen=True):
    control_token: str
    action: Start | Stop | MakeCalls

    def line(self) -> bytes:
        return json.encode(self) + b"\n"


class ControlReply(Struct, frozen=True, kw_only=True):
    id: str = ""
    address: str = ""
    error_code: str | None = None
    error: str = ""
