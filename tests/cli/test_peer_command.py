import json
import signal
import socket
import stat
import time
from dataclasses import fields

import click
import pytest

from overlay import ApiClient, Limits, MapTopology, TooLarge, api_token
from overlay.cli.commands.peer import command
from overlay.node.routing.topologies.declarations import limits_for
from tests.swarm.support import closed_port, eventually


def start_peer(cli, *arguments, **options):
    process = cli.start("peer", "--listen", "127.0.0.1:0", "--json", *arguments, **options)
    line = process.stdout.readline()
    assert line, process.stderr.read()
    return process, json.loads(line)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.slow
def test_a_signal_makes_the_peer_say_goodbye(cli, number):
    first, founder = start_peer(cli, "--log-json", "--log-level", "debug")
    variables = {"OVERLAY_BOOTSTRAP": f" 127.0.0.1:{closed_port()}, http://{founder['address']}/"}
    second, joiner = start_peer(cli, env=variables)
    assert cli("send", joiner["id"], "hello", "--via", founder["address"]) == "hello"

    second.send_signal(number)
    assert second.wait(30) == 0
    with ApiClient(founder["address"]) as client:
        eventually(lambda: not client.neighbors())
    first.terminate()
    messages = [json.loads(line)["message"] for line in first.communicate()[1].splitlines()]
    assert any(message.endswith(f"{joiner['id']} ended: left") for message in messages)


def test_a_peer_that_is_still_joining_stops_quietly(cli):
    with socket.create_server(("127.0.0.1", 0)) as mute:
        bootstrap = f"127.0.0.1:{mute.getsockname()[1]}"
        process = cli.start("peer", "--listen", "127.0.0.1:0", "--bootstrap", bootstrap)
        with mute.accept()[0]:
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=30) == ("", "")
    assert process.returncode == 0


def test_a_taken_port_is_one_line_with_the_remedy(cli):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        line = cli.error("peer", "--listen", f"127.0.0.1:{taken.getsockname()[1]}")
    assert "already in use" in line
    assert "--listen" in line


def test_the_identity_stays_in_the_data_directory(cli):
    ids = []
    for _ in range(2):
        process, peer = start_peer(cli, env={"OVERLAY_DATA_DIR": "data"})
        ids.append(peer["id"])
        process.terminate()
        process.wait(30)
    assert ids[0] == ids[1]


@pytest.mark.slow
def test_a_secret_is_made_once_guards_the_api_and_is_never_shown(cli):
    file = cli.home / "secret"
    options = ("--secret-file", file, "--create-secret", "--log-level", "debug")
    process, founder = start_peer(cli, *options)
    _, joiner = start_peer(cli, *options, "--bootstrap", founder["address"])
    secret = file.read_text().strip()
    assert stat.S_IMODE(file.stat().st_mode) == 0o600

    lookup = ("lookup", "--peer", joiner["id"], "--via", founder["address"])
    assert "has a secret" in cli.error(*lookup)
    assert cli.json(*lookup, env={"OVERLAY_SECRET": secret})["hops"] == 1
    token = cli("token", "--secret-file", file).strip()
    assert cli.json(*lookup, env={"OVERLAY_TOKEN": token})["hops"] == 1
    process.terminate()
    assert secret not in token + "".join(process.communicate())


@pytest.mark.parametrize(
    ("arguments", "variables", "cause"),
    [
        (["--tls-cert", "cert.pem"], {}, "all of --tls-cert"),
        (["--topology", "map"], {}, "--coordinates"),
        (["--drain", "nan"], {}, "not a duration"),
        (["--drain", "25h"], {}, "from 0 to"),
        ([], {"OVERLAY_SECONDARY_SECRET": "s", "OVERLAY_SECONDARY_SECRET_FILE": "f"}, "twice"),
        ([], {"OVERLAY_SECRET": ""}, "secret is empty"),
        ([], {"OVERLAY_SECRET": "s", "OVERLAY_SECRET_FILE": "file"}, "given twice"),
        (["--secret-file", "typed"], {"OVERLAY_SECRET": "s"}, "the secret file typed"),
    ],
)
@pytest.mark.slow
def test_options_that_do_not_fit_are_refused(cli, arguments, variables, cause):
    assert cause in cli.error("peer", "--listen", "127.0.0.1:0", *arguments, env=variables)


