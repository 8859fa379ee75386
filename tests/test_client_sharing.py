"""One `ApiClient` among threads and forked processes, and while its peer comes and goes."""

import asyncio
import gc
import subprocess
import sys
from asyncio import to_thread
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from overlay import ApiClient, OverlayError, Peer, Timeout, make_certificates
from tests.sockets import closed_port, network, no_faults_logged, sockets, until  # noqa: F401
from tests.test_forks_and_loops import needs_fork


async def test_calls_run_at_once_up_to_a_bound_and_the_rest_wait_within_their_timeouts():
    arrived, released = [], asyncio.Event()

    async def hold(message):
        arrived.append(message)
        await released.wait()
        return message.payload

    gc.collect()  # so that no socket of an earlier test is closed while they are counted
    async with Peer() as peer:
        peer.handle("hold", hold)
        before, payloads = sockets(), [b"%d" % number for number in range(400)]
        with ApiClient(peer.address, timeout=20) as client, ThreadPoolExecutor(400) as threads:
            calls = [threads.submit(client.send, peer.id, "hold", each) for each in payloads]
            await until(lambda: len(arrived) == 128)
            with pytest.raises(Timeout, match=r"0\.05 s"):
                await to_thread(client.get, "key", timeout=0.05)
            released.set()
            assert await asyncio.gather(*map(asyncio.wrap_future, calls)) == payloads
            await until(lambda: len(sockets() - before) == 2 * 16, 5)
        await until(lambda: sockets() <= before, 5)


async def test_closing_neither_waits_for_a_call_nor_ends_it():
    arrived, released = asyncio.Event(), asyncio.Event()

    async def hold(_):
        arrived.set()
        await released.wait()
        return b"late"

    async with Peer() as peer:
        peer.handle("hold", hold)
        before, client = sockets(), ApiClient(peer.address)
        call = asyncio.create_task(to_thread(client.send, peer.id, "hold", b""))
        await arrived.wait()
        client.close()
        released.set()
        assert await call == b"late"
        await until(lambda: sockets() <= before, 5)


FORKING_HOST = """
import os, sys, threading
from overlay import ApiClient, NotRunning

address, peer_id, ca = sys.argv[1:]
client = ApiClient(address, ca=ca or None)

def read_own_keys(name):
    for number in range(20):
        client.put(name, value := f"{name} {number}".encode())
        assert client.get(name) == value

def in_child(name):
    for use in (lambda: next(changes), announcement.wait):
        try:
            use()
        except NotRunning as error:
            assert "forked" in str(error)
        else:
            sys.exit("the child has used a stream of its parent")
    read_own_keys(name)
    sys.exit()  # through the blocks below

with client.announce("name") as announcement, client.watch("key") as changes:
    assert next(changes) is None
    slow = threading.Thread(target=client.send, args=(peer_id, "hold", b""))
    slow.start()
    client.send(peer_id, "await-held", b"")
    children = [os.fork() or in_child(name) for name in "abc"]
    read_own_keys("parent")
    assert [os.waitpid(child, 0)[1] for child in children] == [0, 0, 0]
    client.put("key", b"new")
    assert next(changes).value == b"new"
    assert len(client.discover("name")) == 1 and announcement.lapses == 0
    if os.fork() == 0:
        print("the parent crashes, and this child stays", flush=True)
        sys.stdin.read()
    os._exit(0)
"""


@needs_fork
@pytest.mark.parametrize("encrypted", [False, True])
async def test_forked_children_get_their_own_answers_and_leave_the_parents_streams_alone(
    tmp_path, encrypted
):
    tls, held = make_certificates(tmp_path)[0] if encrypted else None, asyncio.Event()

    async def hold(_):
        held.set()
        await asyncio.Future()

    async def await_held(_):
        await held.wait()

    async with Peer(tls=tls) as peer:
        peer.handle("hold", hold)
        peer.handle("await-held", await_held)
        command = [sys.executable, "-c", FORKING_HOST, peer.address, peer.id, tls.ca if tls else ""]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as host:
            try:
                assert b"child stays" in await to_thread(host.stdout.readline)
                await until(lambda: not peer._node.coordination.open_streams.total())
            finally:
                host.kill()
        await peer.abort()


async def test_an_announcement_warns_when_its_peer_stops_and_returns_with_it(caplog):
    address = closed_port()
    with ExitStack() as stack:
        async with Peer(address):
            held = await to_thread(stack.enter_context, ApiClient(address).announce("web", b"me"))
        for grace in (0, 0.1):
            with pytest.raises(OverlayError, match=address):
                await to_thread(held.wait, grace)
        patient = asyncio.create_task(to_thread(held.wait, 60))
        async with Peer(address) as peer:
            await until(lambda: held._error is None)
            assert [each.payload for each in await peer.discover("web")] == [b"me"]
            await to_thread(stack.close)
            assert await patient is None
            await until(lambda: not peer._node.coordination.open_streams.total())
    assert held.lapses == caplog.text.count("'web' is not announced") == 1


@pytest.mark.slow
async def test_every_stream_is_told_when_its_peer_is_cut_off(caplog):
    def told():
        return [each for each in caplog.records if each.name == "overlay.client"]

    async with network(2) as (peer, other):
        with ApiClient(peer.address) as client, ExitStack() as stack:
            await to_thread(stack.enter_context, client.announce("name"))
            openings = client.watch("key"), client.subscribe("topic")
            sources = [await to_thread(stack.enter_context, each) for each in openings]
            reading = asyncio.gather(*(to_thread(list, source) for source in sources))
            await other.abort()
            await until(lambda: len(told()) == 3)
            assert all("is cut off" in each.getMessage() for each in told())
            status = await to_thread(client.status)
            assert (status.ready, status.isolated, status.stats.isolations) == (True, True, 1)
        assert await reading == [[None], []]
