"""`ApiClient` with several addresses, and its locks, updates and scans."""

import asyncio
import inspect
import json
import signal
import threading
import time
from asyncio import to_thread
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, asynccontextmanager, closing, suppress

import aiohttp
import pytest

from overlay import (
    ApiClient,
    Conflict,
    InvalidInput,
    LockLost,
    Peer,
    Tampered,
    Timeout,
    Unreachable,
    Unsupported,
)
from overlay.core.addresses import split_address
from tests.sockets import closed_port, network, no_faults_logged, until  # noqa: F401
from tests.swarm.support import Cli, eventually

ONLY_OF_A_PEER = {
    *("start", "drain", "abort", "wait_closed"),
    *("handle", "handle_connection", "open_connection"),
}


def plus_one(old):
    return b"%d" % (int(old or 0) + 1)


@asynccontextmanager
async def losing_answers(peer, method, meanwhile=None):
    """An address for the peer that cuts the connection instead of answering such a request.

    It gives the address, and the requests whose answers it has lost.
    """
    lost, tasks = [], set()

    async def relay(client_reader, client_writer):
        tasks.add(asyncio.current_task())
        reader, writer = await asyncio.open_connection(*split_address(peer.address))
        requests = []

        async def forward():
            while data := await client_reader.read(1 << 16):
                requests.extend([data] if data.startswith(method) else [])
                writer.write(data)

        forwarding = asyncio.create_task(forward())
        with closing(writer), closing(client_writer), suppress(asyncio.CancelledError):
            while (data := await reader.read(1 << 16)) and not requests:
                client_writer.write(data)
            lost.extend(requests)
            if requests and meanwhile is not None:
                await meanwhile()
        forwarding.cancel()

    async with await asyncio.start_server(relay, "127.0.0.1", 0) as server:
        yield f"127.0.0.1:{server.sockets[0].getsockname()[1]}", lost
        for task in tasks:
            task.cancel()


@pytest.fixture
def processes(tmp_path):
    """Three peers under `wait`, each a process and its address."""
    with closing(Cli(tmp_path)) as cli:
        peers = []
        for _ in range(3):
            options = [f"--bootstrap={address}" for _, address in peers]
            process = cli.start(
                "peer", "--listen=127.0.0.1:0", "--on-partition=wait", "--json", *options
            )
            peers.append((process, json.loads(process.stdout.readline())["address"]))
        yield peers


def test_it_has_the_calls_of_a_peer_with_the_same_parameters():
    def calls(kind):
        members = inspect.getmembers(kind, inspect.isfunction)
        return {name: call for name, call in members if not name.startswith("_")}

    ours, theirs = calls(ApiClient), calls(Peer)
    assert theirs.keys() - ours.keys() == ONLY_OF_A_PEER
    for name in theirs.keys() - ONLY_OF_A_PEER - {"find_peer"}:  # whose `id` is released
        client, peer = (inspect.signature(each[name]).parameters for each in (ours, theirs))
        assert list(client) == list(peer), name
        assert all(client[p].default == peer[p].default for p in peer if p != "timeout"), name


async def test_requests_signed_values_updates_and_scans():
    def use(client, peer, other):
        assert client.request(other.record, "echo", b"hi") == b"hi"
        assert client.find_peer(other.record).peer.id == other.id
        with pytest.raises(Unsupported, match="private"):
            client.request(other.id, "echo", private=True)
        client.put_signed(b"\xff &", b"mine")
        assert client.get_signed(peer.id, b"\xff &") == b"mine"
        ((key, entry),) = client.scan_signed()
        with pytest.raises(Tampered):
            client.restore_signed(key, entry.value.replace(b"mine", b"ours"), entry.version)
        client.delete_signed(b"\xff &")
        client.restore_signed(key, entry.value, entry.version)
        assert client.get_signed(peer.id, b"\xff &") is None
        with ThreadPoolExecutor(8) as threads:
            entries = list(threads.map(lambda _: client.update(b"\xff", plus_one), range(40)))
            assert set(threads.map(lambda _: len(list(client.scan())), range(40))) == {1}
        assert sorted(int(entry.value) for entry in entries) == list(range(1, 41))
        client.put("", b"empty")
        assert [(key, e.value) for key, e in client.scan()] == [(b"", b"empty"), (b"\xff", b"40")]
        assert [key for key, _ in client.scan(b"\xff", limit=1)] == [b"\xff"]

    async with network(2) as (peer, other):
        with ApiClient([closed_port(), peer.address]) as client:
            await to_thread(use, client, peer, other)
            assert client.address == peer.address


async def test_a_client_of_dead_peers_names_them_all():
    addresses = [closed_port(), closed_port()]
    with ApiClient(",".join(addresses)) as client:
        for call in (client.status, lambda: client.publish("t", b""), lambda: client.put("k", b"")):
            with pytest.raises(Unreachable, match=f"{addresses[0]}.*{addresses[1]}"):
                call()
        with pytest.raises(Unreachable), client.lock("job"):
            pass
    with pytest.raises(InvalidInput, match="address"):
        ApiClient([])


