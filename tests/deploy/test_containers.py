import asyncio
import json
import secrets
import shutil
import subprocess

import pytest

from overlay import Peer
from overlay.app import echo
from overlay.client import ApiClient
from overlay.core.limits import DEFAULT_TIMEOUT_S
from overlay.experiment import read_scenario, run_experiment
from overlay.node.routing.neighbors.missing_peers import GO_ON_ALONE_S
from overlay.swarm import Settings, Swarm
from overlay.swarm.backends.docker.engine import divide, docker
from overlay.swarm.state import SwarmError, identity_of
from tests.dashboard.support import Dashboard
from tests.isolation import PROJECT
from tests.swarm.support import eventually

pytestmark = [
    pytest.mark.slow,
    pytest.mark.timeout(1200),  # the first of these tests also builds the images
    pytest.mark.usefixtures("address_lock"),
    pytest.mark.xdist_group("containers"),
]


@pytest.fixture
def compose(compose_command, compose_environment):
    project = f"overlay-test-{secrets.token_hex(3)}"

    def compose(*arguments, **variables):
        command = [*compose_command, "--project-name", project, *arguments]
        environment = compose_environment | variables
        return subprocess.check_output(command, env=environment, text=True).split()

    yield compose
    compose("down", "--volumes", "--timeout", "0")
    label = f"label=com.docker.compose.project={project}"
    for listing in (("ps", "--all"), ("network", "ls"), ("volume", "ls")):
        assert docker(*listing, "--quiet", "--filter", label) == ""


def overlay_in(container, *arguments):
    return docker("exec", container, "overlay", *arguments)


def inspect(container):
    return json.loads(docker("inspect", container))[0]


def await_network(container, size):
    """Until the peers reached from this one are `size` in number and route without fault."""

    def status():
        found = json.loads(overlay_in(container, "swarm", "status", "--json"))
        return found if found["ready"] and len(found["peers"]) == size else None

    peers = eventually(status, timeout_s=180)["peers"]
    report = json.loads(overlay_in(container, "swarm", "check", "--lookups", "50", "--json"))
    assert (report["peers"], report["delivered"]) == (size, 50)
    return peers


def dashboard_in(container):
    """Published on loopback only, and of no use without its token, which is in no log."""
    eventually(lambda: inspect(container)["State"]["Health"]["Status"] == "healthy")
    (published,) = inspect(container)["NetworkSettings"]["Ports"]["7080/tcp"]
    assert published["HostIp"] == "127.0.0.1"
    token = docker("exec", container, "cat", "/run/overlay/dashboard-token").strip()
    assert token not in docker("inspect", container) + docker("logs", container, stderr=True)
    dashboard = Dashboard(f"http://127.0.0.1:{published['HostPort']}/#token={token}")
    assert dashboard.fetch("main.js")[0] == 200
    assert dashboard.call("view", token=None)[0] == 401
    return dashboard


def client_of(container):
    (published,) = inspect(container)["NetworkSettings"]["Ports"]["7000/tcp"]
    token = overlay_in(container, "token").strip()
    return ApiClient(f"127.0.0.1:{published['HostPort']}", token=token)


