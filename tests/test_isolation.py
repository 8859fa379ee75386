"""The suite gives one result, whenever and from whatever shell it is started."""

import json
import os
import resource
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.isolation import OPEN_FILES_NEEDED, PROJECT
from tests.ports import closed_port

SIGNALS = (signal.SIGINT, signal.SIGHUP, signal.SIGQUIT, signal.SIGTERM, signal.SIGCHLD)
UNUSUAL_VARIABLES = {
    "OVERLAY_JSON": "1",
    "XDG_STATE_HOME": "/nonexistent",
    "http_proxy": "http://127.0.0.1:1",
    "COLUMNS": "20",
    "FORCE_COLOR": "1",
    "TERM": "dumb",
    "LC_ALL": "POSIX",
    "TZ": "XYZ-13:45",
    "PYTHONIOENCODING": "ascii",
    "MAKEFLAGS": "-n",
    "HOME": "/nonexistent",
}
REPORT = """
import json, os, resource, signal
print(json.dumps({
    "variables": dict(os.environ),
    "umask": os.umask(0),
    "ignored": [n for n in signal.Signals if signal.getsignal(n) == signal.SIG_IGN],
    "blocked": list(signal.pthread_sigmask(signal.SIG_BLOCK, [])),
    "open_files": resource.getrlimit(resource.RLIMIT_NOFILE)[0],
}))
"""


def run_pytest(*arguments, env=None, **options):
    own = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
    return subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *arguments],
        cwd=PROJECT,
        env=own | (env or {}),
        capture_output=True,
        text=True,
        **options,
    )


def test_a_child_process_starts_in_a_plain_state():
    child = json.loads(subprocess.check_output([sys.executable, "-c", REPORT]))
    assert not child["variables"].items() & UNUSUAL_VARIABLES.items()
    assert Path(child["variables"]["HOME"]).name.startswith("overlay-tests-")
    assert (child["umask"], child["blocked"]) == (0o022, [])
    assert set(child["ignored"]).isdisjoint(SIGNALS)
    assert child["open_files"] >= OPEN_FILES_NEEDED


@pytest.mark.slow
def test_it_does_so_in_a_worker_under_an_unusual_shell_too():
    def unusual_shell():
        os.umask(0o077)
        os.close(0)
        for number in SIGNALS:
            signal.signal(number, signal.SIG_IGN)
        signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
        hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (64, hard))

    test = f"{__file__}::{test_a_child_process_starts_in_a_plain_state.__name__}"
    result = run_pytest(test, "-n", "1", env=UNUSUAL_VARIABLES, preexec_fn=unusual_shell)
    assert "1 passed" in result.stdout, result.stdout + result.stderr


def test_too_low_a_hard_limit_on_open_files_stops_the_run_with_the_remedy():
    result = run_pytest(
        f"{__file__}::{test_a_child_process_starts_in_a_plain_state.__name__}",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256)),
    )
    assert result.returncode == pytest.ExitCode.USAGE_ERROR
    assert "ulimit -Hn" in result.stderr


@pytest.mark.slow
def test_a_later_collection_gives_the_ids_of_this_run(request):
    """Workers that disagree about an id run nothing, so it must hold no time, port or token."""
    items = request.session.items
    files = sorted({str(item.path) for item in items})
    result = run_pytest("--collect-only", *files)
    assert result.returncode == 0, result.stdout
    again = set(result.stdout.splitlines())
    assert [item.nodeid for item in items if without_group(item) not in again] == []


def without_group(item):
    """With --dist loadgroup, xdist appends the group's name to the id."""
    group = item.get_closest_marker("xdist_group")
    return item.nodeid.removesuffix(f"@{group.args[0]}") if group else item.nodeid


@pytest.mark.skipif(sys.platform != "linux", reason="other systems hand ports out in turn")
def test_a_closed_port_goes_only_to_a_listener_that_names_it():
    ports = {closed_port() for _ in range(200)}
    with ExitStack() as stack:
        others = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(500)]
        assert ports.isdisjoint(other.getsockname()[1] for other in others)
    address = "127.0.0.1", ports.pop()
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(address)
    socket.create_server(address).close()
