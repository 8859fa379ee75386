import asyncio
import gc
import subprocess
import sys
from asyncio import to_thread

import pytest
from aiohttp import web

import overlay
from overlay import ApiClient, Peer
from tests.ports import closed_port
from tests.sockets import (  # noqa: F401
    SECRET,
    network,
    no_faults_logged,
    other_server,
    sockets,
    until,
)


async def test_every_call_returns_typed_records():
    async with network(2, secret=SECRET) as (peer, other):
        other.handle("ü &=?", lambda message: message.payload[::-1])
        with ApiClient(f" http://{peer.address}/", token=peer.api_token) as client:
            status = await to_thread(client.status)
            assert (status.id, status.neighbors, status.ready) == (peer.id, [other.id], True)
            assert [record.id for record in await to_thread(client.neighbors)] == [other.id]
            assert await to_thread(client.ready)
            for key in ("", "ключ &", b"\xff"):
                route = await to_thread(client.lookup, key)
                assert route.peer.id == (await peer.lookup(key)).peer.id
            for coordinates in (None, other.coordinates):
                route = await to_thread(client.find_peer, other.id, coordinates)
                assert (route.path, route.hops) == ([peer.id, other.id], 1)
                reply = await to_thread(client.send, other.id, "ü &=?", b"\0ab", coordinates)
                assert reply == b"ba\0"


async def test_the_peers_errors_keep_their_types():
    async with Peer(secret=SECRET) as peer:
        peer.handle("fail", lambda _: 1 / 0)
        peer.handle("hang", lambda _: asyncio.Event().wait())
        with ApiClient(peer.address, token=peer.api_token) as client:
            for error, call in (
                (overlay.PeerNotFound, lambda: client.find_peer("ab" * 16)),
                (overlay.InvalidInput, lambda: client.find_peer("bob")),
                (overlay.TooLarge, lambda: client.lookup("k" * 1025)),
                (overlay.TooLarge, lambda: client.lookup("k" * 20_000)),
                (overlay.TooLarge, lambda: client.send(peer.id, "fail", bytes(20 << 20))),
                (overlay.NoSuchHandler, lambda: client.send(peer.id, "none", b"")),
                (overlay.HandlerError, lambda: client.send(peer.id, "fail", b"")),
                (overlay.Timeout, lambda: client.send(peer.id, "hang", b"", timeout=0.05)),
            ):
                with pytest.raises(error):
                    await to_thread(call)
        with ApiClient(peer.address) as client, pytest.raises(overlay.Refused, match="secret"):
            await to_thread(client.status)


async def test_one_connection_is_kept_and_replaced_when_the_peer_restarts():
    gc.collect()  # so that no socket of an earlier test is closed while they are counted
    address = f"127.0.0.1:{closed_port()}"
    with ApiClient(address) as client:
        for _ in range(2):
            async with Peer(address) as peer:
                peer.handle("id", lambda message: message.sender.encode())
                seen = []
                for _ in range(3):
                    assert await to_thread(client.send, peer.id, "id", b"") == peer.id.encode()
                    seen.append(sockets())
                assert seen[0] == seen[1] == seen[2]
        with pytest.raises(overlay.Unreachable, match=address):
            await to_thread(client.ready)


async def test_a_joining_peer_is_not_ready():
    peer = Peer(bootstrap=f"127.0.0.1:{closed_port()}")
    starting = asyncio.create_task(peer.start())
    await until(lambda: "not started" not in repr(peer))
    with ApiClient(peer.address) as client:
        assert await to_thread(client.ready) is False
    starting.cancel()
    await asyncio.wait([starting])


async def test_a_server_that_is_silent_or_no_peer():
    async def serve(request):
        if request.path == "/readyz":
            await asyncio.Future()
        return web.Response(text="<html>")

    async with other_server(serve) as address:
        with ApiClient(address) as client:
            with pytest.raises(overlay.Timeout, match=address):
                await to_thread(client.ready, timeout=0.05)
            with pytest.raises(overlay.ProtocolError, match="not answer like an overlay peer"):
                await to_thread(client.status)


def test_a_token_cannot_carry_a_header():
    with pytest.raises(overlay.InvalidInput, match="token") as caught:
        ApiClient("localhost:1", token="hunter2\r\nHost: x")
    assert "hunter2" not in str(caught.value)


def test_the_client_loads_nothing_heavy():
    script = (
        "import sys; from overlay import ApiClient, OverlayError, api_token, parse_addresses; "
        "print(*sys.modules)"
    )
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert "overlay.client" in loaded
    assert not loaded & {"aiohttp", "asyncio", "cryptography", "numpy", "prometheus_client"}
