"""The public peer, over real sockets."""

import asyncio
import gc
import signal
import socket
import sys
import warnings
from contextlib import asynccontextmanager

import aiohttp
import psutil
import pytest
from aiohttp import web

import overlay
from overlay import Identity, Peer
from overlay.core.addresses import is_loopback, is_wildcard, split_address
from overlay.core.ring import owner, position_of_key, ring_of
from tests.sockets import (  # noqa: F401
    SECRET,
    closed_port,
    echo,
    has_ipv6,
    is_one_mesh,
    neighbor_ids,
    network,
    no_faults_logged,
    other_server,
    sockets,
    until,
)

needs_ipv6 = pytest.mark.skipif(not has_ipv6(), reason="this machine has no IPv6 loopback")


@asynccontextmanager
async def together(peers):
    try:
        await asyncio.gather(*(peer.start() for peer in peers))
        yield peers
    finally:
        await asyncio.gather(*(peer.close() for peer in peers))


def true_owner(key, peers):
    return owner(position_of_key(key.encode()), [peer.id for peer in peers])


def test_every_public_name_resolves():
    assert all(getattr(overlay, name).__name__ == name for name in overlay.__all__)
    assert not hasattr(overlay, "Pear")


@pytest.mark.parametrize("size", [1, 2, 3])
async def test_the_smallest_networks_answer_every_call(size):
    async with network(size) as peers:
        for peer in peers:
            for key in map(str, range(10)):
                route = await peer.lookup(key)
                assert route.path[0] == peer.id and route.peer.id == true_owner(key, peers)
            for other in peers:
                assert (await peer.find_peer(other.id)).peer.address == other.address
                for target in (other.id, other.record):
                    assert await peer.request(target, "echo", b"hi") == b"hi"
            with pytest.raises(overlay.PeerNotFound):
                await peer.find_peer("ab" * 16)


async def test_handlers_see_the_sender_and_their_failures_reach_it():
    async def who(message):
        return message.sender.encode()

    async def fail(_):
        raise KeyError("no such row")

    async with network(2) as (peer, other):
        other.handle("who", who)
        other.handle("fail", fail)
        assert await peer.request(other.id, "who") == peer.id.encode()
        with pytest.raises(overlay.HandlerError, match=r"KeyError.*no such row"):
            await peer.request(other.id, "fail")
        with pytest.raises(overlay.NoSuchHandler, match="absent"):
            await peer.request(other.id, "absent")
        largest = bytes(overlay.Limits().max_payload_bytes)
        assert await peer.request(other.id, "echo", largest) == largest
        with pytest.raises(overlay.TooLarge):
            await peer.request(other.id, "echo", largest + b"!")
        await other.close()
        with pytest.raises(overlay.PeerNotFound):
            await peer.request(other.id, "echo")


@pytest.mark.parametrize(
    "options",
    [
        {"listen": "7000"},
        {"bootstrap": ["localhost"]},
        {"advertise": "0.0.0.0"},
        {"network": ""},
        {"secret": ""},
        {"data_dir": ""},
        {"topology": "paper"},
        {"join_timeout": float("nan")},
    ],
    ids=lambda options: next(iter(options)),
)
def test_bad_options_fail_at_once(options):
    with pytest.raises(overlay.InvalidInput):
        Peer(**options)


async def test_calls_before_the_start_and_after_the_close():
    peer = Peer()
    with pytest.raises(overlay.NotRunning):
        await peer.lookup("key")
    async with peer:
        with pytest.raises(overlay.InvalidInput, match="only once"):
            await peer.start()
        assert peer.ready
    await peer.close()
    with pytest.raises(overlay.NotRunning):
        await peer.lookup("key")


@pytest.mark.parametrize("listen", ["0.0.0.0:0", pytest.param("[::]:0", marks=needs_ipv6)])
async def test_a_wildcard_listener_advertises_its_route_to_the_bootstrap_peer(listen):
    async with (
        Peer(secret=SECRET) as founder,
        Peer(listen, founder.address, secret=SECRET) as peer,
        Peer(bootstrap=peer.address, secret=SECRET) as third,
    ):
        assert split_address(peer.address)[0] == "127.0.0.1"
        assert (await third.find_peer(peer.id)).peer.address == peer.address


