import asyncio
import socket
from contextlib import asynccontextmanager, suppress
from random import Random

import pytest
from aiohttp import web

from overlay import Identity, Limits, Peer, ProtocolError, Refused, Unreachable
from overlay.core.errors import OtherNetwork
from overlay.core.messages import Hello, WalkPacket, encode
from overlay.node.node import Node
from overlay.node.routing.joining.bootstrap import JoinOptions
from overlay.node.runtime import Runtime
from overlay.security.handshake import CHALLENGE_PATH, ServerHandshake
from overlay.security.keyring import IdentityKeyring
from overlay.transport.dialer import Dialer, resolve
from overlay.transport.link_pool import LinkPool
from tests.sockets import (
    SECRET,
    VITALS,
    closed_port,
    credentials,
    other_server,
    run_isolated,
    until,
)

CALLS = {
    "dial": lambda dialer, address: dialer.dial(address),
    "walk": lambda dialer, address: dialer.walk(address, WalkPacket()),
}
either_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


@asynccontextmanager
async def dialing(secret=None, identity=None):
    """The dialler of a real node that has no port."""
    ours, links = credentials(secret, identity=identity), LinkPool(Limits())
    dialer = Dialer(ours, links, Limits(), None)
    loop = asyncio.get_running_loop()
    keyring = IdentityKeyring(ours.identity)
    options = JoinOptions(ours.identity.id, closed_port())
    node = Node(Runtime(loop, Random(0)), dialer, keyring, options)
    links.host = node.host
    await node.join(5)
    try:
        yield dialer
    finally:
        await node.leave()
        await links.close()


async def test_a_name_resolves_to_all_of_its_addresses():
    expected = {info[4][0] for info in socket.getaddrinfo("localhost", 7000)}
    found = await resolve("localhost:7000")
    assert found[0] == "127.0.0.1:7000" and len(found) == len(expected)
    assert await resolve("[::1]:7000") == ["[::1]:7000"]


async def test_a_peer_may_walk_to_itself_but_not_link_to_itself():
    identity = Identity.generate()
    async with Peer(identity=identity) as peer, dialing(identity=identity) as dialer:
        assert (await dialer.walk(peer.address, WalkPacket()))[0] == peer.id
        with pytest.raises(Refused, match="own id"):
            await dialer.dial(peer.address)


async def test_more_connections_than_aiohttps_default_pool_holds():
    arrived = []

    async def stall(request):
        arrived.append(request)
        await asyncio.Future()

    async with other_server(stall) as address, dialing() as dialer:
        dials = [asyncio.create_task(dialer.dial(address)) for _ in range(120)]
        await until(lambda: len(arrived) == len(dials))
        for dial in dials:
            dial.cancel()
        await asyncio.wait(dials)


@either_call
async def test_a_closed_port_is_unreachable(call):
    address = closed_port()
    async with dialing() as dialer:
        with pytest.raises(Unreachable, match=f"{address}: [Cc]onnection refused") as caught:
            await call(dialer, address)
    assert caught.type is Unreachable


@either_call
async def test_a_machine_that_hangs_up_was_reached(call):
    async def hang_up(request):
        request.transport.abort()
        return web.Response()

    async with other_server(hang_up) as address, dialing() as dialer:
        with pytest.raises(Unreachable, match="closed the connection") as caught:
            await call(dialer, address)
    assert caught.type is Unreachable


async def test_a_server_may_hang_up_straight_after_the_upgrade():
    async def hang_up(request):
        websocket = web.WebSocketResponse()
        await websocket.prepare(request)
        request.transport.close()
        return websocket

    async with other_server(hang_up) as address, dialing() as dialer:
        with pytest.raises(Unreachable, match="closed the connection"):
            await dialer.dial(address)


