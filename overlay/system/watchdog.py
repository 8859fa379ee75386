"""Runs a command for only as long as its caller keeps extending a deadline.

The command's parent is a small process of its own. So the command and all its descendants are ended
also when the caller is killed or stopped. This file is both sides, and the parent is its `main`.
"""

import ctypes
import os
import select
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from struct import Struct

import psutil

from overlay.system.clock import time_with_sleep

PASSED_ON = ("SIGTERM", "SIGINT", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2")

_ORDER = Struct("!di")
"""A new deadline, and a signal for the command or 0."""
_OVERDUE = b"!"
_LOOK_EVERY_S = 0.02
_PR_SET_CHILD_SUBREAPER = 36
_CANNOT_RUN, _NOT_FOUND, _SIGNALLED = 126, 127, 128


class Watched:
    """The caller's side. At a deadline the processes get SIGTERM, and `grace_s` later SIGKILL."""

    def __init__(
        self, command: Sequence[str], env: Mapping[str, str], deadline: float, grace_s: float
    ) -> None:
        """A deadline is a time of `time_with_sleep`."""
        self._grace_s = grace_s
        self._deadline = deadline
        self.was_overdue = False
        _adopt_orphans()
        self._socket, theirs = socket.socketpair()
        with theirs:
            theirs.set_inheritable(True)
            settings = map(str, (theirs.fileno(), deadline, grace_s))
            program = [sys.executable, "-P", "-m", __name__, *settings, *command]
            self._parent = subprocess.Popen(program, env=env, close_fds=False)

    def extend(self, deadline: float) -> None:
        if deadline > self._deadline + _LOOK_EVERY_S:
            self._deadline = deadline
            self.send_signal(0)

    def send_signal(self, number: int) -> None:
        with suppress(OSError):  # It has ended.
            self._socket.send(_ORDER.pack(self._deadline, number), socket.MSG_DONTWAIT)

    def has_ended(self, within_s: float) -> bool:
        if not select.select([self._socket], [], [], within_s)[0]:
            return False
        with suppress(ConnectionError):
            self.was_overdue |= self._socket.recv(1) == _OVERDUE
        if not self.was_overdue:
            self._parent.wait()
        return True

    def end(self) -> int:
        """End the command unless it has ended, and return its status as a shell would."""
        self._socket.close()
        with suppress(subprocess.TimeoutExpired):
            self._parent.wait(1.5 * self._grace_s)
        if self._parent.returncode is None or self._parent.returncode < 0:
            _end_descendants(0.0)  # Their parent has been stopped or killed.
        return _shell_status(self._parent.wait())


def main(descriptor: str, first_deadline: str, grace: str, *command: str) -> int:
    caller, deadline = socket.socket(fileno=int(descriptor)), float(first_deadline)
    caller.set_inheritable(False)
    was_signalled = False

    def note_signal(*_: object) -> None:
        """One that is sent to the whole group, as by a terminal, reaches the command by itself."""
        nonlocal was_signalled
        was_signalled = True

    for name in PASSED_ON:
        if signal.getsignal(signal.Signals[name]) != signal.SIG_IGN:
            signal.signal(signal.Signals[name], note_signal)
    _adopt_orphans()
    child = None
    while child is None or _reaped(child) is None:
        if select.select([caller], [], [], _LOOK_EVERY_S if child else 0)[0]:
            order = b""
            with suppress(ConnectionError):
                order = caller.recv(_ORDER.size, socket.MSG_WAITALL)
            if len(order) < _ORDER.size:
                break
            deadline, number = _ORDER.unpack(order)
            if number:
                was_signalled = True
                if child is None:
                    return _SIGNALLED + int(number)
                child.send_signal(number)
        elif time_with_sleep() >= deadline:
            with suppress(OSError):
                caller.send(_OVERDUE)
            break
        elif child is None:
            try:
                child = subprocess.Popen(command, close_fds=False)
            except OSError as error:
                print(f"overlay: cannot run {command[0]!r}: {error.strerror}", file=sys.stderr)
                return _NOT_FOUND if isinstance(error, FileNotFoundError) else _CANNOT_RUN
    if child is None:
        return _CANNOT_RUN
    if child.returncode is None or child.returncode < 0 or was_signalled:
        _end_descendants(min(float(grace), deadline + float(grace) - time_with_sleep()))
    return _shell_status(child.wait())


def _reaped(child: "subprocess.Popen[bytes]") -> int | None:
    """The command's status once it has ended. This also reaps the orphans that have."""
    while child.returncode is None and (ended := os.waitpid(-1, os.WNOHANG))[0]:
        if ended[0] == child.pid:
            child.returncode = os.waitstatus_to_exitcode(ended[1])
    return child.returncode


def _adopt_orphans() -> None:
    """Become the parent of each descendant whose own has ended. Only Linux can do that."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, *map(ctypes.c_ulong, (1, 0, 0, 0)))


def _end_descendants(grace_s: float) -> None:
    kill_at, told = time_with_sleep() + grace_s, set[psutil.Process]()
    while True:
        running = []
        for process in told.union(psutil.Process().children(recursive=True)):
            with suppress(psutil.Error):  # It has ended, or is another user's.
                if process.status() != psutil.STATUS_ZOMBIE:
                    if time_with_sleep() >= kill_at:
                        process.kill()
                    elif process not in told:
                        process.terminate()
                    running.append(process)
        if not running:
            return
        told.update(running)
        time.sleep(_LOOK_EVERY_S / 2)


def _shell_status(code: int) -> int:
    return _SIGNALLED - code if code < 0 else code


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