async def test_a_write_whose_answer_is_lost_takes_effect_once():
    async with network(3) as (peer, other, third):

        async def through_a_loss(call, meanwhile=None, method=b"PUT"):
            async with losing_answers(peer, method, meanwhile) as (address, lost):
                with ApiClient([address, other.address]) as client:
                    result = await to_thread(call, client)
                assert len(lost) == 1
                return result

        await through_a_loss(lambda c: c.put("k", b"first"), lambda: third.put("k", b"later"))
        assert await third.get("k") == b"later"
        await through_a_loss(lambda c: c.delete("k"), lambda: third.put("k", b"new"), b"DELETE")
        assert await third.get("k") == b"new"
        entry = await through_a_loss(lambda c: c.compare_and_set("n", b"0", None))
        assert await third.get_entry("n") == entry
        entry = await through_a_loss(
            lambda c: c.update("n", plus_one), lambda: third.update("n", plus_one)
        )
        assert (entry.value, await third.get("n")) == (b"1", b"2")


async def test_a_write_whose_id_is_too_old_is_refused_and_says_if_it_may_have_worked():
    async with Peer() as peer, aiohttp.ClientSession() as session:
        url = f"http://{peer.address}/v1/values?key=k&ttl=9&timeout=1&request_id={'0' * 64}"
        for repeat, status in (("false", 501), ("true", 503)):
            async with session.put(f"{url}&repeat={repeat}") as response:
                assert response.status == status
        assert await peer.get("k") is None


async def test_a_request_whose_answer_is_lost_is_not_repeated_and_a_draining_peer_is_spared():
    async with network(2) as (peer, other):
        senders = []
        other.handle("count", lambda message: senders.append(message.sender))
        async with losing_answers(peer, b"POST") as (address, _):
            with ApiClient([address, other.address]) as client, pytest.raises(Unreachable):
                await to_thread(client.request, other.id, "count")
        with ApiClient([peer.address, other.address]) as client:
            for draining in (peer, other):
                draining.drain()
                await to_thread(client.request, other.id, "count")
        assert senders == [peer.id, other.id, other.id]


async def test_a_lock_whose_grant_is_lost_is_taken_through_the_next_peer():
    def hold(client):
        with client.lock("job", wait=False) as lock:
            assert client.lock_holder("job").token == lock.token

    async with network(2) as (peer, other), losing_answers(peer, b"PUT") as (address, lost):
        with ApiClient([address, other.address]) as client:
            await to_thread(hold, client)
        assert len(lost) == 1 and await peer.lock_holder("job") is None


async def test_threads_of_one_client_and_a_peer_exclude_each_other():
    tokens, inside = [], threading.Lock()

    def work(client):
        for _ in range(5):
            with client.lock("job") as lock:
                assert inside.acquire(blocking=False)
                tokens.append(lock.token)
                lock.wait(0.002)
                inside.release()

    async with network(3) as (peer, other, _):
        with ApiClient(peer.address) as client:
            async with other.lock("job", value=b"Ada"):
                for error, options in ((Conflict, {"wait": False}), (Timeout, {"timeout": 0.3})):
                    with pytest.raises(error, match=f"'Ada' at the peer {other.id}"):
                        await to_thread(client.lock("job", **options).__enter__)
            await asyncio.gather(*(to_thread(work, client) for _ in range(4)))
    assert tokens == sorted(set(tokens)) and len(tokens) == 20


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
def test_calls_streams_and_locks_carry_on_when_the_peer_is_lost(processes, number):
    (first, _), *_, (_, last) = processes
    addresses = [address for _, address in processes]
    with ApiClient(addresses) as client, ApiClient(last) as other, ExitStack() as stack:
        changes = stack.enter_context(client.watch("n"))
        holders = stack.enter_context(client.watch_lock("job"))
        messages = stack.enter_context(client.subscribe("news"))
        announcement = stack.enter_context(client.announce("service", b"here"))
        with client.lock("job") as lock:
            assert next(changes) is next(holders) is None and next(holders).token == lock.token
            client.publish("news", b"before")
            assert next(messages).missed == 0
            first.send_signal(number)
            assert client.update("n", plus_one).value == b"1"
            assert client.address != addresses[0] and next(changes).value == b"1"
            heirs = [stack.enter_context(ApiClient(each)) for each in addresses[1:]]
            heir_ids = {heir.status().id for heir in heirs}
            eventually(lambda: any(heir.place_in_tree("news").subscribers for heir in heirs))
            for payload in (b"after", b"later"):
                other.publish("news", payload)
            received = [(m.payload, m.missed) for m in (next(messages), next(messages))]
            assert received == [(b"after", None), (b"later", 0)]
            eventually(lambda: heir_ids & {each.peer for each in other.discover("service")})
            assert announcement.lapses == 1
            eventually(lambda: other.lock_holder("job").peer in heir_ids)
            assert other.lock_holder("job").token == lock.token
        assert next(holders) is None


@pytest.mark.slow
def test_the_block_of_a_client_whose_only_peer_freezes_learns_of_the_loss_first(processes):
    (first, address), _, (_, last) = processes

    def enter():
        with other.lock("job"):
            return time.monotonic()

    with ApiClient(address) as client, ApiClient(last) as other, ThreadPoolExecutor() as threads:
        with pytest.raises(LockLost), client.lock("job", ttl=3) as lock:
            entering = threads.submit(enter)
            first.send_signal(signal.SIGSTOP)
            with pytest.raises(LockLost, match="'job' is lost"):
                lock.wait(60)
            learnt_at = time.monotonic()
            assert (lock.held, lock.left) == (False, 0)
            with pytest.raises(LockLost):
                client.put("k", b"too late")
        assert learnt_at < entering.result(60)
