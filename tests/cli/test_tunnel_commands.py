import json
import re
import signal
import socket
from contextlib import ExitStack

import pytest

from overlay.core.addresses import split_address
from tests.swarm.support import eventually

pytestmark = pytest.mark.slow


def test_an_outbound_only_peer_is_shown_and_its_id_can_be_asked_for_while_it_runs(cli):
    full = json.loads(cli.start("peer", "--listen", "127.0.0.1:0", "--json").stdout.readline())
    options = "--outbound-only", "--bootstrap", full["address"], "--data-dir", "data"
    peer = cli.start("peer", *options, env={"OVERLAY_LISTEN": "0.0.0.0:7000"})
    line, peer_id = peer.stdout.readline(), cli("id", "--data-dir", "data").strip()
    assert re.fullmatch("[0-9a-f]{32}", peer_id) and line == f"{peer_id} outbound-only\n"
    assert cli("send", peer_id, "hi", "--via", full["address"]) == "hi"
    status = cli("swarm", "status", "--via", full["address"])
    assert "gateway for 1" in status and f"1 outbound-only peer: {peer_id[:8]}" in status
    peer.send_signal(signal.SIGINT)
    assert peer.wait(20) == 0
    eventually(lambda: "outbound" not in cli("swarm", "status", "--via", full["address"]))


def test_mistakes_are_named_before_anything_is_exposed(cli):
    joined = "--bootstrap", "127.0.0.1:1", "--data-dir", "data"
    for cause, *arguments in (
        ("--allow", "expose", "db", "127.0.0.1:5432", *joined),
        ("32 hexadecimal", "expose", "db", "127.0.0.1:5432", "--allow", "*", *joined),
        ("port is missing", "expose", "db", "localhost", "--allow", "0" * 32, *joined),
        ("--max-streams", "forward", "0" * 32, "db", "--max-streams", "0", *joined),
        ("--bootstrap", "forward", "0" * 32, "db"),
        ("either --listen or", "peer", "--outbound-only", "--listen", "127.0.0.1:0"),
    ):
        assert cause in cli.error(*arguments)


def test_both_ends_of_a_tunnel_take_a_limit_on_streams(cli):
    def started(*arguments):
        return json.loads(cli.start(*arguments, "--json").stdout.readline())

    with socket.create_server(("127.0.0.1", 0), backlog=512) as service, ExitStack() as stack:
        service.settimeout(20)
        hub = started("peer", "--listen", "127.0.0.1:0")["address"]
        user, target = (
            cli("id", "--data-dir", "user").strip(),
            f"127.0.0.1:{service.getsockname()[1]}",
        )
        options = "--bootstrap", hub, "--max-streams", "260"
        far = started("expose", "db", target, "--allow", user, *options)["id"]
        near = split_address(
            started("forward", far, "db", "--data-dir", "user", *options)["address"]
        )
        for _ in range(260):
            stack.enter_context(socket.create_connection(near, 20))
            stack.enter_context(service.accept()[0])
        with pytest.raises(ConnectionResetError), socket.create_connection(near, 20) as excess:
            excess.recv(1)
