import json
import os
import resource
import shutil
import signal
from base64 import b64decode
from contextlib import closing

import psutil
import pytest

from overlay.core.link_rule import expected_links
from overlay.core.records import PeerRecord
from overlay.core.ring import owner, position_of_key
from tests.model.s1 import Sample
from tests.swarm.support import TRAP, Cli, eventually, own_network

pytestmark = pytest.mark.slow

NETWORK = own_network()

on_one_worker = pytest.mark.xdist_group("calm")
"""For the tests that share a swarm, so that it is started once."""


@pytest.fixture(scope="module")
def up(tmp_path_factory):
    """Twelve processes that no test harms, started with a soft limit too low for them."""
    with closing(Cli(tmp_path_factory.mktemp("home"))) as cli:
        hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        options = {"preexec_fn": limit_files(16, hard)}
        cli("swarm", "up", 12, "--name", "calm", "--network", NETWORK, **options)
        yield cli


def limit_files(soft, hard):
    return lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))


@on_one_worker
def test_status_shows_a_process_a_peer_and_the_tables_of_the_rule(up):
    peers = up.json("swarm", "status")["peers"]
    assert {peer["pid"] for peer in peers} == {process.pid for process in up.workers()}
    assert len(up.workers()) == 12
    records = [PeerRecord(*(peer[name] for name in PeerRecord.__struct_fields__)) for peer in peers]
    assert {peer["id"]: set(peer["neighbors"]) for peer in peers} == expected_links(records)
    assert peers[0]["address"] in up("swarm", "status")


@on_one_worker
def test_check_passes_by_name_and_by_following_links_from_one_peer(up):
    address = up.json("swarm", "status")["peers"][5]["address"]
    for where in (["--name", "calm"], ["--via", address]):
        report = up.json("swarm", "check", "--lookups", 100, *where)
        assert (report["peers"], report["lookups"], report["delivered"]) == (12, 100, 100)
        assert 0 < report["mean_hops"] < 3
        assert 1 <= report["mean_stretch"] < 1.3


@pytest.mark.parametrize("key", ["plain", "-ü &?#\x1b[2J", os.fsdecode(b"\xff")])
@on_one_worker
def test_a_lookup_ends_at_the_owner(up, key):
    ids = [peer["id"] for peer in up.json("swarm", "status")["peers"]]
    route = json.loads(up("lookup", "--json", "--", key))
    assert route["peer"]["id"] == route["path"][-1] == owner(position_of_key(os.fsencode(key)), ids)
    assert route["hops"] == len(route["path"]) - 1


@on_one_worker
def test_a_peer_is_found_and_sent_bytes_by_the_beginning_of_its_id(up):
    peer = up.json("swarm", "status")["peers"][7]
    assert peer["address"] in up("lookup", "--peer", peer["id"][:8])
    payload = bytes(range(256))
    assert up("send", peer["id"], "--file", "-", input=payload, text=False) == payload
    assert b64decode(up.json("send", peer["id"], "hé")["reply_base64"]) == "hé".encode()
    assert "nothing" in up.error("send", peer["id"], "x", "--handler", "nothing")
    assert "0" * 32 in up.error("lookup", "--peer", "0" * 32)


@on_one_worker
def test_a_name_is_taken_once_and_other_swarms_run_beside_it(up):
    assert "already up" in up.error("swarm", "up", 2, "--name", "calm")
    up("swarm", "up", 1, "--name", "other", "--network", NETWORK)
    try:
        listed = up.json("swarm", "list")["swarms"]
        assert [(s["name"], s["running"]) for s in listed] == [("calm", 12), ("other", 1)]
        assert "calm, other" in up.error("swarm", "status")
    finally:
        up("swarm", "down", "--name", "other")
    assert len(up.workers()) == 12


@on_one_worker
def test_choices_that_cannot_be_met_harm_nobody(up):
    assert "--random" in up.error("swarm", "kill")
    assert "13 of the 12" in up.error("swarm", "kill", "--hubs", 13)
    assert "no peer ''" in up.error("swarm", "kill", "")
    assert "both sides" in up.error("swarm", "partition", "--random", "100%")
    assert up.json("swarm", "status")["absent"] == []


def test_frozen_peers_are_gone_round_dropped_and_taken_back(cli):
    cli("swarm", "up", 10, "--network", own_network())
    frozen = {peer["id"] for peer in cli.json("swarm", "freeze", "--hubs", "20%")["peers"]}
    absent = cli.json("swarm", "status")["absent"]
    assert {peer["id"] for peer in absent} == frozen
    assert [psutil.Process(peer["pid"]).status() for peer in absent] == ["stopped"] * 2

    result = cli.run("swarm", "check", "--lookups", 50, "--patience", 0, "--json")
    report = json.loads(result.stdout)
    assert (report["peers"], report["delivered"]) == (8, 50)
    assert result.returncode == (0 if report["ok"] else 1)
    assert cli.json("swarm", "check", "--lookups", 50, "--patience", 120)["wrong_tables"] == 0
    assert "stopped answering" in cli("swarm", "logs")

    cli("swarm", "thaw")
    assert cli.json("swarm", "check", "--lookups", 50, "--patience", 120)["peers"] == 10
    cli("swarm", "freeze", "--random", 1)
    cli("swarm", "down")
    assert cli.workers() == []