def test_limits_come_from_options_and_the_environment(cli):
    _, peer = start_peer(cli, "--max-key-bytes", "8", env={"OVERLAY_MAX_PAYLOAD_BYTES": "1.5 KiB"})
    with ApiClient(peer["address"]) as client:
        client.put("12345678", bytes(1536))
        for key, size in (("123456789", 1), ("k", 1537)):
            with pytest.raises(TooLarge):
                client.put(key, bytes(size))


def parsed_limits(*arguments):
    return command.make_context("peer", list(arguments)).params


@pytest.mark.parametrize("field", fields(Limits), ids=lambda field: field.name)
def test_every_limit_has_an_option(field):
    option = "--" + field.name.replace("_", "-")
    assert parsed_limits(option, "7")[field.name] == 7
    assert option in command.get_help(click.Context(command)).partition("Limits:")[2]


@pytest.mark.parametrize(
    ("text", "size"),
    [("256MiB", 256 << 20), ("1GB", 10**9), ("2 kb", 2000), ("64Mi", 64 << 20), ("5B", 5)],
)
def test_sizes_take_units(text, size):
    assert parsed_limits("--max-stored-bytes", text)["max_stored_bytes"] == size


@pytest.mark.parametrize("text", ["0", "-1", "1.5", "MiB", "1 MiBs", "1e3", "1iB", "9" * 50])
def test_what_is_no_size_is_refused_with_an_example(text):
    with pytest.raises(click.BadParameter, match="256MiB"):
        parsed_limits("--max-stored-bytes", text)


def test_a_map_keeps_its_own_hop_limit_unless_one_is_given():
    on_map = MapTopology(r=1, theta=1)
    assert limits_for(on_map, max_links=5) == Limits(max_hops=2048, max_links=5)
    assert limits_for(on_map, max_hops=128) == Limits(max_hops=128)


def test_a_draining_peer_is_not_ready_but_serves_until_a_second_signal(cli):
    process, peer = start_peer(cli, env={"OVERLAY_DRAIN": "600"})
    with ApiClient(peer["address"]) as client:
        assert client.ready()
        process.terminate()
        eventually(lambda: not client.ready())
        client.put("key", b"value")
    _, joiner = start_peer(cli, "--bootstrap", peer["address"])
    with ApiClient(joiner["address"]) as client:
        assert client.send(peer["id"], "echo", b"hi") == b"hi"
        process.terminate()
        assert process.wait(30) == 0
        assert client.get("key") == b"value"


@pytest.mark.parametrize(("number", "drain_s"), [(signal.SIGTERM, 0.3), (signal.SIGINT, 600)])
def test_the_drain_ends_by_itself_and_ctrl_c_skips_it(cli, number, drain_s):
    process, _ = start_peer(cli, "--drain", drain_s)
    began = time.monotonic()
    process.send_signal(number)
    assert process.wait(30) == 0
    assert number == signal.SIGINT or time.monotonic() - began >= drain_s


def test_a_secondary_secret_comes_from_a_file_or_the_environment(cli):
    (cli.home / "new").write_text("new")
    _, first = start_peer(cli, "--secondary-secret-file", "new", env={"OVERLAY_SECRET": "old"})
    variables = {"OVERLAY_SECRET": "newer", "OVERLAY_SECONDARY_SECRET": "new"}
    _, second = start_peer(cli, "--bootstrap", first["address"], env=variables)
    with ApiClient(second["address"], token=api_token("new")) as client:
        assert client.send(first["id"], "echo", b"hi") == b"hi"
