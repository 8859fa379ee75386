"""A long-running command whose stdout and stderr are not being read."""

import json
import os
import re
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress

import pytest

from overlay import ApiClient, OverlayError
from tests.sockets import closed_port
from tests.swarm.support import eventually

pytestmark = pytest.mark.slow

CHATTY_APP = """
import logging

async def main(peer):
    async def chat(_):
        for number in range(6000):
            print(number, "x" * 1000)
            logging.getLogger("overlay.app").warning("%d %s", number, "x" * 1000)

    peer.handle("chat", chat)
"""


@contextmanager
def running(*arguments, **streams):
    with subprocess.Popen([sys.executable, "-m", "overlay", *arguments], **streams) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture
def full_pipe():
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    with suppress(BlockingIOError):
        while True:
            os.write(writing, bytes(4096))
    os.set_blocking(writing, True)
    yield writing
    os.close(reading)
    os.close(writing)


def ask(address, question):
    with suppress(OverlayError), ApiClient(address, timeout=2) as client:
        return question(client)


def test_commands_serve_and_leave_although_both_pipes_are_full(full_pipe):
    address, local = closed_port(), closed_port()
    with ExitStack() as stack:

        def start(*arguments):
            return stack.enter_context(running(*arguments, stdout=full_pipe, stderr=full_pipe))

        peer = start("peer", "--listen", address)
        ends = [
            start("expose", "api", address, "--allow", "a" * 32, "--bootstrap", address),
            start("forward", "a" * 32, "api", "--listen", local, "--bootstrap", address),
        ]
        eventually(lambda: ask(address, lambda client: len(client.status().outbound_peers) == 2))
        for process in (*ends, peer):
            process.send_signal(signal.SIGTERM)
        assert [process.wait(20) for process in (*ends, peer)] == [0, 0, 0]


def test_lines_beyond_the_bound_are_dropped_whole_and_counted(tmp_path):
    (app := tmp_path / "chatty.py").write_text(CHATTY_APP)
    options = "--listen", "127.0.0.1:0", "--app", app, "--log-json", "--log-level", "warning"
    with running("peer", *options, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as peer:
        peer_id, _, address = peer.stdout.readline().decode().split()
        with ApiClient(address) as client:
            assert client.send(peer_id, "chat", b"") == b""
        logged = []
        while not logged or logged[-1][0].isdigit():
            logged.append(json.loads(peer.stderr.readline())["message"])
        peer.terminate()
        printed, last_log = peer.communicate(timeout=20)
    of_stdout = json.loads(last_log)["message"]
    for lines, report in ((logged[:-1], logged[-1]), (printed.decode().splitlines(), of_stdout)):
        assert lines == [f"{number} {'x' * 1000}" for number in range(len(lines))]
        assert 0 < int(re.match(r"dropped (\d+) lines", report)[1]) == 6000 - len(lines)
