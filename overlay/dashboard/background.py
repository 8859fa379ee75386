"""The dashboard of `swarm up --dashboard`: a background process that ends with its swarm.

`swarm down` ends it. It also watches the swarm's state, and so ends by itself if the folder is
deleted, or if the command that started it was killed before it could record the process.
"""

import asyncio
import secrets
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import msgspec

from overlay.client import ApiClient
from overlay.core.errors import OverlayError
from overlay.dashboard.server import DEFAULT_PROBES_PER_S, serve, url_of
from overlay.swarm import Swarm
from overlay.swarm.processes import IMPORT_ROOT
from overlay.swarm.state import SwarmError
from overlay.swarm.state_folder import StateFolder
from overlay.system.event_loop import run_until_signalled

_START_TIMEOUT_S = 60.0
_WATCH_INTERVAL_S = 1.0


class _Launch(msgspec.Struct, frozen=True):
    """Sent on stdin, where no other user can read the token."""

    name: str
    home: str
    token: str
    descriptor: int


def start(name: str) -> str:
    """Start a swarm's dashboard. Returns the page's address, with its token, once it is served."""
    swarm, folder, token = Swarm(name), StateFolder(name), secrets.token_hex(16)
    log_file = folder.path / "dashboard.log"
    with socket.create_server(("127.0.0.1", 0)) as listening, log_file.open("wb") as log:
        url, port = url_of(listening, token), listening.getsockname()[1]
        launch = _Launch(name, str(folder.home), token, listening.fileno())
        process = subprocess.Popen(
            [sys.executable, "-m", __name__, swarm.state().tag],
            cwd=IMPORT_ROOT,
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            pass_fds=[listening.fileno()],
            start_new_session=True,
        )
    assert process.stdin
    try:
        with process.stdin:
            swarm.adopt(process.pid)
            process.stdin.write(msgspec.json.encode(launch))
        with ApiClient(f"127.0.0.1:{port}", timeout=_START_TIMEOUT_S) as client:
            client.ready()
    except (OverlayError, OSError) as error:
        process.kill()
        process.wait()
        cause = log_file.read_text(errors="replace").strip().rpartition("\n")[2] or error
        raise SwarmError(f"the dashboard did not start: {cause}") from None
    (folder.path / "dashboard.url").write_text(url + "\n")
    return url


async def _serve_while_up(launch: _Launch, tag: str) -> None:
    home = Path(launch.home)
    swarm, folder = Swarm(launch.name, home=home), StateFolder(launch.name, home)
    with socket.socket(fileno=launch.descriptor) as listening:
        async with asyncio.TaskGroup() as group:
            serving = group.create_task(serve(swarm, listening, launch.token, DEFAULT_PROBES_PER_S))
            with suppress(OverlayError):
                while folder.load().tag == tag:
                    await asyncio.sleep(_WATCH_INTERVAL_S)
            serving.cancel()


def main() -> None:
    launch = msgspec.json.decode(sys.stdin.buffer.read(), type=_Launch)
    run_until_signalled(lambda: _serve_while_up(launch, sys.argv[1]))


if __name__ == "__main__":
    main()
