"""The program of a pod. Its arguments are the swarm's tag, and the pod's name and IP address.

It forks and commands the pod's workers as the local backend does, reports on them, connects streams
to their peers, and relays a run's calls.
"""

import asyncio
import os
import secrets
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

import msgspec
from msgspec.structs import replace

from overlay.core.limits import MIB
from overlay.swarm import capacity
from overlay.swarm.backends.framing import framed, outcome_of, receive
from overlay.swarm.backends.kubernetes.messages import (
    AGENT_PORT,
    CODE_FOLDER,
    MOST_LOG_BYTES,
    AgentAnswer,
    AgentRequest,
    Command,
    Fork,
    Look,
    PodReport,
    RelayCalls,
    SendSignal,
)
from overlay.swarm.backends.kubernetes.multiplexing import Multiplexer, Stream, splice
from overlay.swarm.backends.local import ports
from overlay.swarm.backends.local.control import WorkerControl
from overlay.swarm.backends.local.control_messages import ControlRequest, Launch, MakeCalls
from overlay.swarm.backends.local.launching import Launcher
from overlay.swarm.shipping import unpack
from overlay.swarm.state import Worker
from overlay.system.release import this_release
from overlay.system.streams import send_to, until_one_ends
from overlay.system.tasks import Tasks

_LOGS = Path("/tmp/logs")
_LOOK_EVERY_S = 0.2
_MOST_THREADS = 1000
"""Each request to a worker has one, for as long as a join or a hand-over takes."""


class Agent:
    def __init__(self, tag: str, pod: str, ip: str) -> None:
        self._pod, self._ip = pod, ip
        self._control_token = secrets.token_hex(16)
        self._control = WorkerControl(tag, self._control_token, _LOGS)
        self._launcher, self._forking = Launcher(tag, keep=True), asyncio.Lock()
        self._threads = ThreadPoolExecutor(_MOST_THREADS)
        self._tasks = Tasks()
        self._workers: list[Worker] = []
        self._report = PodReport(
            serial=1,
            release=this_release(),
            open_files=capacity.raise_open_file_limit(),
            workers={},
            endings={},
        )

    async def serve(self) -> None:
        _LOGS.mkdir(exist_ok=True)
        server = await asyncio.start_server(self._serve_forwarder, "127.0.0.1", AGENT_PORT)
        await server.serve_forever()

    async def _serve_forwarder(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        multiplexer = Multiplexer(lambda stream, port: self._tasks.spawn(self._serve(stream, port)))
        with closing(writer):
            await multiplexer.run(partial(reader.read, MIB), partial(send_to, writer))

    async def _serve(self, stream: Stream, port: int) -> None:
        with closing(stream), suppress(EOFError, OSError):
            if port != AGENT_PORT:
                return await splice(stream, *await asyncio.open_connection(self._ip, port))
            request = await receive(stream.read_exactly, AgentRequest | RelayCalls)
            if isinstance(request, RelayCalls):
                return await self._relay_calls(stream, request.worker)
            outcome = await outcome_of(self._carry_out(request))
            report = self._look()  # first, so that the logs hold all that led to it
            logs = self._new_logs(request) if isinstance(request, Look) else {}
            await stream.write(framed(AgentAnswer(outcome, report, logs)))

    async def _relay_calls(self, stream: Stream, worker: Worker) -> None:
        """Pass each batch on with the time of its arrival, and the answers back as they are."""

        async def pass_on() -> None:
            while True:
                batch = await receive(stream.read_exactly, msgspec.Raw)
                await send_to(writer, framed((time.time(), batch)))

        async def pass_back() -> None:
            while answers := await reader.read(MIB):
                await stream.write(answers)

        reader, writer = await asyncio.open_connection(ports.HOST, worker.control_port)
        with closing(writer):
            writer.write(ControlRequest(self._control_token, MakeCalls()).line())
            await until_one_ends(pass_on(), pass_back())

    async def _carry_out(self, request: AgentRequest) -> object:
        on_thread = partial(asyncio.get_running_loop().run_in_executor, self._threads)
        match request:
            case Look():
                await self._await_news(request)
            case Fork():
                async with self._forking:
                    return await on_thread(self._fork, request)
            case Command(worker, action):
                return await on_thread(self._control.request, worker, action)
            case SendSignal(workers, signal):
                await on_thread(self._control.signal, workers, signal)
        return None

    def _fork(self, request: Fork) -> list[Worker]:
        unpack(request.files, Path(CODE_FOLDER))
        launch = Launch(
            count=request.count,
            folder=str(_LOGS),
            logs=str(_LOGS),
            log_level=request.log_level,
            control_token=self._control_token,
            tied_to=None,
        )
        forked: list[Worker] = []
        self._launcher.fork(launch, forked.extend)
        self._workers += forked
        return [replace(worker, pod=self._pod) for worker in forked]

    async def _await_news(self, look: Look) -> None:
        deadline = time.monotonic() + look.wait_s
        while time.monotonic() < deadline:
            await asyncio.sleep(_LOOK_EVERY_S)
            if self._look().serial != look.known or self._grown_logs(look):
                return

    def _look(self) -> PodReport:
        workers = {}
        for worker in list(self._workers):
            if (condition := self._control.condition(worker)) == "killed":
                self._workers.remove(worker)
            else:
                workers[worker.process.pid] = condition
        report = replace(self._report, workers=workers, endings=self._control.endings())
        if report != self._report:
            self._report = replace(report, serial=report.serial + 1)
        return self._report

    def _grown_logs(self, look: Look) -> dict[int, Path]:
        files = {int(file.stem): file for file in _LOGS.glob("*.log")}
        return {pid: f for pid, f in files.items() if f.stat().st_size > look.log_sizes.get(pid, 0)}

    def _new_logs(self, look: Look) -> dict[int, bytes]:
        logs, room = {}, MOST_LOG_BYTES
        for pid, file in self._grown_logs(look).items():
            with file.open("rb") as log:
                log.seek(look.log_sizes.get(pid, 0))
                logs[pid] = log.read(room)
            if not (room := room - len(logs[pid])):
                break
        return logs


def main() -> None:
    # The peers die with it. A Job replaces only a pod that has failed, so the status is not 0.
    signal.signal(signal.SIGTERM, lambda number, _: os._exit(128 + number))
    asyncio.run(Agent(*sys.argv[1:]).serve())


if __name__ == "__main__":
    main()
