"""Runs the real command in real processes."""

import json
import os
import secrets
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import psutil

from overlay.swarm import Settings, Swarm
from overlay.swarm.state import NoSuchSwarm
from overlay.swarm.state_folder import folders
from tests.ports import closed_port as closed_port

PROGRESS_INTERVAL_S = 5

# From a, every neighbour is further from z than a is, so only pressure mode gets there.
TRAP = """\
[nodes]
z: _ radius=6 angle=0.0
a: _ radius=6 angle=0.3
b: _ radius=6 angle=1.0
twin: _ radius=6 angle=1.0
c: _ radius=6 angle=2.5
d: _ radius=6 angle=5.5
[links]
a:b delay=1ms
a:twin delay=1ms
b:c delay=1ms
twin:c delay=1ms
c:d delay=1ms
d:z delay=1ms
"""


def eventually(condition, timeout_s=60):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return result


def own_network():
    """So that swarms of tests that run side by side can never merge."""
    return f"test-{secrets.token_hex(4)}"


@contextmanager
def running_swarm(home, size, name="default", **settings):
    with Swarm(name, home=home) as swarm:
        swarm.up(size, Settings(**{"network": own_network(), **settings}), tied=True)
        yield swarm


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


class Cli:
    """`overlay`, with a home and a temporary folder of its own."""

    def __init__(self, home, program=(sys.executable, "-m", "overlay"), env=None):
        self.home = home
        self.program = program
        self.tmp = home / "tmp"
        self.tmp.mkdir(parents=True, exist_ok=True)
        own = {"OVERLAY_HOME": str(home), "TMPDIR": str(self.tmp)}
        self.environment = {**os.environ, **own, **(env or {})}
        self._started = []

    def start(self, *arguments, env=None, **options):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        process = subprocess.Popen(
            [*self.program, *map(str, arguments)],
            env={**self.environment, **(env or {})},
            cwd=self.home,
            **{"text": True, **pipes, **options},
        )
        self._started.append(process)
        return process

    def run(self, *arguments, input=None, **options):
        process = self.start(*arguments, **options)
        out, err = process.communicate(input, timeout=200)
        return subprocess.CompletedProcess(arguments, process.returncode, out, err)

    def __call__(self, *arguments, **options):
        """What a command that must succeed prints."""
        result = self.run(*arguments, **options)
        assert result.returncode == 0, (result.stdout, result.stderr)
        return result.stdout

    def json(self, *arguments, **options):
        return json.loads(self(*arguments, "--json", **options))

    def error(self, *arguments, **options):
        """The one line with which a command must fail."""
        began = time.monotonic()
        result = self.run(*arguments, **options)
        assert result.returncode in (1, 2), result
        *progress, line = result.stderr.splitlines()
        # On a busy machine, a command that has work to do reports progress before it fails.
        assert len(progress) <= (time.monotonic() - began) // PROGRESS_INTERVAL_S, result
        assert not any(earlier.startswith(("overlay: ", "Traceback")) for earlier in progress)
        assert line.startswith("overlay: ")
        return line

    def workers(self):
        """Every live swarm process that came from this object's commands."""
        found = []
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                ours = any(part.endswith(".launcher") for part in process.cmdline())
                if ours and process.environ().get("OVERLAY_HOME") == str(self.home):
                    found.append(process)
        return found

    def close(self):
        for process in self._started:
            with process:
                process.kill()
        for folder in folders(self.home):
            with suppress(NoSuchSwarm):  # the watchdog of a killed command was first
                Swarm(folder.name, home=self.home).down()
