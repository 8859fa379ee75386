"""The forwarder's connection to one pod, and what it knows of that pod."""

import asyncio
import secrets
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path

import msgspec

from overlay.swarm.backends.framing import framed, receive
from overlay.swarm.backends.kubernetes.cluster import Cluster
from overlay.swarm.backends.kubernetes.messages import (
    AGENT_PORT,
    MOST_LOG_BYTES,
    SILENCE_S,
    AgentAnswer,
    AgentRequest,
    Look,
    PodReport,
    PodView,
)
from overlay.swarm.backends.kubernetes.multiplexing import Multiplexer, Stream
from overlay.swarm.state import SwarmError, log_name
from overlay.system.streams import until_one_ends

_REPORT_EVERY_S = 2.0
_RETRY_S = 0.5


class PodLink:
    """It follows the pod's reports, and copies its logs, which then outlive it."""

    def __init__(self, cluster: Cluster, name: str, ip: str, logs: Path) -> None:
        self.name = name
        self.connection: str | None = None
        """A new name for each, from its first report until it ends."""
        self.trouble: str | None = None
        """Why the last connection failed or ended."""
        self.ending: str | None = None
        self._cluster, self._ip, self._logs = cluster, ip, logs
        self._multiplexer: Multiplexer | None = None
        self._report: PodReport | None = None
        self._log_sizes: dict[int, int] = {}

    def view(self) -> PodView:
        return PodView(self._ip, self.connection, self._report, self.ending)

    async def keep_connected(self, lost: Callable[[], None]) -> None:
        while True:
            try:
                async with self._cluster.port_forward(self.name) as connection:
                    self._multiplexer = Multiplexer()
                    try:
                        await until_one_ends(self._multiplexer.run(*connection), self._follow())
                    finally:
                        self._multiplexer = self.connection = None
                self.trouble = "its agent does not answer"
            except SwarmError as error:
                self.trouble = str(error)
            lost()
            await asyncio.sleep(_RETRY_S)

    def open(self, port: int) -> Stream:
        if self._multiplexer is None:
            raise self._lost()
        return self._multiplexer.open(port)

    async def ask(self, request: AgentRequest) -> msgspec.Raw:
        """The agent's result, still encoded."""
        result: msgspec.Raw = (await self._exchange(request)).outcome.result(msgspec.Raw)
        return result

    async def fetch_logs(self) -> None:
        """Copy all that has been logged by now, if the pod can be reached."""
        with suppress(SwarmError):
            while await self._look(0.0):
                pass

    async def _follow(self) -> None:
        is_behind = True
        while True:
            async with asyncio.timeout(SILENCE_S):
                is_behind = await self._look(0.0 if is_behind else _REPORT_EVERY_S)
            self.connection = self.connection or secrets.token_hex(4)

    async def _look(self, wait_s: float) -> bool:
        """Get a report and the next part of the logs, and say whether more is left."""
        sizes = dict(self._log_sizes)
        look = Look(sizes, self._report.serial if self._report else 0, wait_s)
        logs = (await self._exchange(look)).logs
        self._logs.mkdir(exist_ok=True)
        for pid, data in logs.items():  # another look may have brought the same bytes
            (path := self._logs / log_name(pid, self.name)).touch()
            with path.open("r+b") as file:
                file.seek(sizes.get(pid, 0))
                file.write(data)
                self._log_sizes[pid] = max(file.tell(), self._log_sizes.get(pid, 0))
        return sum(map(len, logs.values())) >= MOST_LOG_BYTES

    async def _exchange(self, request: AgentRequest) -> AgentAnswer:
        with closing(self.open(AGENT_PORT)) as stream:
            try:
                await stream.write(framed(request))
                answer: AgentAnswer = await receive(stream.read_exactly, AgentAnswer)
            except EOFError:
                raise self._lost() from None
            except msgspec.DecodeError:
                raise SwarmError("its image is not one of this release of overlay") from None
        if self._report is None or answer.report.serial > self._report.serial:
            self._report = answer.report
        return answer

    def _lost(self) -> SwarmError:
        return SwarmError(f"pod {self.name} {self.ending or 'does not answer'}")
