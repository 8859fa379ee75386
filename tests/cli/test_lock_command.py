"""`overlay lock`, with real processes."""

import json
import signal
from contextlib import closing

import psutil
import pytest

from overlay import ApiClient
from tests.swarm.support import Cli, closed_port, eventually, is_alive

pytestmark = pytest.mark.slow

STUBBORN = "trap '' TERM; (setsid sleep 600 & echo $!); echo $$; while :; do sleep 1; done"
"""It ignores SIGTERM, and has a descendant that has left both its session and its parent."""


def start_peer(cli):
    peer = cli.start("peer", "--listen", "127.0.0.1:0", "--json")
    return peer, json.loads(peer.stdout.readline())["address"]


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    with closing(Cli(tmp_path_factory.mktemp("peer"))) as own:
        yield start_peer(own)[1]


@pytest.fixture
def via(cli, address):
    cli.environment["OVERLAY_VIA"] = f"127.0.0.1:{closed_port()},{address}"


def hold(cli, name, script, *options):
    """The command, and the two processes whose ids the script prints."""
    holder = cli.start("lock", name, *options, "--", "sh", "-c", script)
    return holder, [psutil.Process(int(holder.stdout.readline())) for _ in range(2)]


def test_the_command_gets_its_input_and_the_token_and_gives_its_status(cli, via):
    script = "cat; echo $OVERLAY_LOCK_TOKEN; exit 7"
    first = cli.run("lock", "job", "--", "sh", "-c", script, input="in ")
    assert (first.returncode, first.stderr, first.stdout[:3]) == (7, "", "in ")
    assert int(cli("lock", "job", "--", "printenv", "OVERLAY_LOCK_TOKEN")) > int(first.stdout[3:])
    missing = cli.run("lock", "job", "--no-wait", "--", "./no such command")
    assert missing.returncode == 127 and "cannot run './no such command'" in missing.stderr
    assert "COMMAND" in cli.error("lock", "job")
    assert cli.run("lock", "job", "--holder").returncode == 3


def test_others_see_the_holder_and_a_signal_ends_it_and_hands_the_lock_on(cli, via):
    holder, processes = hold(cli, "signal", "sleep 600 & echo $!; echo $$; wait", "--ttl", "10m")
    waiter = cli.start("lock", "signal", "--", "echo", "entered")
    assert cli.json("lock", "signal", "--holder")["value"].endswith(f":{holder.pid}")
    refused = cli.run("lock", "signal", "--no-wait", "--", "true")
    assert refused.returncode == 4 and f":{holder.pid}'" in refused.stderr
    assert "not taken within 0.3 s" in cli.error("lock", "signal", "--timeout", 0.3, "--", "true")
    assert waiter.poll() is None
    holder.terminate()
    assert waiter.stdout.readline() == "entered\n" and not any(map(is_alive, processes))
    assert holder.wait(20) == 128 + signal.SIGTERM


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "stopped"])
def test_the_command_ends_before_the_lease_if_overlay_lock_cannot_act(cli, via, address, number):
    holder, processes = hold(cli, number.name, STUBBORN, "--ttl", 3)
    holder.send_signal(number)
    with ApiClient(address) as client, client.lock(number.name, timeout=30):
        assert not any(map(is_alive, processes))
    holder.send_signal(signal.SIGCONT)
    assert holder.wait(20) == (5 if number == signal.SIGSTOP else -number)


def test_a_lost_lock_ends_the_command(cli):
    peer, address = start_peer(cli)
    holder, processes = hold(cli, "job", STUBBORN, "--ttl", 2, "--via", address)
    peer.kill()
    assert holder.wait(20) == 5 and "the lock 'job' is lost" in holder.stderr.read()
    eventually(lambda: not any(map(is_alive, processes)), 0)