def test_the_compose_testbed_survives_deaths_a_partition_and_down(compose):
    compose("up", "--detach", "--scale", "peer=10")
    compose("exec", "-T", "seed", "overlay", "swarm", "check", "--expect", "11", "--lookups", "50")
    (seed,), peers = compose("ps", "--quiet", "seed"), compose("ps", "--quiet", "peer")
    ids = [peer["id"] for peer in await_network(seed, 11)]
    seed_id = ids[0]
    dashboard = dashboard_in(*compose("ps", "--quiet", "dashboard"))
    dashboard.await_running(ids)

    assert docker("exec", seed, "id", "-u").strip() == "10001"
    assert inspect(seed)["State"]["Health"]["Status"] == "healthy"
    (published,) = inspect(seed)["NetworkSettings"]["Ports"]["7000/tcp"]
    assert published["HostIp"] == "127.0.0.1"
    secret = docker("exec", seed, "cat", "/run/overlay/secret").strip()
    assert secret not in docker("inspect", seed) + docker("logs", seed, stderr=True)
    with pytest.raises(SwarmError, match="has a secret"):
        docker("exec", "--env", "OVERLAY_SECRET_FILE=", seed, "overlay", "lookup", "key")
    assert overlay_in(peers[0], "send", seed_id, "across") == "across"
    overlay_in(seed, "put", "early", "written by the seed")
    assert overlay_in(peers[-1], "get", "early") == "written by the seed"

    async def join_from_the_host():
        entry = f"127.0.0.1:{published['HostPort']}"
        async with Peer(None, entry, network="testbed", secret=secret) as peer:
            peer.handle("echo", echo)
            assert await peer.get("early") == b"written by the seed"
            assert await peer.request(ids[-1], "echo", b"in", private=True) == b"in"
            assert await asyncio.to_thread(overlay_in, peers[0], "send", peer.id, "out") == "out"

    asyncio.run(join_from_the_host())

    docker("kill", seed)
    hub = max(await_network(peers[0], 10), key=lambda peer: len(peer["neighbors"]))
    (hub_container,) = (
        c for c in peers if f'"{hub["address"].split(":")[0]}"' in docker("inspect", c)
    )
    docker("kill", hub_container)
    peers.remove(hub_container)
    dashboard.await_running([peer["id"] for peer in await_network(peers[0], 9)])
    assert overlay_in(peers[0], "get", "early") == "written by the seed"

    docker("start", seed)
    assert seed_id in {peer["id"] for peer in await_network(peers[0], 10)}

    everyone = [seed, *peers]
    divide([everyone[:4], everyone[4:]])
    await_network(everyone[0], 4)
    await_network(everyone[-1], 6)
    # A side routes before it writes: the key's majority may be on the other side, and is awaited.
    patience = ("--timeout", str(GO_ON_ALONE_S + DEFAULT_TIMEOUT_S))
    overlay_in(everyone[-1], "put", "late", "written on the far side", *patience)
    divide([everyone])
    await_network(seed, 10)
    assert overlay_in(seed, "get", "early") == "written by the seed"
    # The value may still be on its way to the key's owner in the merged network.
    read = ("sh", "-c", "overlay get late || true")
    eventually(lambda: docker("exec", seed, *read) == "written on the far side")

    values = {f"key {n}": b"value %d" % n for n in range(100)}
    with client_of(seed) as client:
        for key, value in values.items():
            client.put(key, value)
    mounts = [m for c in json.loads(docker("inspect", *compose("ps", "-q"))) for m in c["Mounts"]]
    assert {m["Name"].rpartition("_")[2] for m in mounts if "Name" in m} == {"secret", "data"}

    docker("stop", seed)
    assert inspect(seed)["State"]["ExitCode"] == 0
    assert "leaving the network" in docker("logs", seed, stderr=True)

    # With no time to hand keys over, and too few peers to open every data directory again.
    compose("down", "--timeout", "0")
    testbed = {"OVERLAY_APP": "experiments/ping.py", "OVERLAY_DELAY": "5ms"}
    compose("up", "--detach", "--scale", "peer=1", "seed", "peer", **testbed)
    (seed,) = compose("ps", "--quiet", "seed")
    again = [peer["id"] for peer in await_network(seed, 2)]
    assert again[0] == seed_id and again[1] in ids
    with client_of(seed) as client:
        assert {key: client.get(key) for key in values} == values
        assert eventually(lambda: client.app_status().result)["neighbor_ms"] >= 7
    assert overlay_in(seed, "swarm", "shape", "--loss", "1%") == "delay 5 ms, loss 1%\n"


def test_the_image_serves_and_joins_over_ipv6(image):
    network, containers = f"overlay-test-{secrets.token_hex(3)}", []
    subnet = f"--subnet=fd{secrets.token_hex(1)}:{secrets.token_hex(2)}:{secrets.token_hex(2)}::/64"
    try:
        docker("network", "create", "--internal", "--ipv6", subnet, network)
    except SwarmError as error:
        pytest.skip(f"this engine makes no such network: {error}")
    try:
        options = ["--network", network, "--env=OVERLAY_OPEN=true", "--health-interval=0.5s"]
        for _ in range(2):
            containers.append(docker("run", "--detach", *options, image).strip())
            eventually(lambda: inspect(containers[-1])["State"]["Health"]["Status"] == "healthy")
            ip = inspect(containers[-1])["NetworkSettings"]["Networks"][network][
                "GlobalIPv6Address"
            ]
            options.append(f"--env=OVERLAY_BOOTSTRAP=[{ip}]:7000")
        assert f"[{ip}]:7000" in [peer["address"] for peer in await_network(containers[0], 2)]
    finally:
        if containers:
            docker("rm", "--force", "--volumes", *containers)
        docker("network", "rm", network)


def test_the_harness_does_with_containers_what_it_does_with_processes(image, tmp_path):
    with Swarm("test", home=tmp_path) as swarm:
        ids = [peer.id for peer in swarm.up(4, Settings(backend="docker", image=image)).peers]
        tag = swarm.state().tag

        swarm.partition(ids[:2])
        assert swarm.wait_until_ready().by_id[ids[0]].neighbors == [ids[1]]
        swarm.freeze([ids[0]])
        assert [peer.condition for peer in swarm.status().absent] == ["frozen"]
        swarm.kill([ids[0]])
        swarm.heal()
        swarm.freeze([ids[1]])
        swarm.thaw()
        # It takes the address of a peer that died behind the partition.
        (newcomer,) = swarm.add()
        swarm.restart()

        assert swarm.wait_until_ready().by_id.keys() == {*ids, newcomer.id}
        assert swarm.check(50, wait_s=60).ok
        assert any("joined" in entry.message for entry in swarm.logs([newcomer.id]))
    for listing in (("ps", "--all"), ("network", "ls")):
        assert docker(*listing, "--quiet", "--filter", f"label=overlay.swarm={tag}") == ""


