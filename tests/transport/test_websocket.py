"""A peer's links against RFC 6455, as aiohttp's client and server and the raw bytes show it."""

import asyncio
import subprocess
import sys
from contextlib import asynccontextmanager

import pytest
from aiohttp import WSMsgType, web

from overlay import Limits, OverlayError, Peer
from overlay.core.messages import Ping, encode
from overlay.security.handshake import ClientHandshake, ServerHandshake
from tests.sockets import (
    SECRET,
    VITALS,
    Visitor,
    other_server,
    until,
)
from tests.transport.test_dialer import dialing
from tests.transport.test_websocket_link import linked

PING = encode([Ping(VITALS)])


def frame(first, payload=b"", *, masked):
    """A short frame. A key of zeros leaves the payload as it is."""
    return bytes([first, len(payload) | masked << 7]) + bytes(4 * masked) + payload


async def close_code(websocket):
    """The code of the close frame that comes next, or None if the connection ends without one."""
    async with asyncio.timeout(5):
        while (message := await websocket.receive()).type is WSMsgType.BINARY:
            pass
    return message.data if message.type is WSMsgType.CLOSE else None


@asynccontextmanager
async def dialling_a_peer(session):
    """Yields aiohttp's end of a link, its connection, and whether it has to mask."""
    async with Peer() as peer:
        websocket = await Visitor(session).link(peer)
        yield websocket, websocket._response.connection.transport, True
        await until(lambda: not peer.neighbors)


@asynccontextmanager
async def dialled_by_a_peer(session):
    visitor, opened = Visitor(session), asyncio.Future()

    async def accept(request):
        websocket = web.WebSocketResponse()
        await websocket.prepare(request)
        handshake = ServerHandshake(visitor.credentials, "link")
        await websocket.send_bytes(handshake.challenge())
        handshake.verify(await websocket.receive_bytes())
        await websocket.send_bytes(handshake.prove(visitor.hello()))
        opened.set_result((websocket, request.transport, False))
        await asyncio.Future()

    async with other_server(accept) as address, dialing() as dialer:
        await dialer.dial(address)
        yield await opened


either_role = pytest.mark.parametrize("role", [dialling_a_peer, dialled_by_a_peer])


@either_role
@pytest.mark.parametrize(
    ("first", "payload", "code"),
    [
        (0x88, b"\x03\xe8", 1000),
        (0x88, b"\x03\xe9" + "adiós".encode(), 1001),
        (0x88, b"\x0f\xa0", 4000),
        (0x88, b"", 0),
        (0x88, b"\x03", 1002),
        *((0x88, code.to_bytes(2), 1002) for code in (0, 999, 1004, 1005, 1006, 1015, 2999, 5000)),
        (0x88, b"\x03\xe8\xff", 1007),
        (0x08, b"\x03\xe8", 1002),
        (0x83, b"", 1002),
        (0xC2, PING, 1002),
        (0x80, PING, 1002),
        (0x81, b"text", 1003),
        (0x82, b"\xc1", 1007),
    ],
    ids=lambda value: value.hex() if isinstance(value, bytes) else None,
)
async def test_a_close_is_echoed_and_a_fault_is_named(session, role, first, payload, code):
    async with role(session) as (websocket, connection, masked):
        connection.write(frame(first, payload, masked=masked))
        assert await close_code(websocket) == code


@either_role
async def test_only_the_client_masks(session, role):
    async with role(session) as (websocket, connection, masked):
        connection.write(frame(0x82, PING, masked=not masked))
        assert await close_code(websocket) == 1002


@either_role
async def test_a_message_that_is_too_big_is_refused_by_its_header(session, role):
    async with role(session) as (websocket, connection, masked):
        size = (Limits().max_frame_bytes + 1).to_bytes(8)
        connection.write(bytes([0x82, 127 | masked << 7]) + size + bytes(1000))
        assert await close_code(websocket) == 1009


async def test_an_unmasked_proof_opens_no_link(session):
    async with Peer() as peer:
        visitor = Visitor(session)
        websocket, challenge = await visitor.knock(peer)
        proof = ClientHandshake(visitor.credentials, "link").prove(challenge, visitor.hello())
        websocket._response.connection.transport.write(b"\x82\x7e" + len(proof).to_bytes(2) + proof)
        assert await close_code(websocket) == 1002
        assert peer.neighbors == []


async def test_a_refused_handshake_ends_as_a_breach_of_policy(session):
    async with Peer(secret=SECRET) as peer:
        visitor = Visitor(session, "a guess")
        websocket, challenge = await visitor.knock(peer)
        proof = ClientHandshake(visitor.credentials, "link").prove(challenge, visitor.hello())
        await websocket.send_bytes(proof)
        assert await close_code(websocket) == 1008


@pytest.mark.parametrize(
    ("masked", "network", "code"), [(False, "blue", 1008), (True, "overlay", 1002)]
)
async def test_a_dialler_says_why_it_rejects_a_challenge(session, masked, network, code):
    heard = asyncio.Future()

    async def accept(request):
        websocket = web.WebSocketResponse()
        await websocket.prepare(request)
        challenge = ServerHandshake(
            Visitor(session, network=network).credentials, "link"
        ).challenge()
        request.transport.write(frame(0x82, challenge, masked=masked))
        heard.set_result(await close_code(websocket))
        return websocket

    async with other_server(accept, cancel=False) as address, dialing() as dialer:
        with pytest.raises(OverlayError):
            await asyncio.wait_for(dialer.dial(address), 5)
        assert await heard == code


async def test_nothing_that_follows_a_close_is_heard(session):
    async with linked(session) as (_, inbox, far, _):
        frames = (frame(first, data, masked=True) for first, data in [(0x88, b""), (0x82, PING)])
        far._response.connection.transport.write(b"".join(frames))
        await until(lambda: inbox.lost)
        assert inbox == []


async def test_an_internal_error_is_named(session, caplog):
    async with linked(session) as (_, inbox, far, _):
        inbox.frame_received = lambda _: 1 / 0
        await far.send_bytes(PING)
        assert await close_code(far) == 1011
        assert inbox.lost and "ZeroDivisionError" in caplog.text
    caplog.clear()


MASK_KEYS = """
import os
from overlay.transport.websocket_framing import BINARY, pack

def keys():
    return b"".join(pack(BINARY, b"", True)[2:] for _ in range(4)).hex()

keys()
if child := os.fork():
    os.waitpid(child, 0)
print(keys())
"""


def test_a_forked_child_does_not_repeat_its_parents_mask_keys():
    child, parent = subprocess.check_output([sys.executable, "-c", MASK_KEYS], text=True).split()
    assert child != parent
