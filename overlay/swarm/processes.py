"""Signals that reach the process that was meant, or none."""

import os
import signal
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import psutil

from overlay.swarm.state import ProcessId, SwarmError

IMPORT_ROOT = Path(__file__).parents[2]
"""The working directory in which `python -m overlay...` runs this very copy of the package."""

_HALF_A_TICK_S = 0.005
_SIGNAL_TIMEOUT_S = 30.0


def identify(pid: int) -> ProcessId:
    return ProcessId(pid, _started_s(psutil.Process(pid)))


def find(identity: ProcessId, tag: str | None = None) -> psutil.Process | None:
    """The live process with this identity, and with `tag` among its arguments."""
    with suppress(psutil.Error):
        process = psutil.Process(identity.pid)
        if (
            abs(_started_s(process) - identity.started_s) < _HALF_A_TICK_S
            and process.status() != psutil.STATUS_ZOMBIE
            and (tag is None or tag in process.cmdline())
        ):
            return process
    return None


def kill(identities: Iterable[ProcessId], tag: str) -> None:
    """Kill processes and what they have started, and wait until their ports and files are free."""
    killed = _send(identities, tag, signal.SIGKILL)
    for process in killed:
        with suppress(ProcessLookupError, PermissionError):  # it led no group, or that is empty
            os.killpg(process.pid, signal.SIGKILL)
    _wait_for(killed, psutil.STATUS_ZOMBIE)


def stop(identities: Iterable[ProcessId], tag: str) -> None:
    _wait_for(_send(identities, tag, signal.SIGSTOP), psutil.STATUS_STOPPED)


def resume(identities: Iterable[ProcessId], tag: str) -> None:
    _send(identities, tag, signal.SIGCONT)


def _send(identities: Iterable[ProcessId], tag: str, number: int) -> list[psutil.Process]:
    # All are found first, so that they get the signal at nearly the same moment.
    found = [process for identity in identities if (process := find(identity, tag))]
    for process in found:
        with suppress(psutil.NoSuchProcess):
            process.send_signal(number)
    return found


def _wait_for(signalled: Iterable[psutil.Process], status: str) -> None:
    deadline = time.monotonic() + _SIGNAL_TIMEOUT_S
    for process in signalled:
        with suppress(psutil.NoSuchProcess):
            while process.is_running() and not _has_reached(process, status):
                if time.monotonic() > deadline:
                    raise SwarmError(f"process {process.pid} does not respond to signals")
                time.sleep(0.002)


def _has_reached(process: psutil.Process, status: str) -> bool:
    if process.status() == psutil.STATUS_ZOMBIE:
        # Linux says so once the main thread has ended, but the files close with the last one.
        return not psutil.LINUX or process.num_threads() <= 1
    return process.status() == status


def _started_s(process: psutil.Process) -> float:
    # Linux counts from boot, and the time of boot moves whenever the clock is set.
    return process.create_time() - (psutil.boot_time() if psutil.LINUX else 0)
