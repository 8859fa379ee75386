"""The harness's end of the launcher."""

import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress

import msgspec

from overlay.swarm.backends.local.control_messages import COMMIT, Launch
from overlay.swarm.processes import IMPORT_ROOT
from overlay.swarm.state import SwarmError, Worker


class Launcher:
    """Starts the launcher when it is needed. If that is kept, later workers cost only a fork."""

    def __init__(self, tag: str, *, keep: bool = False) -> None:
        self._tag = tag
        self._keep = keep
        self._process: subprocess.Popen[bytes] | None = None

    def fork(self, launch: Launch, record: Callable[[list[Worker]], None]) -> None:
        """Start workers. They outlive the launcher only if `record` returns."""
        process = self._process = self._process or subprocess.Popen(
            [sys.executable, "-m", "overlay.swarm.backends.local.launcher", self._tag],
            cwd=IMPORT_ROOT,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            start_new_session=True,
        )
        assert process.stdin and process.stdout and process.stderr
        is_committed = False
        try:
            with suppress(BrokenPipeError):
                process.stdin.write(msgspec.json.encode(launch) + b"\n")
                process.stdin.flush()
            if not (answer := process.stdout.readline()):
                complaint = process.stderr.read().decode(errors="replace").strip()
                cause = complaint.rpartition("\n")[2] or "the launcher was killed"
                raise SwarmError(f"cannot start {launch.count} processes: {cause}")
            record(msgspec.json.decode(answer, type=list[Worker]))
            process.stdin.write(COMMIT)
            process.stdin.flush()
            is_committed = True
        finally:
            if not (is_committed and self._keep):
                self.close()

    def close(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            with suppress(BrokenPipeError), process:
                pass
