"""Asks and signals the workers that run on the same machine, or in the same pod."""

import socket
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import msgspec
import psutil

from overlay.core.errors import error_from_code
from overlay.swarm import processes
from overlay.swarm.backends.local import ports
from overlay.swarm.backends.local.control_messages import (
    ControlReply,
    ControlRequest,
    Signal,
    Start,
    Stop,
    ending_file,
)
from overlay.swarm.logs import last_words
from overlay.swarm.state import JOIN_TIMEOUT_S, Condition, SwarmError, Worker, log_name

_SIGNALS = {"kill": processes.kill, "stop": processes.stop, "resume": processes.resume}


class WorkerControl:
    def __init__(self, tag: str, control_token: str, logs: Path) -> None:
        self._tag = tag
        self._control_token = control_token
        self._logs = logs

    def request(self, worker: Worker, action: Start | Stop) -> ControlReply:
        """Raises what the worker reports, or `SwarmError` if it gives no answer."""
        if isinstance(action, Start):
            ending_file(self._logs, action.index).unlink(missing_ok=True)
        answer = b""
        if self.condition(worker) != "killed":  # or its port may be someone else's by now
            address = (ports.HOST, worker.control_port)
            with suppress(OSError), socket.create_connection(address, 2 * JOIN_TIMEOUT_S) as link:
                link.sendall(ControlRequest(self._control_token, action).line())
                if isinstance(action, Stop) and action.graceful:
                    self._await_hand_over(worker, link)
                with link.makefile("rb") as stream:
                    answer = stream.readline()
        if not answer.endswith(b"\n"):
            log = self._logs / log_name(pid := worker.process.pid)
            raise SwarmError(f"process {pid} stopped answering{last_words(log)}")
        reply = msgspec.json.decode(answer, type=ControlReply)
        if reply.error_code is not None:
            raise error_from_code(reply.error_code, reply.error)
        return reply

    def signal(self, workers: Iterable[Worker], signal: Signal) -> None:
        _SIGNALS[signal]((worker.process for worker in workers), self._tag)

    def condition(self, worker: Worker) -> Condition:
        with suppress(psutil.Error):
            if process := processes.find(worker.process, self._tag):
                return "frozen" if process.status() == psutil.STATUS_STOPPED else "running"
        return "killed"

    def endings(self) -> dict[int, str]:
        """Why peers have ended by themselves, by their indices."""
        endings = {}
        for file in self._logs.glob(ending_file("", "[0-9]*").name):
            with suppress(FileNotFoundError):
                endings[int(file.stem)] = file.read_text(errors="replace")
        return endings

    def _await_hand_over(self, worker: Worker, link: socket.socket) -> None:
        """Wait for the answer while the worker runs, since leaving has no time limit."""
        while True:
            try:
                link.recv(1, socket.MSG_PEEK)
                return
            except TimeoutError:
                if self.condition(worker) != "running":
                    raise