def test_a_scenario_with_an_app_and_a_delay_runs_in_containers(image, tmp_path):
    (tmp_path / "words.py").write_text("WORD = 'from a sibling'")
    (tmp_path / "app.py").write_text("import words\nasync def main(peer): return words.WORD")
    (tmp_path / "run.toml").write_text(
        'peers = 3\nduration = 2\napp = "app.py"\nlinks.delay = "40ms"\nworkload.puts_per_s = 5'
    )
    scenario = read_scenario(tmp_path / "run.toml", {"backend": "docker", "image": image})
    summary = run_experiment(scenario).summary
    assert list(summary.apps.values()) == ["from a sibling"] * 3
    assert summary.puts_ok == 10 and summary.put_latency_s.p50 > 0.077


def test_a_users_routing_and_a_peers_bandwidth_work_in_containers(image, tmp_path):
    shutil.copy(PROJECT / "examples" / "experiments" / "ring.py", tmp_path)
    (tmp_path / "rule.py").write_text(
        "def next_hop(me, neighbors, packet):\n"
        "    print(packet.params['word'])\n"
        "    return packet.default()\n"
    )
    (tmp_path / "run.toml").write_text(
        'peers = 3\nduration = 2\ntopology = "ring.py"\nforwarding = "rule.py"\n'
        'params.word = "is steered"\nlinks.peer_bandwidth = "32kbit"\nworkload.lookups_per_s = 5'
    )
    scenario = read_scenario(tmp_path / "run.toml", {"backend": "docker", "image": image})
    run = run_experiment(scenario)
    assert run.summary.ok and run.summary.delivered == 10
    sent_on = [call for call in run.recording.calls if call.hops]
    assert sum(line.endswith("is steered") for line in run.recording.log_lines) == len(sent_on) > 0
    assert min(call.latency_s for call in sent_on) > 0.1


def test_groups_barriers_and_records_work_in_containers(image, tmp_path):
    (tmp_path / "app.py").write_text(
        "async def main(peer, run):\n"
        "    await run.barrier('all')\n"
        "    run.record('index', run.index)\n"
        "    return run.group, peer.outbound_only\n"
    )
    (tmp_path / "run.toml").write_text(
        'peers = 3\nduration = 2\napp = "app.py"\nworkload.lookups_per_s = 5\n'
        "events = [{ at = 1.5, kill = { hubs = 1 } }]\n"
        'groups = [{ name = "hidden", count = 1, outbound_only = true }]'
    )
    scenario = read_scenario(tmp_path / "run.toml", {"backend": "docker", "image": image})
    summary = run_experiment(scenario).summary
    assert summary.ok and (summary.metrics["index"].count, summary.metrics["index"].sum) == (3, 3)
    assert all(hidden == (group == "hidden") for group, hidden in summary.apps.values())


def test_a_run_in_containers_has_the_seeds_ids_and_accounts_for_each_peer(image, tmp_path):
    stops, raises, dies, *_ = ids = [identity_of("0", index).id for index in range(5)]
    (tmp_path / "app.py").write_text(f"""
import asyncio, os
async def main(peer):
    print("hello from", peer.id)
    if peer.id == {raises!r}:
        raise KeyError("mine")
    while peer.id in {[stops, dies]!r} and await peer.get("workload-0") is None:
        await asyncio.sleep(0.1)
    if peer.id == {stops!r}:
        await peer.close()
    if peer.id == {dies!r}:
        os._exit(3)
""")
    (tmp_path / "run.toml").write_text(
        'peers = 4\nduration = 6\napp = "app.py"\nworkload = { puts_per_s = 2, keys = 1 }\n'
        "events = [{ at = 0, add = 1 }, { at = 6, kill = 4 }]"
    )
    run = run_experiment(
        read_scenario(tmp_path / "run.toml", {"backend": "docker", "image": image})
    )
    assert run.summary.app_errors == {raises: "KeyError: 'mine'"}
    assert run.summary.deaths == {dies: "its container exited with status 3"}
    assert [each.peers for each in run.recording.happenings if each.action == "app stop"] == [
        [stops]
    ]
    log = "\n".join(run.recording.log_lines)
    assert all(f"{peer_id} INFO    hello from {peer_id}" in log for peer_id in ids)


def test_a_missing_image_is_named_with_the_remedy(compose_command, tmp_path):
    with pytest.raises(SwarmError, match="docker build"):
        Swarm(home=tmp_path).up(2, Settings(backend="docker", image="hyperbolic-overlay:missing"))
    assert list((tmp_path / "swarms").iterdir()) == []
