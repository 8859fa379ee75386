"""Promises of the pages on security and privacy that no other test holds."""

import asyncio
import shutil
import sys
import warnings

import pytest

from overlay import ApiClient, Limits, Peer, PeerNotFound, Refused, Unavailable
from overlay.core.messages import WalkPacket
from overlay.core.signed_values import signed_key
from tests.sockets import SECRET, run_isolated
from tests.stories import outbound, outcomes, swarm


async def test_the_api_token_neither_joins_nor_forges_nor_reaches_a_private_handler():
    async with Peer(secret=SECRET) as peer:
        peer.handle("pay", lambda _: b"paid", private=True)
        with pytest.raises(Refused, match="secret"):
            await Peer(None, peer.address, secret=peer.api_token).start()
        with ApiClient(peer.address, token=peer.api_token) as client:
            with pytest.raises(Refused, match="only private"):
                await asyncio.to_thread(client.send, peer.id, "pay", b"")
            with pytest.raises(Refused, match="only its writer"):
                await asyncio.to_thread(client.put, signed_key(peer.id, b"name"), b"forged")


def test_a_peer_signs_for_no_client_at_another_address():
    script = """
import asyncio, subprocess, aiohttp, overlay
subprocess.run("ip link set lo up && ip address add 10.0.0.1/24 dev lo", shell=True, check=True)

async def main():
    async with overlay.Peer("10.0.0.1:0", open=True) as peer:
        for host in ("10.0.0.2", "10.0.0.1"):
            connector = aiohttp.TCPConnector(local_addr=(host, 0))
            async with aiohttp.ClientSession(connector=connector) as session:
                for call in (session.put, session.delete):
                    print((await call(f"http://{peer.address}/v1/signed?name=n")).status)

asyncio.run(main())
"""
    if not shutil.which("ip"):
        pytest.skip("it needs the command ip")
    assert run_isolated(script).split() == ["403", "403", "200", "200"]


async def test_only_its_owner_can_read_the_stored_values(tmp_path):
    async with Peer(data_dir=tmp_path) as peer:
        await peer.put("key", b"value")
        assert {path.stat().st_mode & 0o777 for path in tmp_path.glob("values.*")} == {0o600}


async def test_opening_a_private_connection_leaves_the_warning_filters_alone():
    """They belong to the whole process, so another thread would see any change."""
    filters, changed = warnings.filters, []
    async with Peer() as peer:
        peer.handle("empty", lambda _: b"")
        sys.setprofile(lambda *_: warnings.filters is filters or changed.append(True))
        try:
            await peer.request(peer.id, "empty", private=True)
        finally:
            sys.setprofile(None)
    assert not changed


def test_a_walk_that_asks_for_one_dial_back_too_many_is_told_that_the_peer_is_busy():
    with swarm(1, limits=Limits(max_walks=2)) as simulation:
        (entry,), (hidden,) = simulation.live, outbound(simulation, 1)
        packet = WalkPacket(explore=False, address=hidden.address)
        states = [simulation.run(hidden.walk(entry.address, packet))[1].state for _ in range(3)]
        assert states == ["done", "done", "busy"]


def test_without_a_gateway_its_calls_wait_and_requests_for_it_find_nobody():
    with swarm(4) as simulation:
        (peer,), full = outbound(simulation, 1), simulation.live[0].peer
        simulation.partition([peer])
        simulation.run_for(15)
        call = simulation.loop.create_task(peer.peer.request(full.id, "echo", b"x", timeout=60))
        assert outcomes(simulation, [full.request(peer.id, "echo")]) == [PeerNotFound]
        simulation.run_for(5)
        assert not call.done()
        simulation.heal()
        assert outcomes(simulation, [call]) == [b"x"]


def test_a_peer_that_has_gone_is_unavailable_over_a_connection_and_not_found_without():
    with swarm(4) as simulation:
        one, other = (each.peer for each in simulation.live[:2])
        simulation.run(one.request(other.id, "echo", private=True))
        simulation.run(other.close())
        simulation.run_for(1)
        for error in (Unavailable, PeerNotFound):
            assert outcomes(simulation, [one.request(other.id, "echo", private=True)]) == [error]
