"""A command's end of the forwarder. It starts one if none is running, as after a reboot."""

import os
import shutil
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from typing import Any

import msgspec

from overlay.swarm import processes
from overlay.swarm.backends.framing import LENGTH, Outcome, framed
from overlay.swarm.backends.kubernetes.messages import (
    CONTACT_FILE,
    PLACE_FILE,
    Connect,
    Contact,
    Destroy,
    ForwarderRequest,
    Show,
)
from overlay.swarm.backends.local import ports
from overlay.swarm.logs import last_words
from overlay.swarm.state import ProcessId, State, SwarmError
from overlay.swarm.state_folder import StateFolder
from overlay.system.extras import require

_PROGRAM = "overlay.swarm.backends.kubernetes.forwarder"


class _Ended(SwarmError):
    pass


class ForwarderClient:
    """Threads may share it. Its methods block, and raise `OverlayError`."""

    def __init__(self, state: State, folder: StateFolder) -> None:
        self._state, self._folder = state, folder
        self._log = folder.path / "forwarder.log"

    @property
    def has_job(self) -> bool:
        """Whether a Job may have been made."""
        return (self._folder.path / PLACE_FILE).exists()

    def request(self, request: ForwarderRequest, shape: Any = None) -> Any:
        try:
            link, result = self._exchange(request, shape)
        except _Ended:  # One whose owner has ended deletes the Job, and exits.
            if not isinstance(request, Show | Destroy):
                raise
            self._end()
            link, result = self._exchange(request, shape)
        link.close()
        return result

    def connect(self, pod: str) -> socket.socket:
        """A stream to the pod's agent."""
        return self._exchange(Connect(pod), None)[0]

    def destroy(self) -> None:
        """Delete the Job, end the forwarder, and forget both."""
        if self.has_job or self._contact():
            self.request(Destroy())
        self._end()
        (self._folder.path / PLACE_FILE).unlink(missing_ok=True)
        shutil.rmtree(self._folder.logs, ignore_errors=True)

    def _end(self) -> None:
        if contact := self._contact():
            processes.kill([contact.process], self._state.tag)

    def _exchange(self, request: ForwarderRequest, shape: Any) -> tuple[socket.socket, Any]:
        contact, link = self._contact() or self._start(), socket.socket()

        def read(size: int) -> bytes:
            data = b""
            while len(data) < size:
                if not (part := link.recv(size - len(data))):
                    raise ConnectionResetError
                data += part
            return data

        try:
            link.connect((ports.HOST, contact.port))
            link.sendall(self._state.control_token.encode() + framed(request))
            (size,) = LENGTH.unpack(read(LENGTH.size))
            return link, msgspec.msgpack.decode(read(size), type=Outcome).result(shape)
        except BaseException as error:
            link.close()
            if isinstance(error, OSError):
                raise _Ended(f"the forwarder has ended{last_words(self._log)}") from None
            raise

    def _contact(self) -> Contact | None:
        with suppress(FileNotFoundError, msgspec.DecodeError):
            text = (self._folder.path / CONTACT_FILE).read_bytes()
            contact = msgspec.json.decode(text, type=Contact)
            return contact if processes.find(contact.process, self._state.tag) else None
        return None

    def _start(self) -> Contact:
        import fcntl

        require("kubernetes_asyncio", "--backend kubernetes", "kubernetes")
        state, folder = self._state, self._folder
        owner: ProcessId | None = processes.identify(os.getpid())
        if self.has_job:  # A Job whose owner has ended is left to its deadline.
            owner = state.tied_to if state.tied_to and processes.find(state.tied_to) else None
        arguments = state.tag, folder.name, folder.home, msgspec.json.encode(owner)
        try:
            lock = open(folder.path / "forwarder.lock", "w")  # noqa: SIM115
        except FileNotFoundError:
            raise folder.missing() from None
        with lock, self._log.open("a") as log:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if contact := self._contact():
                return contact
            process = subprocess.Popen(
                [sys.executable, "-m", _PROGRAM, *arguments],
                cwd=processes.IMPORT_ROOT,
                env=_environment(),
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=log,
                start_new_session=True,
            )
            threading.Thread(target=process.wait, daemon=True).start()  # reaps it
            assert process.stdout is not None
            try:
                with process.stdout:
                    complaint = process.stdout.readline().decode().strip()
            except BaseException:
                process.kill()
                raise
        if contact := self._contact():
            return contact
        cause = complaint or f"the forwarder did not start{last_words(self._log)}"
        remedy = f"; if the cluster is gone for good, delete {folder.path}" if self.has_job else ""
        raise SwarmError(cause + remedy)


def _environment() -> dict[str, str]:
    """Ours, with the paths in KUBECONFIG such that they hold in another working directory."""
    paths = filter(None, os.environ.get("KUBECONFIG", "").split(os.pathsep))
    absolute = os.pathsep.join(os.path.abspath(os.path.expanduser(path)) for path in paths)
    return {**os.environ, "KUBECONFIG": absolute}
