"""Peers on loopback, and a visitor who speaks the wire protocol by hand."""

import asyncio
import logging
import os
import socket
import stat
import subprocess
import sys
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, suppress
from pathlib import Path

import aiohttp
import pytest
from aiohttp import web

from overlay import Identity, Peer, PeerRecord
from overlay.core.addresses import split_address
from overlay.core.messages import FRAMES, Hello, Vitals, encode
from overlay.core.ring import position_of_id, theta_of
from overlay.security.handshake import LINK_PATH, ClientHandshake, Credentials
from overlay.security.secret import admission_key

SECRET = "correct horse battery staple"
VITALS = Vitals(1, 0.5, 2.0)


@pytest.fixture(autouse=True)
def no_faults_logged(caplog):
    """Bad input is refused quietly. An error from the transport, aiohttp or asyncio is a bug."""
    yield
    assert not [
        record.getMessage()
        for phase in ("setup", "call", "teardown")
        for record in caplog.get_records(phase)
        if record.levelno >= logging.ERROR
        and record.name.startswith(
            ("overlay.transport", "overlay.api", "overlay.disk", "aiohttp", "asyncio")
        )
    ]


@pytest.fixture
async def session():
    async with aiohttp.ClientSession() as session:
        yield session


@pytest.fixture
async def pair():
    async with network(2) as peers:
        yield peers


async def until(condition, timeout_s=20):
    async with asyncio.timeout(timeout_s):
        while not condition():
            await asyncio.sleep(0.005)


async def echo(message):
    return message.payload


def closed_port():
    with socket.create_server(("127.0.0.1", 0)) as listening:
        return f"127.0.0.1:{listening.getsockname()[1]}"


def sockets():
    """This process's open sockets."""
    found = set()
    for name in os.listdir("/dev/fd"):
        with suppress(OSError):
            status = os.fstat(int(name))
            if stat.S_ISSOCK(status.st_mode):
                found.add(status.st_ino)
    return found


def tcp_option_by_connection(addresses, option):
    """The option's value at each end that this process has of a connection to these addresses."""
    wanted, values = set(map(split_address, addresses)), []
    for name in os.listdir("/dev/fd"):
        with suppress(OSError), ExitStack() as stack:
            end = socket.socket(fileno=int(name))
            stack.callback(end.detach)
            if wanted & {end.getpeername(), end.getsockname()}:
                values.append(end.getsockopt(socket.IPPROTO_TCP, option))
    return values


def has_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        return False
    return True


def run_isolated(script):
    """What a script prints in a new network namespace, from which no packet can leave."""
    unshare = ["unshare", "--map-root-user", "--net"]
    try:
        subprocess.run([*unshare, "true"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("this machine does not let a user make a network namespace")
    command, root = [*unshare, sys.executable, "-c", script], Path(__file__).parents[1]
    result = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=100)
    assert result.returncode == 0, result.stderr
    return result.stdout


def neighbor_ids(peer):
    return {neighbor.id for neighbor in peer.neighbors}


def is_one_mesh(peers):
    ids = {peer.id for peer in peers}
    return all(neighbor_ids(peer) == ids - {peer.id} for peer in peers)


@asynccontextmanager
async def network(size, **options):
    """Up to seven peers that all serve `echo`. So few are all linked to each other."""
    async with AsyncExitStack() as stack:
        peers = []
        for index in range(size):
            peer = Peer(bootstrap=[each.address for each in peers[:1]], seed=index, **options)
            peer.handle("echo", echo)
            peers.append(await stack.enter_async_context(peer))
        await until(lambda: is_one_mesh(peers))
        yield peers


@asynccontextmanager
async def other_server(handler, cancel=True):
    """Something that is not a peer. Yields its address."""
    runner = web.ServerRunner(
        web.Server(handler, handler_cancellation=cancel), shutdown_timeout=0.1
    )
    await runner.setup()
    try:
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        yield f"127.0.0.1:{runner.addresses[0][1]}"
    finally:
        await runner.cleanup()


@asynccontextmanager
async def connection_to(peer):
    reader, writer = await asyncio.open_connection(*split_address(peer.address))
    try:
        yield reader, writer
    finally:
        writer.transport.abort()


async def read_to_end(reader, timeout_s=5):
    data = b""
    async with asyncio.timeout(timeout_s):
        with suppress(ConnectionError):
            while chunk := await reader.read(65536):
                data += chunk
    return data


async def frames_until_closed(websocket, timeout_s=5):
    async with asyncio.timeout(timeout_s):
        return [
            frame
            async for message in websocket
            if message.type is aiohttp.WSMsgType.BINARY
            for frame in FRAMES.decode(message.data)
        ]


def credentials(secret=None, *, identity=None, network="overlay", topology="resilient"):
    key = None if secret is None else admission_key(secret, network)
    return Credentials(identity or Identity.generate(), network, topology, key)


class Visitor:
    """Has a key of its own, and no node behind it."""

    def __init__(self, session, secret=None, **options):
        self.session = session
        self.credentials = credentials(secret, **options)
        self.id = self.credentials.identity.id

    def hello(self, **changes):
        theta = theta_of(position_of_id(self.id))
        fields = {"id": self.id, "address": closed_port(), "r": 3.0, "theta": theta}
        return encode(Hello(PeerRecord(**fields | changes, disc_radius=6.0), VITALS, 1))

    async def knock(self, peer):
        """An open WebSocket, and the challenge that came over it."""
        websocket = await self.session.ws_connect(f"http://{peer.address}{LINK_PATH}")
        return websocket, await websocket.receive_bytes()

    async def link(self, peer, hello=None):
        websocket, challenge = await self.knock(peer)
        handshake = ClientHandshake(self.credentials, "link")
        await websocket.send_bytes(handshake.prove(challenge, hello or self.hello()))
        handshake.verify(await websocket.receive_bytes())
        await until(lambda: self.id in neighbor_ids(peer))
        return websocket
