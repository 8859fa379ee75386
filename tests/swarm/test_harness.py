import asyncio
import json
import socket
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from overlay import InvalidInput, NoRoute, Peer, StorageError
from overlay.model import read_map
from overlay.swarm import Settings
from overlay.swarm.maps import nodes_of
from overlay.swarm.state import SwarmError
from tests.swarm.support import TRAP, eventually, is_alive, own_network, running_swarm

pytestmark = pytest.mark.slow

on_one_worker = pytest.mark.xdist_group("packed")
"""For the tests that share a swarm, so that it is started once."""


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    home = tmp_path_factory.mktemp("home")
    with running_swarm(home, 24, processes=2, log_level="debug") as swarm:
        yield swarm
        swarm.wait_until_ready()


@pytest.fixture
def packed(shared):
    """Ready, whichever test changed it last."""
    shared.wait_until_ready()
    return shared


def partings(swarm, peer_id):
    ends = [e.message for e in swarm.logs() if f"to {peer_id} ended" in e.message]
    return [message.rpartition(" ")[2] for message in ends]


@on_one_worker
def test_one_packed_peer_crashes_without_goodbye_and_returns_as_itself(packed):
    before = packed.wait_until_ready()
    (hub,) = packed.hubs()
    assert len(before.by_id[hub].neighbors) == max(len(peer.neighbors) for peer in before.peers)
    (member,) = packed.kill([hub])

    report = packed.check(100, wait_s=60)
    assert (report.ok, report.peers, report.delivered) == (True, len(before.peers) - 1, 100)
    assert "broke" in partings(packed, hub)
    assert "left" not in partings(packed, hub)
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", int(member.address.split(":")[1])))

    packed.restart([hub[:6]])
    after = packed.wait_until_ready()
    assert after.by_id[hub].address == member.address
    assert {peer.pid for peer in after.peers} == {peer.pid for peer in before.peers}


@on_one_worker
def test_a_graceful_kill_says_goodbye(packed):
    (leaver,) = packed.add()
    packed.kill([leaver.id], graceful=True)
    eventually(lambda: "left" in partings(packed, leaver.id))


@on_one_worker
def test_a_packed_peer_freezes_only_with_its_whole_process(packed):
    peers = packed.wait_until_ready().peers
    together = {peer.id for peer in peers if peer.pid == peers[0].pid}
    with pytest.raises(SwarmError, match=f"{len(together) - 1} other peers"):
        packed.freeze([peers[0].id])
    assert {m.id for m in packed.freeze([peers[0].id], whole_processes=True)} == together
    with pytest.raises(SwarmError, match="thaw it first"):
        packed.kill([peers[0].id])
    assert {member.id for member in packed.thaw([peers[0].id])} == together


@on_one_worker
def test_concurrent_changes_lose_nothing(packed):
    before = len(packed.wait_until_ready().peers)
    with ThreadPoolExecutor(3) as pool:
        added = [member.id for members in pool.map(packed.add, [1, 2, 1]) for member in members]
    after = packed.wait_until_ready()
    assert len(set(added)) == 4
    assert len(after.peers) == before + 4
    assert len({peer.pid for peer in after.peers}) == 2


@on_one_worker
def test_a_packed_peer_has_a_log_of_its_own(packed):
    peer = packed.status().peers[5]
    joins = [e.message for e in packed.logs([peer.id]) if "joined" in e.message]
    assert joins
    assert all(peer.id in message for message in joins)


@on_one_worker
def test_a_worker_obeys_nobody_without_the_token(packed):
    member = packed.state().having("running")[0]
    stop = {"type": "Stop", "indices": [member.index], "graceful": False}
    for line in (json.dumps({"control_token": "guess", "action": stop}), "GET / HTTP/1.0"):
        with socket.create_connection(("127.0.0.1", member.worker.control_port)) as link:
            link.sendall(line.encode() + b"\n")
            assert link.recv(1) == b""
    assert member.id in packed.status().by_id


@on_one_worker
async def test_a_peer_from_outside_is_counted_too(packed):
    state = packed.state()
    bootstrap = state.having("running")[0].address
    async with Peer(bootstrap=[bootstrap], network=state.settings.network) as guest:
        survey = await asyncio.to_thread(packed.wait_until_ready)
    assert survey.by_id[guest.id].index is None


def test_a_persistent_swarm_returns_from_the_death_of_all_and_from_down(tmp_path):
    settings = {"data_dir": str(tmp_path / "data"), "network": own_network()}
    with running_swarm(tmp_path, 4, **settings) as swarm:
        peers = swarm.status().peers
        processes = [psutil.Process(peer.pid) for peer in peers]
        with swarm.access().client(peers[0].api) as client:
            client.put("key", b"kept")
        processes[0].kill()
        eventually(lambda: swarm.state().members[0].condition == "killed")
        swarm.kill(peer.id for peer in peers[1:])
        assert not any(map(is_alive, processes))
        swarm.restart()
        assert swarm.wait_until_ready().by_id.keys() == {peer.id for peer in peers}
    with pytest.raises(InvalidInput, match="values of 4 peers"):
        swarm.up(3, Settings(**settings))
    with running_swarm(tmp_path, 4, **settings) as swarm:
        again = swarm.status()
        assert again.by_id.keys() == {peer.id for peer in peers}
        with swarm.access().client(again.peers[-1].api) as client:
            assert client.get("key") == b"kept"


def test_an_add_that_fails_leaves_the_swarm_as_it_was(tmp_path):
    with running_swarm(tmp_path, 1, data_dir=str(tmp_path / "data"), processes=1) as swarm:
        (tmp_path / "data" / "peer-2").write_text("in the way")
        with pytest.raises(StorageError, match="peer-2"):
            swarm.add(2)
        survey = swarm.wait_until_ready()
        assert ([peer.neighbors for peer in survey.peers], survey.absent) == ([[]], [])


def test_a_seed_fixes_the_ids(tmp_path):
    def first_id(seed):
        with running_swarm(tmp_path, 1, seed=seed) as swarm:
            return swarm.state().members[0].id

    assert first_id(7) == first_id(7) != first_id(8)


def test_the_paper_topology_routes_as_the_offline_router_does(tmp_path):
    with running_swarm(tmp_path, 25, topology="paper", processes=2) as swarm:
        report = swarm.check(200)
    assert (report.ok, report.delivered, report.offline_differences) == (True, 200, 0)


@pytest.mark.parametrize("forwarding", ["ogf", "mgf", "gpgf"])
def test_only_pressure_mode_leaves_a_local_minimum(tmp_path, forwarding):
    (tmp_path / "trap.conf").write_text(TRAP)
    nodes = nodes_of(read_map(tmp_path / "trap.conf"))
    with running_swarm(tmp_path, 6, topology="map", nodes=nodes, forwarding=forwarding) as swarm:
        report = swarm.check(all_pairs=True)
        assert (report.ok, report.routes, report.offline_differences) == (True, 30, 0)
        assert (report.delivered == 30) == (forwarding == "gpgf")

        survey = swarm.status()
        peer = {peer.name: peer for peer in survey.peers}
        with swarm.access().client(peer["a"].api) as client:
            destination = peer["z"].id, peer["z"].record.coordinates
            if forwarding != "gpgf":
                with pytest.raises(NoRoute):
                    client.find_peer(*destination)
                return
            trace = client.find_peer(*destination).trace
    assert [survey.by_id[hop.id].name for hop in trace] == ["a", "b", "c", "d", "z"]
    assert [hop.mode for hop in trace[1:4]] == ["pressure"] * 3
