"""The HTTP upgrade that opens a link."""

import asyncio
import gc
import ssl

import pytest
from aiohttp import web
from websockets.server import ServerProtocol
from websockets.utils import accept_key

from overlay import Peer, make_certificates
from overlay.core.addresses import split_address
from overlay.transport.websocket_upgrade import Upgrade
from tests.sockets import connection_to, network, until


def test_an_independent_implementation_agrees():
    upgrade, server = Upgrade.to("[::1]:7000"), ServerProtocol()
    server.receive_data(upgrade.request)
    assert server.accept(server.events_received()[0]).status_code == 101
    assert upgrade.accept.decode() == accept_key(upgrade.key.decode())
    assert Upgrade.recognize(upgrade.request) == upgrade


async def test_a_link_keeps_no_request_handler_of_aiohttp():
    def handlers():
        return [o for o in gc.get_objects() if type(o) is web.RequestHandler and o.transport]

    async with network(4):
        await until(lambda: not handlers())


@pytest.mark.parametrize(
    ("pieces", "status"),
    [
        (lambda request: [request], 101),
        (lambda request: [request[:40], request[40:]], 101),
        (lambda request: [request.replace(b"localhost", b"rebound.example")], 403),
        (lambda request: [request[:-2] + b"Origin: http://localhost:1\r\n\r\n"], 403),
    ],
    ids=["whole", "split", "foreign host", "web page"],
)
async def test_the_same_checks_hold_as_for_any_request(pieces, status):
    async with Peer() as peer, connection_to(peer) as (reader, writer):
        for piece in pieces(Upgrade.to("localhost:1").request):
            writer.write(piece)
            await asyncio.sleep(0.02)
        assert b" %d " % status in await asyncio.wait_for(reader.readline(), 5)


async def test_with_tls_it_needs_a_certificate(tmp_path):
    (tls,) = make_certificates(tmp_path)
    context = ssl.create_default_context(cafile=tls.ca)
    async with Peer(tls=tls) as peer:
        reader, writer = await asyncio.open_connection(*split_address(peer.address), ssl=context)
        writer.write(Upgrade.to(peer.address).request)
        assert b" 403 " in await asyncio.wait_for(reader.readline(), 5)
        writer.transport.abort()
