"""A program that imports the peer once, then forks the workers. Its argument is the swarm's tag.

Forking shares the cost of the imports, in time and in memory. No worker can be orphaned: until
the harness confirms that it has recorded them, they end with the harness.
"""

import gc
import os
import signal
import socket
import sys
import traceback
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

import msgspec

from overlay.swarm.backends.local import worker
from overlay.swarm.backends.local.control_messages import COMMIT, Launch
from overlay.swarm.processes import identify
from overlay.swarm.state import Worker


def main() -> None:
    gc.freeze()  # a collection would write to, and so copy, every shared page
    while line := sys.stdin.buffer.readline():
        with suppress(ChildProcessError):
            while os.waitpid(-1, os.WNOHANG)[0]:
                pass
        _fork_workers(msgspec.json.decode(line, type=Launch))


def _fork_workers(launch: Launch) -> None:
    workers: list[Worker] = []
    committed = False
    try:
        for _ in range(launch.count):
            with socket.create_server(("127.0.0.1", 0)) as control:
                pid = os.fork()
                if pid == 0:
                    _become_worker(launch, control)
                workers.append(Worker(identify(pid), control.getsockname()[1]))
        print(msgspec.json.encode(workers).decode(), flush=True)
        committed = sys.stdin.buffer.readline() == COMMIT
    finally:
        if not committed:
            for child in workers:  # not yet waited for, so their pids cannot have been reused
                os.kill(child.process.pid, signal.SIGKILL)
                os.waitpid(child.process.pid, 0)


def _become_worker(launch: Launch, control: socket.socket) -> NoReturn:
    try:
        os.setsid()
        log_file = Path(launch.logs, f"{os.getpid()}.log")
        with open(os.devnull) as nothing, open(log_file, "a") as log:
            os.dup2(nothing.fileno(), 0)
            os.dup2(log.fileno(), 1)
            os.dup2(log.fileno(), 2)
        worker.run(launch, control)
    except BaseException:
        traceback.print_exc()
        os._exit(1)
    os._exit(0)


if __name__ == "__main__":
    main()
