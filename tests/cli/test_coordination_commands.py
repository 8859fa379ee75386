import json
import signal

import pytest

from tests.ports import closed_port
from tests.swarm.support import eventually

pytestmark = pytest.mark.slow


@pytest.fixture
def peer_id(cli):
    peer = json.loads(cli.start("peer", "--listen", "127.0.0.1:0", "--json").stdout.readline())
    cli.environment["OVERLAY_VIA"] = peer["address"]
    return peer["id"]


def test_conditions_and_watch(cli, peer_id):
    watch = cli.start("watch", "k", "--count", 3)
    assert watch.stdout.readline() == "no value\n"
    version = cli("put", "k", "\x1b[2J", "--if-absent").strip()
    lost = cli.run("put", "k", "other", "--if-absent")
    assert (lost.returncode, lost.stderr) == (4, "overlay: conflict: the key already has a value\n")
    assert cli.json("get", "k", "--with-version")["version"] == version
    assert "a version is" in cli.error("delete", "k", "--if-version", "7")
    cli("delete", "k", "--if-version", version)
    assert watch.stdout.read() == f"{version}  \\x1b[2J\nno value\n" and watch.wait() == 0


def test_announce_and_discover(cli, peer_id):
    announce = cli.start("announce", "db", "port 5432")
    assert announce.stdout.readline() == f"{peer_id} is announced as db\n"
    assert cli("discover", "db") == f"{peer_id}  port 5432\n"
    announce.send_signal(signal.SIGINT)
    assert (announce.wait(20), announce.stderr.read()) == (130, "")
    eventually(lambda: cli.run("discover", "db").returncode == 3, 10)


def test_publish_and_subscribe(cli, peer_id):
    subscribe = cli.start("subscribe", "news", "--count", 1, "--json")
    assert subscribe.stderr.readline() == "subscribed to news\n"
    cli("publish", "news", input="two\nlines")
    message = json.loads(subscribe.stdout.read())
    assert (message["sender"], message["payload"], message["missed"]) == (peer_id, "two\nlines", 0)


def test_announce_outlasts_a_restart_of_its_peer_but_not_a_long_absence(cli):
    address = cli.environment["OVERLAY_VIA"] = f"127.0.0.1:{closed_port()}"
    peer = cli.start("peer", "--listen", address)
    peer.stdout.readline()
    patient, impatient = (cli.start("announce", "db", "--timeout", limit) for limit in (60, 2))
    assert all("is announced" in each.stdout.readline() for each in (patient, impatient))
    peer.kill()
    assert "is not announced" in patient.stderr.readline()
    assert impatient.wait(20) == 1 and "cannot reach" in impatient.stderr.read()
    cli.start("peer", "--listen", address)
    assert "is announced again" in patient.stderr.readline()
