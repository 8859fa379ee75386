"""Apps and conditions on `overlay peer`, `overlay swarm` and `overlay simulate`."""

import time

import pytest

from overlay import ApiClient
from tests.cli.test_peer_command import start_peer
from tests.swarm.support import TRAP, eventually, own_network

SHOUT = """
async def main(peer):
    async def shout(message):
        return message.payload.upper()

    peer.handle("shout", shout)
    if len(peer.neighbors) == 2:
        raise LookupError("the third")
    return len(peer.id)
"""


def round_trip_s(address, peer_id, coordinates=None):
    with ApiClient(address) as client:
        began = time.monotonic()
        client.send(peer_id, "echo", b"", coordinates)
    return time.monotonic() - began


@pytest.mark.parametrize("command", [("peer",), ("swarm", "up", 2), ("simulate",)], ids=str)
def test_an_app_that_fails_to_import_stops_the_start_with_its_traceback(cli, command):
    (cli.home / "app.py").write_text("x = 1\ny = x / 0\n")
    result = cli.run(*command, "--app", "app.py")
    assert result.returncode == 1 and 'app.py", line 2, in <module>' in result.stderr
    assert result.stderr.endswith("failed to import: ZeroDivisionError: division by zero\n")
    assert cli.workers() == []


@pytest.mark.slow
def test_a_packed_swarm_runs_an_app_is_shaped_and_is_partitioned(cli):
    (cli.home / "shout.py").write_text(SHOUT)
    options = "--processes", 1, "--network", own_network(), "--app", "shout", "--delay", "10ms"
    first, second, third = cli.json("swarm", "up", 3, *options, "--ready-timeout", "1m")["peers"]
    assert cli("send", second["id"], "hello", "--handler", "shout") == "HELLO"
    status = cli.run("swarm", "status")
    assert f"the app of {third['id']} raised LookupError: the third" in status.stderr
    assert "links: delay 10 ms" in status.stdout and "Traceback" in cli("swarm", "logs")

    shown = cli("swarm", "shape", third["id"], "--delay", "150ms")
    assert shown == "delay 10 ms; delay 150 ms for 1 of the peers\n"
    assert round_trip_s(first["api"], third["id"]) > 0.297
    assert cli("swarm", "shape", "--reset") == "no conditions\n"

    cli("swarm", "partition", third["id"])
    assert cli.json("swarm", "check", "--lookups", 20)["ok"]
    assert [len(peer["neighbors"]) for peer in cli.json("swarm", "status")["peers"]] == [1, 1, 0]
    cli("swarm", "heal")
    eventually(lambda: all(len(p["neighbors"]) == 2 for p in cli.json("swarm", "status")["peers"]))


@pytest.mark.slow
def test_a_maps_own_delay_holds_on_its_link(cli):
    (cli.home / "map.conf").write_text(TRAP.replace("a:b delay=1ms", "a:b delay=60ms"))
    options = "--map", "map.conf", "--processes", 1, "--network", own_network()
    peers = {peer["name"]: peer for peer in cli.json("swarm", "up", *options)["peers"]}
    assert round_trip_s(peers["a"]["api"], peers["b"]["id"], (6, 1.0)) > 0.117


@pytest.mark.slow
def test_peers_that_no_harness_started_are_shaped_through_one_of_them(cli):
    _, first = start_peer(cli, "--shapeable", "--drain", "0ms")
    _, second = start_peer(cli, "--bootstrap", first["address"], "--loss", "0.1%")
    cli("swarm", "shape", "--via", first["address"], "--delay", "100ms")
    assert round_trip_s(first["address"], second["id"]) > 0.197


def test_simulate_runs_an_app_under_a_matrix_and_gives_the_latency_stretch(cli):
    (cli.home / "app.py").write_text("async def main(peer): return peer.ready")
    (cli.home / "matrix.txt").write_text("40 40\n40 40\n")
    options = "--app", "app.py", "--latency-matrix", "matrix.txt", "--duration", "1m"
    outcome = cli.json("simulate", "--peers", 5, "--lookups", 50, *options)
    assert list(outcome["apps"].values()) == [True] * 5
    assert outcome["latency_stretch"] == pytest.approx(1)
