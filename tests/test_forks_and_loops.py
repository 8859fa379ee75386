"""A peer in a program that forks, has several event loops, or has impatient clients."""

import asyncio
import os
import signal
import socket
import struct
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from overlay import InvalidInput, OverlayError, Peer, make_certificates
from overlay.core.addresses import split_address
from tests.sockets import connection_to, echo, network, no_faults_logged, read_to_end, until  # noqa: F401
from tests.transport.test_http_server import HEALTH, SEND, UPGRADE

needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")


@pytest.fixture(params=["asyncio", "uvloop"])
def run(request):
    with asyncio.Runner(loop_factory=pytest.importorskip(request.param).new_event_loop) as runner:
        yield runner.run


@contextmanager
def forked_worker():
    if (child := os.fork()) == 0:
        try:
            signal.pause()
        finally:
            os._exit(0)
    try:
        yield
    finally:
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)


@needs_fork
@pytest.mark.parametrize("stop", [Peer.close, Peer.abort])
def test_a_forked_worker_keeps_nothing_of_a_stopped_peer(run, stop, tmp_path):
    async def main():
        async with (
            Peer() as founder,
            Peer(bootstrap=founder.address, data_dir=tmp_path) as peer,
            connection_to(peer) as (reader, writer),
        ):
            writer.write(HEALTH + b"\r\n")
            await reader.readuntil(b"}")
            with forked_worker():
                await peer.put("key", b"value")
                await stop(peer)
                async with Peer(peer.address, data_dir=tmp_path):
                    assert await read_to_end(reader) == b""
                await until(lambda: not founder.neighbors, 3)

    run(main())


FORKING_HOST = """
import asyncio, os, sys
from overlay import NotRunning, Peer

async def main():
    async with Peer(bootstrap=sys.argv[1], data_dir=sys.argv[2]) as peer:
        if (child := os.fork()) == 0:
            try:
                await peer.close()
            except NotRunning as error:
                print(peer.ready, error, flush=True)
            sys.stdin.read()
            os._exit(0)
        await asyncio.Future()

asyncio.run(main())
"""


@needs_fork
async def test_a_child_neither_disturbs_its_parents_peer_nor_holds_it_after_a_crash(tmp_path):
    async with Peer() as founder:
        command = [sys.executable, "-c", FORKING_HOST, founder.address, tmp_path]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as host:
            try:
                line = await asyncio.to_thread(host.stdout.readline)
                assert line.startswith(b"False") and b"fork" in line
                (parent,) = founder.neighbors
                assert (await founder.find_peer(parent.id)).hops == 1
                with pytest.raises(OverlayError, match="in use"):
                    await Peer(data_dir=tmp_path).start()
            finally:
                host.kill()
            host.wait()
            await until(lambda: not founder.neighbors, 3)
            async with Peer(parent.address, data_dir=tmp_path) as again:
                assert again.id == parent.id


PREFORKING_HOST = """
import asyncio, os, sys
from overlay import Identity, Peer

async def work():
    async with peer:
        os.write(1, f"{peer.id}\\n".encode())

peer = Peer(identity=Identity.generate() if sys.argv[1] == "given" else None)
if sys.argv[1] != "unread":
    print(peer.id, flush=True)
for _ in range(2):
    if os.fork() == 0:
        asyncio.run(work())
        os._exit(0)
    os.wait()
asyncio.run(work())
"""


@needs_fork
@pytest.mark.parametrize(
    ("identity", "pattern", "warnings"),
    [("unread", [0, 1, 2], 0), ("read", [0, 1, 2, 0], 2), ("given", [0, 0, 0, 0], 0)],
)
def test_a_peer_that_was_made_before_a_fork_has_an_id_of_its_own_in_each_child(
    identity, pattern, warnings
):
    command = [sys.executable, "-c", PREFORKING_HOST, identity]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    ids = result.stdout.split()
    assert [ids.index(each) for each in ids] == pattern
    assert result.stderr.count("takes a new id") == warnings


async def errors_of_every_call(peer):
    async def plain(method, *arguments):
        method(*arguments)

    calls = [
        peer.lookup("key"),
        peer.find_peer(peer.id),
        peer.request(peer.id, "echo"),
        peer.put("key", b""),
        peer.get("key"),
        peer.delete("key"),
        plain(peer.handle, "echo", echo),
        plain(peer.drain),
        peer.abort(),
        peer.close(),
    ]
    return await asyncio.wait_for(asyncio.gather(*calls, return_exceptions=True), 3)


async def test_calls_from_another_loop_fail_and_change_nothing():
    async with network(2) as (peer, other):
        for error in await asyncio.to_thread(asyncio.run, errors_of_every_call(peer)):
            assert isinstance(error, InvalidInput) and "run_coroutine_threadsafe" in str(error)
        assert peer.ready and await peer.request(other.id, "echo", b"hi") == b"hi"
    await asyncio.to_thread(asyncio.run, peer.close())


CLOSED_LOOP = """
import asyncio
from tests.test_forks_and_loops import Peer, errors_of_every_call

peer = Peer()
asyncio.run(peer.start())
print(peer.ready, peer.settled)
print(*{repr(error) for error in asyncio.run(errors_of_every_call(peer))}, sep="\\n")
"""


def test_a_peer_whose_loop_is_closed_says_so():
    """In a process of its own, since nothing can close that peer."""
    command, root = [sys.executable, "-c", CLOSED_LOOP], Path(__file__).parents[1]
    state, error = subprocess.check_output(command, cwd=root, text=True).splitlines()
    assert state == "False False"
    assert error.startswith("NotRunning") and "event loop" in error


KEY = b"Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"


@pytest.mark.parametrize("encrypted", [False, True])
def test_a_client_may_give_up_at_any_stage(run, encrypted, tmp_path):
    """`no_faults_logged` is the judge."""
    tls = make_certificates(tmp_path)[0] if encrypted else None

    async def give_up(peer, opening, turns, reset):
        context = tls and tls.client_context
        _, writer = await asyncio.open_connection(*split_address(peer.address), ssl=context)
        if reset:
            linger = struct.pack("ii", 1, 0)
            writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
        writer.write(opening)
        for _ in range(turns):
            await asyncio.sleep(0)
        writer.transport.abort()

    async def main():
        async with network(1, tls=tls) as (peer,):
            send = SEND % (peer.id.encode(), b"echo")
            for opening in (
                b"",
                HEALTH + b"\r\n",
                UPGRADE + KEY,
                UPGRADE + KEY + b"\x82\x85mask",
                send + b"Content-Length: 2\r\n\r\nhi",
                send + b"Expect: 100-continue\r\nContent-Length: 2\r\n\r\n",
                b"GET /peer/challenge HTTP/1.1\r\nHost: localhost\r\n\r\n"
                b"POST /peer/walk HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n",
            ):
                for turns in (0, 2) if encrypted else range(7):
                    for reset in (False, True):
                        await give_up(peer, opening, turns, reset)
                with socket.create_connection(split_address(peer.address)) as early:
                    early.sendall(opening)
            async with Peer(bootstrap=peer.address, tls=tls) as newcomer:
                assert await newcomer.request(peer.id, "echo", b"hi") == b"hi"

    run(main())