async def test_a_wildcard_founder_advertises_an_address_of_this_machine_or_asks_for_one():
    own = {entry.address for each in psutil.net_if_addrs().values() for entry in each}
    try:
        async with Peer("0.0.0.0:0", secret=SECRET) as peer:
            host, _ = split_address(peer.address)
            assert host in own and not is_wildcard(host) and not is_loopback(host)
    except overlay.ListenFailed as error:
        assert "--advertise" in str(error)


async def test_listening_beyond_loopback_needs_a_secret_or_consent():
    with pytest.raises(overlay.ListenFailed, match="--open"):
        await Peer("0.0.0.0:0", advertise="localhost").start()
    async with Peer("0.0.0.0:0", advertise="localhost:81", open=True) as peer:
        assert peer.address == "localhost:81"


@pytest.mark.parametrize(
    ("listen", "typed"),
    [
        ("localhost:0", " localhost:{port} "),
        ("127.0.0.1:0", "http://127.0.0.1:{port}/"),
        ("127.0.0.1:0", "{dead}, localhost:{port}"),
        pytest.param("[::1]:0", "[::1]:{port}", marks=needs_ipv6),
    ],
)
async def test_joining_through_addresses_as_people_type_them(listen, typed):
    async with Peer(listen) as founder:
        bootstrap = typed.format(port=split_address(founder.address)[1], dead=closed_port())
        async with Peer(listen, bootstrap) as peer:
            assert neighbor_ids(peer) == {founder.id}


async def test_a_bootstrap_peer_that_starts_late():
    async def turn_away(request):
        tried.set()
        return web.Response(status=502)

    tried = asyncio.Event()
    async with other_server(turn_away) as address:
        peer = Peer(bootstrap=address)
        starting = asyncio.create_task(peer.start())
        await tried.wait()
    async with Peer(address) as founder:
        await starting
        assert neighbor_ids(peer) == {founder.id}
        await peer.close()


async def test_a_bootstrap_list_that_includes_the_peer_itself():
    first, second = closed_port(), closed_port()
    async with Peer(first, [first, second]) as founder, Peer(second, [second, first]) as peer:
        assert neighbor_ids(peer) == {founder.id}


async def test_a_failed_join_names_the_address_and_leaves_nothing():
    before, dead = (asyncio.all_tasks(), sockets()), closed_port()
    with pytest.raises(overlay.JoinFailed, match=dead):
        await Peer(bootstrap=dead, join_timeout=0.3).start()
    assert (asyncio.all_tasks(), sockets()) == before


@pytest.mark.slow
async def test_fifty_peers_that_start_at_once_form_one_network():
    # Other loopback hosts, so that no outgoing connection takes these ports first.
    hosts = ("127.0.0.2", "127.0.0.3") if sys.platform == "linux" else ("127.0.0.1",) * 2
    seeds = [f"{host}:{split_address(closed_port())[1]}" for host in hosts]
    peers = [
        Peer(listen, seeds, seed=n, identity=Identity.from_seed(bytes([n]) * 32))
        for n, listen in enumerate(seeds + ["127.0.0.1:0"] * 48)
    ]
    ids = sorted(peer.id for peer in peers)
    async with together(peers):
        rings = {each: set(ring_of(index, ids)) for index, each in enumerate(ids)}
        await until(lambda: all(rings[peer.id] <= neighbor_ids(peer) for peer in peers), 60)
        for key, peer in enumerate(peers):
            assert (await peer.lookup(str(key))).peer.id == true_owner(str(key), peers)


async def test_a_port_that_is_taken(tmp_path):
    async with Peer() as holder:
        before = asyncio.all_tasks(), sockets()
        with pytest.raises(overlay.ListenFailed, match=f"{holder.address}.*in use.*--listen"):
            await Peer(holder.address, data_dir=tmp_path).start()
        assert asyncio.all_tasks() <= before[0] and sockets() == before[1]
    async with Peer(holder.address, data_dir=tmp_path) as peer:
        assert peer.address == holder.address


