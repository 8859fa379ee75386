"""The HTTP upgrade that opens a link."""

import asyncio
import gc
import ssl

import pytest
from aiohttp import web
from websockets.asyncio.client import connect
from websockets.asyncio.server import serve

from overlay import Peer, make_certificates
from overlay.core.addresses import split_address
from overlay.core.limits import Limits
from overlay.transport.websocket_upgrade import open_link
from tests.sockets import connection_to, network, until


def request_to(host):
    return (
        f"GET /peer/link HTTP/1.1\r\nHost: {host}\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"
        "Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n\r\n"
    ).encode()


async def test_an_independent_implementation_agrees_with_both_sides():
    async def greet(websocket):
        await websocket.send(b"hello")

    async with serve(greet, "127.0.0.1", 0) as server:
        address = f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
        link = await open_link(address, None, Limits())
        assert await link.hear() == b"hello"
        link.abort()
    async with Peer() as peer, connect(f"ws://{peer.address}/peer/link", proxy=None) as websocket:
        assert await websocket.recv()


async def test_a_connection_that_has_served_a_request_can_become_a_link():
    async with Peer() as peer, connection_to(peer) as (reader, writer):
        writer.write(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n")
        await reader.readuntil(b"}")
        writer.write(request_to("localhost"))
        assert b"s3pPLMBiTxaQ9kYGzzhZRbK+xOo=" in await reader.readuntil(b"\r\n\r\n")


async def test_a_link_keeps_no_request_handler_of_aiohttp():
    def handlers():
        gc.collect()
        return [o for o in gc.get_objects() if type(o) is web.RequestHandler]

    before = len(handlers())
    async with network(4):
        await until(lambda: len(handlers()) <= before)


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
        for piece in pieces(request_to("localhost:1")):
            writer.write(piece)
            await asyncio.sleep(0.02)
        assert b" %d " % status in await asyncio.wait_for(reader.readline(), 5)


async def test_with_tls_it_needs_a_certificate(tmp_path):
    (tls,) = make_certificates(tmp_path)
    context = ssl.create_default_context(cafile=tls.ca)
    async with Peer(tls=tls) as peer:
        reader, writer = await asyncio.open_connection(*split_address(peer.address), ssl=context)
        writer.write(request_to(peer.address))
        assert b" 403 " in await asyncio.wait_for(reader.readline(), 5)
        writer.transport.abort()
