"""`--backend kubernetes`, with no permission but those of the shipped Role."""

import json
import signal
import time

import psutil
import pytest
import yaml

from tests.deploy.cluster.support import DistantApiServer
from tests.experiment.conftest import rows
from tests.swarm.support import TRAP, eventually, is_alive

pytestmark = pytest.mark.timeout(600)

UP = "swarm", "up", "--backend", "kubernetes"
RUN = "run", "scenario.toml", "--backend", "kubernetes", "--out", "out"
APP = """
from pathlib import Path
from greetings import WORD

async def main(peer, run):
    run.record("started", 1)
    await run.started()
    await peer.put("time 0", b"has come")
    await run.barrier("all")
    print(WORD, (Path(__file__).parent / "name.txt").read_text())
    return run.index
"""
STRATEGY = "def next_hop(me, neighbors, packet):\n    return packet.default()\n"
EVERY_EVENT = """
peers = 14
processes = 2
duration = "24s"
app = "app.py"
groups = [{ name = "steered", count = 4, forwarding = "strategy.py" }]
links.delay = "20ms"
workload = { lookups_per_s = 20, puts_per_s = 5, gets_per_s = 5 }
events = [
    { at = "4s", kill = { hubs = 1 } },
    { at = "5s", leave = 1 },
    { at = "7s", restart = true },
    { at = "8s", add = 2 },
    { at = "11s", freeze = 1 },
    { at = "12s", thaw = true },
    { at = "14s", partition = 3 },
    { at = "15s", heal = true },
    { at = "17s", shape = { delay = "5ms" } },
    { at = "18s", churn = { lifetime = "1m" } },
]
expect.lost_writes = 0
"""
LASTING = """
peers = 8
processes = 2
duration = "{}s"
app = "app.py"
workload.lookups_per_s = 20
"""


@pytest.fixture(autouse=True)
def files(tmp_path):
    (tmp_path / "app.py").write_text(APP)
    (tmp_path / "greetings.py").write_text("WORD = 'hello'")
    (tmp_path / "name.txt").write_text("cluster")
    (tmp_path / "strategy.py").write_text(STRATEGY)


def summary(cli):
    return json.loads((cli.home / "out" / "summary.json").read_text())


def processes(cli):
    """The commands that still run, and all that they have started.

    They are known by their environment, since a watchdog changes its arguments when it acts.
    """

    def is_ours(process):
        variables = process.info["environ"] or {}
        return variables.get("OVERLAY_HOME") == str(cli.home) and is_alive(process)

    return list(filter(is_ours, psutil.process_iter(["environ"])))


def under_way(cli, seconds):
    """A run that has passed its time 0."""
    (cli.home / "scenario.toml").write_text(LASTING.format(seconds))
    running = cli.start(*RUN)
    eventually(lambda: cli.run("swarm", "logs").stdout.count("hello cluster") == 8, 120)
    return running


def test_the_swarm_commands(cli, namespace):
    peers = cli.json(*UP, 12, "--processes", 4)["peers"]
    nodes = {pod["metadata"]["name"]: pod["spec"]["nodeName"] for pod in namespace.items("pods")}
    assert sorted(nodes[peer["pod"]] for peer in peers) == 6 * ["n1"] + 6 * ["n2"]
    assert {peer["pid"] for peer in peers} == {None}
    cli("put", "large", input=(value := "x" * 900_000))
    cli("swarm", "kill", "--hubs", 1)

    # As after a reboot, and with another context chosen since.
    for process in processes(cli):
        process.kill()
    elsewhere = {"KUBECONFIG": "elsewhere"}
    assert cli("get", "large", env=elsewhere) == value
    assert "activeDeadlineSeconds" not in namespace.items("jobs")[0]["spec"]

    namespace.evict(peers[1]["pod"])
    eventually(lambda: len(cli.json("swarm", "status")["peers"]) <= 9)
    cli("swarm", "restart")
    report = cli.json("swarm", "check", "--lookups", 100, "--expect", 12, "--patience", "1m")
    assert report["delivered"] == 100
    assert cli("swarm", "logs", peers[1]["id"]).count("joined with") == 2
    cli("swarm", "down", env=elsewhere)
    assert (namespace.items("pods,jobs"), processes(cli)) == ([], [])


def test_a_run_with_every_event(cli, namespace):
    (cli.home / "scenario.toml").write_text(EVERY_EVENT)
    cli(*RUN)
    assert (namespace.items("pods,jobs"), processes(cli)) == ([], [])
    found, out = summary(cli), cli.home / "out"
    done = {row["action"] for row in rows(out / "events.csv")}
    assert done >= {"kill", "leave", "restart", "add", "freeze", "thaw", "partition", "heal"}
    assert done >= {"shape", "churn"} and found["metrics"]["started"]["count"] >= 18
    assert (out / "peers.log").read_text().count("hello cluster") >= 14
    calls = rows(out / "calls.csv")
    early = [c for c in calls if c["kind"] == "lookup" and float(c["time_s"]) < 3]
    assert len(early) >= 50 and {call["outcome"] for call in early} == {"ok"}
    # A timer may be a millisecond early.
    assert all(float(call["latency_s"]) >= 2 * 0.019 * int(call["hops"]) for call in early)


