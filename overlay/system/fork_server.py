"""Calls a function in a process of its own, so that users' code in it cannot affect the caller.

A server is started once, with a fixed hash seed, and forks a child for each call. So every call
starts from the same state, and sets of strings have the same order in each. The server runs no
code of a user's, so it can always end the child when the caller has gone, however that happened.
"""

import gc
import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe, wait
from typing import Any, NoReturn, Self, TypeVar

import psutil

from overlay.core.errors import OverlayError

T = TypeVar("T")
Listener = Callable[[str], None]

_SERVE = f"import sys; sys.path[:] = sys.argv[2:]; import {__name__} as i; i.serve(sys.argv[1])"
_PROGRESS_EVERY_S = 0.05
_LOOK_FOR_EXIT_S = 0.5
_LAST_LINES = 12
_EXPLAINED = 70
"""The exit status of a child whose last line says why it ended."""


class ForkServer:
    """A context manager. Nothing that it has started outlives the block."""

    def __init__(self, name: str) -> None:
        """`name` is what an error calls the child, such as "the simulator"."""
        self._name = name
        self._server: tuple[subprocess.Popen[bytes], Connection] | None = None
        self._starting = threading.Lock()
        self._is_interrupted = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._server is not None:
            (process, connection), self._server = self._server, None
            with process:
                connection.close()

    def interrupt(self) -> None:
        """End the child of a call that another thread is making. That call and later ones fail."""
        with self._starting:
            self._is_interrupted = True
            if self._server is not None and not self._server[1].closed:
                with socket.socket(fileno=os.dup(self._server[1].fileno())) as end:
                    end.shutdown(socket.SHUT_RDWR)

    def call(
        self,
        work: Callable[[Listener], T],
        show: Listener = lambda _: None,
        output: Listener = lambda _: None,
    ) -> T:
        """The result of `work(show)`, which must be picklable, or the `OverlayError` it raises.

        `output` gets each line that the child writes. If the child ends in any other way, the
        error says how, and has its last lines as notes.
        """
        if not hasattr(os, "fork"):
            return work(show)
        with self._starting:
            if self._is_interrupted:
                raise OverlayError(f"{self._name} was interrupted")
            process, connection = self._server = self._server or _start_server()
        last_lines, outcome = deque[str](maxlen=_LAST_LINES), None
        try:
            connection.send(work)
            status = None
            while status is None:
                kind, content = connection.recv()
                if kind == "exit":
                    status = content
                elif kind == "output":
                    last_lines.extend(content)
                    for line in content:
                        output(line)
                elif kind == "progress":
                    show(content)
                else:
                    outcome = content
        except (EOFError, ConnectionError):
            if process.poll() is None:
                connection.close()
            last_lines.extend(process.communicate()[1].decode(errors="replace").splitlines())
            status = process.returncode
        if outcome is None:
            raise self._death(status, last_lines)
        result: T | OverlayError = pickle.loads(outcome)
        if isinstance(result, OverlayError):
            raise result
        return result

    def _death(self, status: int, last_lines: deque[str]) -> OverlayError:
        if status < 0:
            error = OverlayError(f"{self._name} was ended by a signal: {signal.strsignal(-status)}")
        elif status == _EXPLAINED and last_lines:
            error = OverlayError(f"{self._name} failed: {last_lines.pop()}")
        else:
            error = OverlayError(f"{self._name} exited unasked, with status {status}")
        for line in last_lines:
            error.add_note(line)
        return error


def fail(explanation: str) -> NoReturn:
    """End a child at once, whatever would catch an exception. The last line names the cause."""
    os.write(2, f"\n{explanation.strip()}\n".encode(errors="backslashreplace"))
    _exit(_EXPLAINED)


def _start_server() -> tuple[subprocess.Popen[bytes], Connection]:
    ours, theirs = Pipe()
    with theirs:
        process = subprocess.Popen(
            [sys.executable, "-P", "-c", _SERVE, str(theirs.fileno()), *map(str, sys.path)],
            env={**os.environ, "PYTHONHASHSEED": "0"},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            pass_fds=[theirs.fileno()],
        )
    return process, ours


def serve(descriptor: str) -> NoReturn:
    """The server's program. It ends when the caller's end of the connection closes."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    with suppress(EOFError, ConnectionError), Connection(int(descriptor)) as caller:
        while True:
            _supervise(caller.recv(), caller)
    os._exit(0)


def _supervise(work: Callable[[Listener], object], caller: Connection) -> None:
    (messages, child_messages), (output, child_output) = Pipe(duplex=False), os.pipe()
    gc.collect()  # so that each child's collections come at the same moments
    if (pid := os.fork()) == 0:
        caller.close()
        messages.close()
        os.close(output)
        _work(work, child_messages, child_output)
    child_messages.close()
    os.close(child_output)
    child, rest = psutil.Process(pid), b""
    sources: list[Any] = [caller, messages, output]
    try:
        # A process that the child has started may hold the pipes open after its end.
        while len(sources) > 1:
            has_ended = child.status() == psutil.STATUS_ZOMBIE
            if not (ready := wait(sources, 0 if has_ended else _LOOK_FOR_EXIT_S)) and has_ended:
                break
            if caller in ready:
                raise EOFError
            if messages in ready:
                try:
                    message = messages.recv()
                except (EOFError, OSError):
                    sources.remove(messages)
                else:
                    caller.send(message)
            if output in ready:
                if not (part := os.read(output, 1 << 16)):
                    sources.remove(output)
                *lines, rest = (rest + part).split(b"\n")
                _send_lines(caller, lines)
    finally:
        _kill_descendants(child)
        os.kill(pid, signal.SIGKILL)  # not yet waited for, so the pid is still its own
        _, status = os.waitpid(pid, 0)
        messages.close()
        os.close(output)
    _send_lines(caller, [rest])
    caller.send(("exit", os.waitstatus_to_exitcode(status)))


def _send_lines(caller: Connection, lines: list[bytes]) -> None:
    caller.send(("output", [line.decode(errors="backslashreplace") for line in lines if line]))


def _work(work: Callable[[Listener], object], messages: Connection, output: int) -> NoReturn:
    shown_at = 0.0

    def show(line: str) -> None:
        nonlocal shown_at
        if (now := time.monotonic()) >= shown_at + _PROGRESS_EVERY_S:
            shown_at = now
            messages.send(("progress", line))

    try:
        os.dup2(output, 1)
        os.dup2(output, 2)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        sys.dont_write_bytecode = True  # or it would litter a folder of results that is run again
        try:
            result = work(show)
        except OverlayError as error:
            result = error
        sys.stdout.flush()
        messages.send(("outcome", pickle.dumps(result)))
    except BaseException:
        fail(traceback.format_exc())
    finally:
        _exit(0)


def _exit(status: int) -> NoReturn:
    try:
        _kill_descendants(psutil.Process())
    finally:
        os._exit(status)


def _kill_descendants(process: psutil.Process) -> None:
    with suppress(psutil.Error):
        for each in process.children(recursive=True):
            with suppress(psutil.Error):
                each.kill()
