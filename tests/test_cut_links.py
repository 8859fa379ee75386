"""Peers on real sockets that cannot dial each other, or whose address is taken away."""

import asyncio
import os
import shutil
from contextlib import AsyncExitStack, suppress

import pytest

from overlay import Peer
from overlay.core.addresses import split_address
from overlay.core.limits import MIB
from tests.sockets import closed_port, echo, is_one_mesh, run_isolated, until


class PortForward:
    """Stands before a peer, as a firewall would. When it is shut, it resets and refuses."""

    def __init__(self):
        self.address, self.target = closed_port(), closed_port()
        self.writers = set()

    async def open(self):
        self._server = await asyncio.start_server(self._serve, *split_address(self.address))

    async def shut(self):
        self._server.close()
        for writer in self.writers:
            writer.transport.abort()
        await until(lambda: not self.writers)

    async def _serve(self, reader, writer):
        self.writers.add(writer)
        with suppress(OSError):
            far_reader, far_writer = await asyncio.open_connection(*split_address(self.target))
            await asyncio.gather(self._copy(reader, far_writer), self._copy(far_reader, writer))
        writer.close()
        self.writers.remove(writer)

    async def _copy(self, reader, writer):
        with suppress(OSError):
            while data := await reader.read(65536):
                writer.write(data)
        writer.close()


async def test_two_peers_whose_link_is_cut_are_linked_through_a_third_until_it_heals():
    async with AsyncExitStack() as stack:
        hub = await stack.enter_async_context(Peer())
        forwards, ends = [PortForward(), PortForward()], []
        for forward in forwards:
            await forward.open()
            stack.push_async_callback(forward.shut)
            end = Peer(forward.target, hub.address, advertise=forward.address)
            end.handle("echo", echo)
            ends.append(await stack.enter_async_context(end))
        one, other = ends
        await until(lambda: is_one_mesh([hub, one, other]))
        owners = {key: (await hub.lookup(key)).peer.id for key in map(str, range(30))}

        for forward in forwards:
            await forward.shut()
        payload = os.urandom(MIB - 100)
        assert await one.request(other.id, "echo", payload) == payload
        assert await other.request(one.id, "echo", b"back") == b"back"
        for end in ends:
            assert {key: (await end.lookup(key)).peer.id for key in owners} == owners
        assert one._node._table.get(other.id).via.id == hub.id

        for forward in forwards:
            await forward.open()
        await until(lambda: not any(n.via for end in ends for n in end._node._table.neighbors))
        assert await one.request(other.id, "echo", b"direct") == b"direct"


NEW_LEASE = """
import asyncio, logging, subprocess, sys
from types import SimpleNamespace
import aiohttp
from overlay import Peer
from overlay.security.handshake import ClientHandshake
from overlay.transport import own_address
from tests.sockets import Visitor

def ip(*commands):
    subprocess.run(["ip", "-batch", "-"], input="\\n".join(commands), text=True, check=True)

async def move():
    async with Peer("0.0.0.0:7000", secret="s") as mover:
        async with Peer("192.0.2.5:0", mover.address, secret="s"):
            print("moving")
        ip("addr flush dev eth0", "addr add 192.0.2.6/24 dev eth0")
        await asyncio.sleep(own_address._CHECK_EVERY_S)
        async with aiohttp.ClientSession() as session:
            visitor = Visitor(session, "s")
            websocket, challenge = await visitor.knock(SimpleNamespace(address="192.0.2.6:7000"))
            handshake = ClientHandshake(visitor.credentials, "link")
            await websocket.send_bytes(handshake.prove(challenge, visitor.hello()))
            await websocket.receive_bytes()
            await websocket.close()

logging.basicConfig(stream=sys.stdout, format="%(message)s")
ip("link set lo up", "link add eth0 type veth peer name eth1", "link set eth0 up")
ip("link set eth1 up", "addr add 192.0.2.5/24 dev eth0")
asyncio.run(move())
"""


@pytest.mark.skipif(not shutil.which("ip"), reason="it needs iproute2")
def test_a_peer_whose_machine_has_lost_its_address_says_so_once():
    before, warning = run_isolated(NEW_LEASE).splitlines()
    assert before == "moving"
    assert "its address as 192.0.2.5:7000, but this machine no longer has 192.0.2.5" in warning
