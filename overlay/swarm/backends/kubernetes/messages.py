"""What commands, the forwarder and the agents say to each other."""

from msgspec import Struct

from overlay.core.limits import MIB
from overlay.swarm.backends.framing import Outcome
from overlay.swarm.backends.local.control_messages import Signal, Start, Stop
from overlay.swarm.state import Condition, ProcessId, Worker
from overlay.system.release import Release

AGENT_PORT = 7000
"""On the pod's loopback, which only a port-forward reaches."""
CODE_FOLDER = "/tmp/code"
PLACE_FILE, CONTACT_FILE = "cluster.json", "forwarder.json"
"""In the swarm's folder: where its Job is, and where its forwarder listens."""
MOST_LOG_BYTES = MIB
"""In one answer of an agent."""
SILENCE_S = 15.0
"""A connection to a pod on which no report comes for so long is given up, and made again."""


# To an agent.


class Look(Struct, frozen=True, tag=True):
    """Asks for a report. It comes when there is news, or after `wait_s`."""

    log_sizes: dict[int, int]
    """How much of each worker's log the asker has, by pid."""
    known: int = 0
    """The serial number of the asker's latest report."""
    wait_s: float = 0.0


class Fork(Struct, frozen=True, tag=True):
    count: int
    log_level: str
    files: dict[str, bytes]
    """The user's programs, by their places below `CODE_FOLDER`."""


class Command(Struct, frozen=True, tag=True):
    worker: Worker
    action: Start | Stop


class SendSignal(Struct, frozen=True, tag=True):
    workers: list[Worker]
    signal: Signal


class RelayCalls(Struct, frozen=True, tag=True):
    """From here on, the stream carries the calls of `worker_calls` and their answers."""

    worker: Worker


AgentRequest = Look | Fork | Command | SendSignal


class PodReport(Struct, frozen=True, kw_only=True):
    serial: int
    """It rises with each change."""
    release: Release
    open_files: int
    workers: dict[int, Condition]
    """Those that have not ended, by pid."""
    endings: dict[int, str]
    """Of the peers that have ended by themselves, by index."""


class AgentAnswer(Struct, frozen=True):
    outcome: Outcome
    report: PodReport
    """Made after the request was carried out."""
    logs: dict[int, bytes] = {}
    """For a `Look`: how each log goes on."""


# To the forwarder.


class Provide(Struct, frozen=True, tag=True):
    """Make the Job or let it grow. The answer is a `View`, once the new pods can be used."""

    pods: int
    peers: int
    processes: int


class Show(Struct, frozen=True, tag=True):
    """The answer is a `View`."""

    with_logs: bool = False
    """Whether to bring the copies of the logs up to date first."""


class Ask(Struct, frozen=True, tag=True):
    pod: str
    request: AgentRequest


class Forward(Struct, frozen=True, tag=True):
    """Forward a port on loopback to the same port of a pod. The answer is that port."""

    pod: str
    port: int | None
    """The one to keep, if it can be had."""


class Connect(Struct, frozen=True, tag=True):
    """After the answer, the connection is a stream to the pod's agent."""

    pod: str


class Detach(Struct, frozen=True, tag=True):
    """Lift the Job's deadline."""


class Destroy(Struct, frozen=True, tag=True):
    """Delete the Job and its pods, and exit."""


ForwarderRequest = Provide | Show | Ask | Forward | Connect | Detach | Destroy


class PodView(Struct, frozen=True):
    ip: str
    connection: str | None
    """Tells the present one from any earlier one."""
    report: PodReport | None
    ending: str | None


View = dict[str, PodView]
"""By the pods' names."""


class Contact(Struct, frozen=True):
    process: ProcessId
    port: int
