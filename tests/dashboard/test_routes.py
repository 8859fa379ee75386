import socket

import pytest

from overlay.core.ring import owner, position_of_key
from tests.dashboard.support import Dashboard
from tests.swarm.support import closed_port, eventually

pytestmark = pytest.mark.xdist_group("dashboard-site")


@pytest.mark.slow
def test_the_view_is_the_swarm_and_an_unchanged_disc_is_not_sent_again(dashboard, swarm):
    survey = dashboard.await_picture_of(swarm)
    view = dashboard.view()
    drawn = {p["id"]: (p["r"], p["theta"], p["core"]) for p in view["disc"]["peers"]}
    assert drawn == {peer.id: (peer.r, peer.theta, peer.in_core) for peer in survey.peers}
    assert dashboard.call(f"view?edition={view['edition']}")[1]["disc"] is None


def test_a_lookup_ends_at_the_owner_and_a_peer_shows_the_keys_it_holds(dashboard, swarm):
    survey = dashboard.await_picture_of(swarm)
    right = survey.by_id[owner(position_of_key(b"pear"), survey.by_id)]
    _, answer = dashboard.call("lookup", {"key": "pear"}, token=None)
    assert answer["trace"][-1]["id"] == right.id
    _, answer = dashboard.call("lookup", {"origin": right.neighbors[0], "to": right.id})
    assert (answer["shortest"], answer["stretch"]) == (1, 1)

    with swarm.access().client(right.api) as client:
        client.put("pear", b"green")
    eventually(
        lambda: dashboard.view() and dashboard.call(f"peer?id={right.id}")[1]["peer"]["keys"]
    )


@pytest.mark.parametrize(
    ("path", "body", "status", "words"),
    [
        ("lookup", {}, 400, "either a key or a peer"),
        ("lookup", {"key": 1}, 400, "Expected `str"),
        ("lookup", b"\xff", 400, "bad request"),
        ("lookup", {"key": "x" * 70_000}, 400, "over 65536 bytes"),
        ("lookup", {"to": "0" * 32}, 404, "is not running"),
        ("peer?id=nobody", None, 404, "is gone"),
        ("view?since=1", None, 400, "unknown parameter"),
        ("control", {"action": "down"}, 400, "Invalid enum value"),
        ("control", {"action": "kill"}, 400, "name the peer"),
        ("control", {"action": "add", "count": 10**6}, 400, "<= 200"),
        ("control", {"action": "kill_hubs", "count": 99}, 400, "cannot choose 99"),
    ],
)
def test_bad_requests_name_the_cause(dashboard, path, body, status, words):
    eventually(dashboard.conditions)
    got, answer = dashboard.call(path, body)
    assert got == status
    assert words in answer["error"]["message"]


def test_the_controls_need_the_token_and_other_sites_get_nothing(dashboard, swarm):
    order, killed_before = {"action": "kill_random"}, swarm.state().having("killed")
    assert dashboard.call("control", order, token=None)[0] == 401
    assert dashboard.call("control", order, token="0" * 32)[0] == 401
    for header in ({"Origin": "http://evil.test"}, {"Host": "evil.test"}):
        assert dashboard.call("control", order, headers=header)[0] == 403
        assert dashboard.call("view", headers=header)[0] == 403
    assert swarm.state().having("killed") == killed_before

    status, headers, body = dashboard.fetch("")
    assert status == 200
    assert dashboard.token.encode() not in body
    assert headers["Content-Security-Policy"].startswith("default-src 'none'")
    assert "unsafe" not in headers["Content-Security-Policy"]
    assert dashboard.fetch("../site.py")[0] == 404


def test_the_controls_add_freeze_thaw_and_kill(dashboard, swarm):
    def order(action, **details):
        status, answer = dashboard.call("control", {"action": action, **details})
        assert status == 200, answer
        return answer["peers"]

    before = set(swarm.status().by_id)
    added = order("add", count=2)
    dashboard.await_running(before | set(added))
    assert dashboard.call(f"peer?id={added[0]}")[1]["process_peers"] == len(before) + 2
    assert len(order("freeze", peer=added[0])) == len(before) + 2
    assert set(dashboard.conditions().values()) == {"frozen"}
    order("thaw")
    assert order("kill", peer=added[0]) == added[:1]
    assert added[0] not in dashboard.conditions()
    dashboard.await_running(swarm.wait_until_ready().by_id)


@pytest.mark.slow
def test_beyond_loopback_everything_needs_the_token_which_is_not_printed(cli, swarm):
    file = cli.home / "token"
    via = swarm.status().peers[0].api
    dashboard = Dashboard.start(cli, "--via", via, "--token-file", file, listen="0.0.0.0:0")
    token = file.read_text().strip()
    for path, body in (("view", None), ("peer?id=0", None), ("lookup", {"key": "k"})):
        assert dashboard.call(path, body)[0] == 401
    assert dashboard.call("view", token=token, headers={"Host": "dashboard.test"})[0] == 200
    assert dashboard.call("control", {"action": "add"}, token=token)[0] == 501
    dashboard.process.terminate()
    assert token not in dashboard.url + "".join(dashboard.process.communicate(timeout=60))


@pytest.mark.slow
def test_a_dashboard_that_cannot_work_says_why(cli):
    via = "--via", f"127.0.0.1:{closed_port()}"
    assert "or name a peer with --via" in cli.error("dashboard")
    assert "the port is missing" in cli.error("dashboard", "--via", "127.0.0.1")
    assert "CA file" in cli.error("dashboard", *via, "--tls-ca", cli.home / "missing.pem")
    (cli.home / "token").touch(0o600)
    (cli.home / "token").write_text("short")
    assert "16 to 256" in cli.error("dashboard", *via, "--token-file", cli.home / "token")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        listen = f"127.0.0.1:{taken.getsockname()[1]}"
        assert "already in use" in cli.error("dashboard", *via, "--listen", listen)
