"""Takes a tied swarm down when the process that started it has ended, however that happened.

Its peers cannot see to that themselves if they are frozen, busy or in containers.
"""

import os
import subprocess
import sys

from overlay.swarm import processes
from overlay.swarm.state import State
from overlay.swarm.state_folder import StateFolder

_SCRIPT = 'read -r _; exec "$1" -m overlay swarm down --name "$2"'
"""A shell waits at a hundredth of Python's memory. Its `$0` is the swarm's tag until it acts."""


class Watchdog:
    """A process that waits for the end of a pipe which only this process holds open."""

    def __init__(self, state: State, folder: StateFolder) -> None:
        reading, self._writing = os.pipe()
        self._process = subprocess.Popen(
            ["/bin/sh", "-c", _SCRIPT, state.tag, sys.executable, state.name],
            cwd=processes.IMPORT_ROOT,
            env={**os.environ, "OVERLAY_HOME": str(folder.home)},
            stdin=reading,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        os.close(reading)
        state.adopted.append(processes.identify(self._process.pid))

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        os.close(self._writing)
