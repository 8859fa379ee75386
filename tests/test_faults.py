"""Bad clocks, names, links and neighbours, over real sockets. The simulator has many more cases."""

import asyncio
import json
import shutil
import signal
import time
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress

import pytest

from overlay import ApiClient, Limits, Peer, Refused, Unavailable
from overlay.core.addresses import split_address
from tests.sockets import (  # noqa: F401
    SECRET,
    closed_port,
    neighbor_ids,
    network,
    no_faults_logged,
    until,
)
from tests.swarm.support import Cli


@pytest.fixture
def cli(tmp_path):
    with closing(Cli(tmp_path)) as cli:
        yield cli


def start_peer(cli, *arguments):
    process = cli.start("peer", "--listen", "127.0.0.1:0", "--json", *arguments)
    return process, json.loads(process.stdout.readline())


def copy_identity(folder):
    (folder / "copy").mkdir()
    shutil.copy(folder / "original" / "identity.json", folder / "copy")


async def test_a_refused_peer_that_is_in_its_own_list_founds_nothing():
    async with Peer(secret=SECRET) as member:
        own = closed_port()
        with pytest.raises(Refused, match="secrets differ"):
            await Peer(own, [own, member.address], secret="a typo").start()


async def test_a_peer_that_its_former_neighbours_refuse_founds_nothing(tmp_path):
    async with Peer(secret=SECRET) as member:
        async with Peer(bootstrap=member.address, secret=SECRET, data_dir=tmp_path):
            pass
        with pytest.raises(Refused, match=r"secrets differ.*remove contacts\.json"):
            await Peer(secret="a typo", data_dir=tmp_path).start()


async def test_a_copied_directory_is_refused_while_its_original_runs_and_works_after(tmp_path):
    async with network(3) as peers:
        via = peers[0].address
        async with Peer(bootstrap=via, data_dir=tmp_path / "original") as original:
            copy_identity(tmp_path)
            with pytest.raises(Refused, match=rf"{original.address}.*remove its identity\.json"):
                await Peer(bootstrap=via, data_dir=tmp_path / "copy").start()
            assert (await peers[1].find_peer(original.id)).peer.address == original.address
        async with Peer(bootstrap=via, data_dir=tmp_path / "copy") as moved:
            assert (await peers[1].find_peer(original.id)).peer.address == moved.address


@pytest.mark.slow
async def test_a_copy_that_started_while_its_original_was_paused_stops_itself(cli):
    async with network(2) as peers:
        via = peers[0].address
        options = "--bootstrap", via, "--data-dir", "original"
        original, _ = await asyncio.to_thread(start_peer, cli, *options)
        original.send_signal(signal.SIGSTOP)
        copy_identity(cli.home)
        async with Peer(bootstrap=via, data_dir=cli.home / "copy") as copy:
            original.send_signal(signal.SIGCONT)
            with pytest.raises(Refused, match="is in use by the running peer"):
                await asyncio.wait_for(copy.wait_closed(), 60)
            assert not copy.ready and original.poll() is None


@pytest.mark.parametrize("error_s", [-7200, 7200])
async def test_a_clock_that_is_put_right_moves_no_lifetime(tmp_path, monkeypatch, error_s):
    true_time = time.time
    with monkeypatch.context() as patch:
        patch.setattr(time, "time", lambda: true_time() + error_s)
        peer = Peer(data_dir=tmp_path)
        await peer.start()
    await peer.put("lasting", b"v", ttl=3600)
    await peer.put("brief", b"v", ttl=0.5)
    await peer.close()
    async with Peer(data_dir=tmp_path) as peer, asyncio.timeout(20):
        while await peer.get("brief") is not None:
            await asyncio.sleep(0.05)
        assert await peer.get("lasting") == b"v"


@pytest.mark.slow
async def test_an_owner_that_was_paused_reads_what_was_written_meanwhile(cli):
    async with network(2) as peers:
        process, owner = await asyncio.to_thread(start_peer, cli, "--bootstrap", peers[0].address)
        key = 0
        while (await peers[0].lookup(str(key))).peer.id != owner["id"]:
            key += 1
        await peers[0].put(str(key), b"old")
        process.send_signal(signal.SIGSTOP)
        await until(lambda: all(owner["id"] not in neighbor_ids(peer) for peer in peers), 60)
        await peers[0].put(str(key), b"new")
        with ApiClient(owner["address"]) as client:
            reading = asyncio.create_task(asyncio.to_thread(client.get, str(key), timeout=30))
            process.send_signal(signal.SIGCONT)
            assert await reading == b"new"


@asynccontextmanager
async def slow_relay(bytes_per_s, target):
    """Yields an address that leads to `target()`, at that rate each way."""
    relays = []

    async def carry(reader, writer):
        with suppress(ConnectionError), closing(writer):
            while data := await reader.read(4096):
                writer.write(data)
                await asyncio.sleep(len(data) / bytes_per_s)

    async def connected(reader, writer):
        relays.append(asyncio.current_task())
        with closing(writer), suppress(OSError, asyncio.CancelledError):
            far_reader, far_writer = await asyncio.open_connection(*split_address(target()))
            await asyncio.gather(carry(reader, far_writer), carry(far_reader, writer))

    async with await asyncio.start_server(connected, "127.0.0.1", 0) as server:
        try:
            yield f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
        finally:
            for relay in relays:
                relay.cancel()
            await asyncio.gather(*relays, return_exceptions=True)


@pytest.mark.slow
async def test_a_request_that_takes_seconds_to_cross_a_link_is_not_taken_for_a_death():
    async def count(message):
        return b"%d" % len(message.payload)

    listen = closed_port()
    async with AsyncExitStack() as stack:
        address = await stack.enter_async_context(slow_relay(100_000, lambda: listen))
        far = await stack.enter_async_context(Peer(listen, advertise=address))
        far.handle("count", count)
        near = await stack.enter_async_context(Peer(bootstrap=address))
        assert await near.request(far.id, "count", bytes(900_000), timeout=60) == b"900000"
        assert near.stats.evictions == far.stats.evictions == 0


async def test_a_peer_that_dies_in_its_handler_is_not_said_to_be_missing():
    async with network(2) as (caller, callee):

        async def die(_):
            await callee.abort()

        callee.handle("die", die)
        with pytest.raises(Unavailable, match="may have run"):
            await caller.request(callee.id, "die")


async def test_more_large_calls_than_any_limit_has_room_for_all_succeed():
    limits = Limits(max_in_flight_bytes=4 << 20, max_send_queue_bytes=2 << 20)
    async with network(2, limits=limits) as (caller, callee):
        payload = bytes(1 << 19)
        calls = [caller.request(callee.id, "echo", payload, timeout=100) for _ in range(40)]
        assert await asyncio.gather(*calls) == [payload] * 40