def test_a_map_is_known_by_its_names_and_fails_the_check_once_it_is_in_two_pieces(cli):
    (cli.home / "trap.conf").write_text(TRAP)
    cli("swarm", "up", "--map", "trap.conf", "--network", own_network())
    assert [line.split()[1] for line in cli("lookup", "--peer", "c").splitlines()[2:]] == [*"zdc"]
    assert "resilient" in cli.error("lookup", "key")
    cli("swarm", "kill", "d")
    result = cli.run("swarm", "check", "--all-pairs", "--json")
    assert result.returncode == 1
    assert "routes that did not arrive: 8" in result.stderr
    assert json.loads(result.stdout)["delivered"] == 12
    cli("swarm", "restart")
    assert cli.json("swarm", "check", "--all-pairs")["delivered"] == 30


def test_a_map_of_hidden_degrees_is_refused_or_its_peers_get_the_converted_radii(cli):
    sample = Sample(30, least=3)
    (cli.home / "map.edge").write_text("".join(f"{u} {v}\n" for u, v in sample.links))
    (cli.home / "map.coord").write_text(sample.table())
    up = "swarm", "up", "--map", "map.edge", "--processes", 1, "--network", own_network()
    assert "--columns id,kappa,theta" in cli.error(*up)
    radii = {peer["name"]: peer["r"] for peer in cli.json(*up, "--mu", sample.mu)["peers"]}
    assert [radii[str(node)] for node in range(30)] == pytest.approx(sample.r)


def test_too_few_open_files_is_one_line_and_starts_nothing(cli):
    line = cli.error("swarm", "up", 200, "--processes", 1, preexec_fn=limit_files(512, 512))
    assert "the limit is 512" in line
    assert "ulimit" in line
    assert "--processes" in line
    assert cli.workers() == []
    assert cli.json("swarm", "list") == {"swarms": []}


def test_a_peer_that_cannot_start_takes_the_others_with_it(cli):
    (cli.home / "data").mkdir()
    (cli.home / "data" / "peer-2").write_text("in the way")
    assert "peer-2" in cli.error("swarm", "up", 4, "--data-dir", "data", "--network", own_network())
    assert cli.workers() == []
    assert cli.json("swarm", "list") == {"swarms": []}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_up_leaves_nothing(cli, number):
    process = cli.start("swarm", "up", 150, "--network", own_network())
    assert "packing 150 peers" in process.stderr.readline()
    eventually(lambda: len(cli.workers()) > 1)
    process.send_signal(number)
    assert "Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode == 128 + number
    assert cli.workers() == []
    assert cli.json("swarm", "list") == {"swarms": []}


@pytest.mark.parametrize("processes_seen", [1, 2, 20])
def test_whenever_up_is_killed_down_leaves_no_orphan(cli, processes_seen):
    process = cli.start("swarm", "up", 20, "--network", own_network())
    eventually(lambda: len(cli.workers()) >= processes_seen)
    process.kill()
    cli("swarm", "down")
    eventually(lambda: not cli.workers())


def test_workers_end_when_their_folder_is_deleted(cli):
    cli("swarm", "up", 1, "--network", own_network())
    assert len(cli.workers()) == 1
    shutil.rmtree(cli.home / "swarms")
    eventually(lambda: not cli.workers())


def test_of_two_commands_that_start_one_swarm_at_once_one_wins(cli):
    rivals = [cli.start("swarm", "up", 1, "--network", own_network()) for _ in range(2)]
    assert sorted(process.wait(120) for process in rivals) == [0, 1]
    assert len(cli.workers()) == 1


def test_a_swarm_keeps_its_secret_to_itself(cli):
    secret = "correct-horse"
    arguments = ("swarm", "up", 2, "--log-level", "debug", "--network", own_network())
    address = cli.json(*arguments, env={"OVERLAY_SECRET": secret})["peers"][0]["address"]
    assert "has a secret" in cli.error("lookup", "key", "--via", address)
    shown = cli("lookup", "key") + cli("swarm", "status", "--json") + cli("swarm", "logs")
    assert secret not in shown + str([process.cmdline() for process in cli.workers()])
    assert (cli.home / "swarms/default/state.json").stat().st_mode & 0o077 == 0