def test_a_map_takes_the_simulators_paths(cli):
    (cli.home / "map.conf").write_text(TRAP)
    scenario = 'map = "map.conf"\nduration = "3s"\nworkload.lookups_per_s = 20\n'
    (cli.home / "scenario.toml").write_text(scenario)
    swept = cli.json("run", "scenario.toml", "--sweep", "backend=sim,kubernetes", "--out", "out")
    simulated, real = (
        [c["path"] for c in rows(f)] for f in sorted(cli.home.glob("out/*/*/calls.csv"))
    )
    assert swept["ok"] and len(real) == 60 and real == simulated


def test_no_latency_holds_a_trip_through_the_api_server(cli):
    """The timeout is shorter than that trip too."""
    DistantApiServer(cli.home / "kubeconfig", delay_s := 0.6)
    (cli.home / "scenario.toml").write_text(
        'peers = 4\nduration = "4s"\n[workload]\ntimeout = "1s"\nlookups_per_s = 50\n'
        "puts_per_s = 5\ngets_per_s = 5\nraces_per_s = 1\nwatchers = 2\npublishes_per_s = 5\n"
        "subscribers = 2\nannouncers = 2\ndiscovers_per_s = 5\n"
    )
    cli(*RUN)
    found = summary(cli)
    medians = {name: each["p50"] for name, each in found.items() if name.endswith("latency_s")}
    assert len(medians) == 7 and all(0 < each < delay_s for each in medians.values()), medians
    assert (found["delivered"], found["delivery_ratio"], found["watch_faults"]) == (200, 1, 0)


def test_a_broken_connection_is_not_blamed_on_the_peers(cli, namespace):
    api_server = DistantApiServer(cli.home / "kubeconfig", 0)
    running = under_way(cli, 300)
    api_server.break_connections()
    assert running.wait(60) == 1 and "through the API server broke" in running.stderr.read()
    assert namespace.items("pods,jobs") == [] and not (cli.home / "out").exists()


def test_an_evicted_pod_is_a_death_that_nobody_asked_for(cli, namespace):
    running = under_way(cli, 15)
    namespace.evict(pod := namespace.items("pods")[0]["metadata"]["name"])
    assert running.wait(120) == 1 and namespace.items("pods,jobs") == []
    found = summary(cli)
    assert len(found["deaths"]) == 4 and found["metrics"]["started"]["count"] == 8
    assert all(cause.startswith(f"its pod {pod} was evicted") for cause in found["deaths"].values())


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.parametrize("command", ["run", "up"])
def test_nothing_is_left_when_the_caller_ends(cli, namespace, command, number):
    running = under_way(cli, 300) if command == "run" else cli.start(*UP, 400)
    eventually(lambda: namespace.items("pods"))
    running.send_signal(number)
    running.wait(60)
    if number == signal.SIGKILL:
        eventually(lambda: not (namespace.items("pods,jobs") or processes(cli)), 20)
    assert (namespace.items("pods,jobs"), processes(cli)) == ([], [])
    assert len(cli.json(*UP, 2)["peers"]) == 2


def test_nothing_is_left_when_the_callers_machine_dies(cli, namespace):
    under_way(cli, 300)
    everything = processes(cli)
    for act in (psutil.Process.suspend, psutil.Process.kill):
        for process in everything:
            act(process)
    assert len(namespace.items("pods,jobs")) == 3
    eventually(lambda: not namespace.items("pods,jobs"), 90)


def without_permissions(namespace):
    (role,) = namespace.items("roles")
    role["rules"] = [rule for rule in role["rules"] if "pods/portforward" not in rule["resources"]]
    role["rules"][0]["verbs"].remove("delete")
    namespace.kubectl("replace", "--filename", "-", input=yaml.safe_dump(role))


def with_a_quota(namespace):
    namespace.kubectl("create", "quota", "few", "--hard", "pods=1")


@pytest.mark.parametrize(
    ("prepare", "arguments", "cause"),
    [
        (id, (4, "--image", "absent"), "of the image absent cannot pull its image"),
        (id, (4, "--image", "pause:local"), "executable file not found"),
        (id, (19_000, "--processes", 1), "cannot be scheduled: 0/2 nodes are available"),
        (
            without_permissions,
            (4,),
            "to delete jobs, get pods/portforward, create pods/portforward",
        ),
        (with_a_quota, (4,), "quota: few"),
    ],
    ids=["image", "other image", "scheduling", "permission", "quota"],
)
def test_what_keeps_pods_from_starting_is_named(cli, namespace, prepare, arguments, cause):
    prepare(namespace)
    began = time.monotonic()
    assert cause in cli.error(*UP, *arguments)
    assert time.monotonic() - began < 60, "it has waited for the pods to start"
    assert (namespace.items("pods,jobs"), processes(cli)) == ([], [])
    assert not list(cli.home.glob("swarms/*"))