async def test_two_peers_that_dial_each_other_at_once_keep_one_link():
    before, addresses = sockets(), [closed_port(), closed_port()]
    peers = [
        Peer(addresses[n], addresses[1 - n], topology=overlay.MapTopology(r=1, theta=n))
        for n in range(2)
    ]
    for peer in peers:
        peer.handle("echo", echo)
    async with together(peers) as (first, second):
        # Two listening sockets, and the two ends of one link.
        await until(lambda: is_one_mesh(peers) and len(sockets() - before) == 4)
        assert await first.request(second.record, "echo", b"a") == b"a"
        assert await second.request(first.record, "echo", b"b") == b"b"


@pytest.mark.parametrize("turns", [0, 1, 2, 4, 8, 12, 16, 24, 32, 48])
async def test_closing_at_any_moment_of_the_start_leaves_nothing(turns, tmp_path):
    before = asyncio.all_tasks(), sockets()
    async with Peer() as founder:
        peer = Peer(bootstrap=founder.address, data_dir=tmp_path)
        starting = asyncio.create_task(peer.start())
        for _ in range(turns + 1):
            await asyncio.sleep(0)
        await peer.close()
        (outcome,) = await asyncio.gather(starting, return_exceptions=True)
        assert outcome is None or isinstance(outcome, overlay.NotRunning)
    assert (asyncio.all_tasks(), sockets()) == before


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("loop", ["asyncio", "uvloop"])
@pytest.mark.parametrize("encrypted", [False, True])
def test_a_peer_inside_an_aiohttp_application_leaves_no_trace(loop, encrypted, tmp_path):
    with warnings.catch_warnings(action="ignore"):
        gc.collect()  # An older pytest-asyncio leaves an unclosed loop behind its tests.
    tls = overlay.make_certificates(tmp_path)[0] if encrypted else None

    def surroundings():
        handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
        return handlers, asyncio.get_running_loop().get_exception_handler()

    async def handle(_):
        before = surroundings(), asyncio.all_tasks(), sockets()
        async with network(3, tls=tls) as (first, _, last):
            assert surroundings() == before[0]
            reply = await first.request(last.id, "echo", b"hi")
        assert (surroundings(), asyncio.all_tasks(), sockets()) == before
        return web.Response(body=reply)

    async def main():
        async with other_server(handle) as address, aiohttp.ClientSession() as session:
            return await (await session.get(f"http://{address}/")).read()

    with asyncio.Runner(loop_factory=pytest.importorskip(loop).new_event_loop) as runner:
        assert runner.run(main()) == b"hi"
    gc.collect()


@pytest.mark.slow
async def test_descriptors_tasks_and_memory_stay_level_over_ten_thousand_lookups():
    async def look_up(keys):
        for start in range(0, len(keys), 50):
            batch = keys[start : start + 50]
            await asyncio.gather(*(peers[key % 5].lookup(str(key)) for key in batch))

    def blocks():
        gc.collect()
        return sys.getallocatedblocks()

    process = psutil.Process()
    async with network(5) as peers:
        await until(lambda: all(peer.settled for peer in peers))
        await look_up(range(1000))
        descriptors, tasks, memory = process.num_fds(), len(asyncio.all_tasks()), blocks()
        await look_up(range(10_000))
        await until(lambda: process.num_fds() <= descriptors and len(asyncio.all_tasks()) <= tasks)
        assert blocks() - memory < 2000, "one object kept for each lookup would make 10,000"


@pytest.mark.parametrize("turns", range(6))
async def test_a_connection_that_arrives_as_the_peer_ends_logs_no_error(turns, caplog):
    peer = Peer()
    await peer.start()
    with socket.create_connection(split_address(peer.address)):
        for _ in range(turns):
            await asyncio.sleep(0)
        await peer.abort()
    gc.collect()
    assert [record for record in caplog.records if record.levelname == "ERROR"] == []