WITHOUT_A_NETWORK = """
import asyncio
from tests.transport.test_dialer import CALLS, dialing, resolve

async def main():
    async with dialing() as dialer:
        addresses = ("127.0.0.1:7000", "peer.invalid:7000")
        calls = [call(dialer, address) for call in CALLS.values() for address in addresses]
        for error in await asyncio.gather(*calls, resolve(addresses[1]), return_exceptions=True):
            print(type(error).__name__)

asyncio.run(main())
"""


@pytest.mark.slow
def test_no_route_and_no_name_say_nothing_about_the_peer():
    assert run_isolated(WITHOUT_A_NETWORK).split() == ["HostUnreachable"] * 5


@either_call
async def test_another_network_is_told_from_another_secret(call):
    async with Peer(network="blue") as foreign, Peer(secret=SECRET) as guarded, dialing() as dialer:
        with pytest.raises(OtherNetwork, match="'blue'"):
            await call(dialer, foreign.address)
        with pytest.raises(Refused) as caught:
            await call(dialer, guarded.address)
    assert not isinstance(caught.value, OtherNetwork)


@either_call
async def test_an_address_that_cannot_be_dialled_is_unreachable(call):
    async with dialing() as dialer:
        with pytest.raises(Unreachable, match="bad address"):
            await call(dialer, "[]:99999")


@either_call
async def test_redirects_and_proxies_are_not_followed(call, monkeypatch):
    visits = []

    async def note(request):
        visits.append(request.path)
        return web.Response()

    async def redirect(_):
        return web.Response(status=307, headers={"Location": f"http://{elsewhere}/"})

    async with other_server(note) as elsewhere, other_server(redirect) as address:
        for name in ("http_proxy", "ws_proxy", "all_proxy"):
            monkeypatch.setenv(name, f"http://{elsewhere}")
        for name in ("no_proxy", "NO_PROXY"):
            monkeypatch.delenv(name, raising=False)
        async with dialing() as dialer:
            with pytest.raises(ProtocolError, match=r"not an overlay peer \(HTTP 307\)"):
                await call(dialer, address)
    assert visits == []


@either_call
@pytest.mark.parametrize(
    "answer",
    [
        b"SSH-2.0-OpenSSH\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nhi",
        b"HTTP/1.1 200 OK\r\nContent-Length: 999999999\r\n\r\n",
        b"HTTP/1.1 500 No\r\nTransfer-Encoding: chunked\r\n\r\n",
    ],
)
async def test_some_other_service_is_a_protocol_error(call, answer):
    async def babble(request):
        request.transport.write(answer)
        await asyncio.Future()

    async with other_server(babble) as address, dialing() as dialer:
        with pytest.raises(ProtocolError, match=address):
            await call(dialer, address)


@either_call
async def test_cancelling_a_call_closes_its_connection(call):
    connections = []

    async def stall(request):
        connections.append(request.transport)
        if request.path != CHALLENGE_PATH:
            await web.WebSocketResponse().prepare(request)
        await asyncio.Future()

    async with other_server(stall) as address, dialing() as dialer:
        calling = asyncio.create_task(call(dialer, address))
        await until(lambda: connections)
        calling.cancel()
        await until(lambda: calling.cancelled() and connections[0].is_closing())


@pytest.mark.parametrize(
    ("secret", "error", "cause"),
    [("a guess", Refused, "secrets differ"), (SECRET, ProtocolError, "not that of the key")],
)
async def test_the_server_must_prove_the_secret_and_its_id(secret, error, cause):
    async def impostor(request):
        websocket = web.WebSocketResponse()
        await websocket.prepare(request)
        handshake = ServerHandshake(credentials(secret), "link")
        await websocket.send_bytes(handshake.challenge())
        with suppress(Refused):
            handshake.verify(await websocket.receive_bytes())
        await websocket.send_bytes(handshake.prove(encode(Hello(victim.record, VITALS, 1))))
        await websocket.receive()
        return websocket

    async with Peer() as victim, other_server(impostor) as address, dialing(SECRET) as dialer:
        with pytest.raises(error, match=cause):
            await dialer.dial(address)
