"""deploy/kubernetes/overlay.yaml, put through what a cluster does to it, under checked writes."""

import fcntl
import json
import secrets
import subprocess
import threading
import time
from contextlib import closing, contextmanager
from math import inf
from pathlib import Path

import pytest
import yaml

from overlay.core.history import History
from overlay.core.register import Operation
from overlay.security.secret import DEFAULT_NETWORK, api_token
from tests.deploy.cluster.support import IMAGE, MANIFESTS, Namespace, cluster_script
from tests.swarm.support import eventually

pytestmark = [pytest.mark.timeout(900), pytest.mark.xdist_group("manifest")]

SECRET = secrets.token_hex(32)


@pytest.fixture(scope="module")
def deployed():
    with closing(Namespace()) as namespace:
        namespace.kubectl(
            "create", "secret", "generic", "overlay", f"--from-literal=secret={SECRET}"
        )
        manifest = (MANIFESTS / "overlay.yaml").read_text()
        manifest = manifest.replace("image: hyperbolic-overlay", f"image: {IMAGE}")
        namespace.kubectl("apply", "--filename", "-", input=manifest)
        namespace.kubectl("apply", "--filename", "-", input=json.dumps(writers_pod(manifest)))
        namespace.kubectl("wait", "--for=condition=Ready", "pod/writer", "--timeout=120s")
        await_peers(namespace, 5)
        yield namespace


def writers_pod(manifest):
    (stateful,) = (each for each in yaml.safe_load_all(manifest) if each["kind"] == "StatefulSet")
    peer = stateful["spec"]["template"]["spec"]
    container = {
        "name": "writer",
        "image": IMAGE,
        "command": ["sleep", "infinity"],
        "env": [{"name": "TOKEN", "value": api_token(SECRET, DEFAULT_NETWORK)}],
        "securityContext": peer["containers"][0]["securityContext"],
    }
    spec = {"nodeName": "n1", "securityContext": peer["securityContext"], "containers": [container]}
    return {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "writer"}, "spec": spec}


def peers(namespace):
    return [pod for pod in namespace.items("pods") if pod["metadata"]["name"] != "writer"]


def is_ready(pod):
    conditions = {each["type"]: each["status"] for each in pod["status"].get("conditions", ())}
    return conditions.get("Ready") == "True" and "deletionTimestamp" not in pod["metadata"]


def await_peers(namespace, count, gone=()):
    """Until so many pods are ready, and none of those is left. Returns their peers' ids."""

    def are_ready():
        time.sleep(0.5)
        pods, old = peers(namespace), {pod["metadata"]["uid"] for pod in gone}
        return [is_ready(p) and p["metadata"]["uid"] not in old for p in pods] == [True] * count

    eventually(are_ready, 400)
    overlay = "exec", "overlay-0", "--", "overlay", "swarm"
    namespace.kubectl(*overlay, "check", "--lookups=50", f"--expect={count}", "--patience=1m")
    return {
        peer["id"] for peer in json.loads(namespace.kubectl(*overlay, "status", "--json"))["peers"]
    }


@contextmanager
def checked_writes(namespace):
    """Gives the calls so far. They succeed before the block and after it, and are linearizable."""
    script, calls = Path(__file__).with_name("writer.py").read_text(), []
    command = "exec", "--stdin", "writer", "--", "python3", "-c", script, secrets.token_hex(3)

    def await_success():
        known = len(calls)
        eventually(lambda: sum("ended_s" in call for call in calls[known:]) >= 60, 120)

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(namespace.command(*command), **pipes) as writer:
        reading = threading.Thread(target=lambda: calls.extend(map(json.loads, writer.stdout)))
        reading.start()
        try:
            await_success()
            yield calls
            await_success()
        finally:
            writer.stdin.close()
            reading.join()
    assert writer.returncode == 0
    history = History()
    for call in calls:
        value = call["value"] and call["value"].encode()
        operation = Operation(
            call["key"].encode(), value, call["began_s"], call.get("ended_s", inf)
        )
        (history.writes if call["kind"] == "put" else history.reads).append(operation)
    print(f"{len(calls)} calls, of which {len(failed(calls))} failed")
    assert history.violations() == []


def failed(calls):
    return [call for call in calls if "ended_s" not in call]


def test_a_rolling_restart_fails_no_call(deployed):
    ids, before = await_peers(deployed, 5), peers(deployed)
    with checked_writes(deployed) as calls:
        deployed.kubectl("rollout", "restart", "statefulset/overlay")
        assert await_peers(deployed, 5, gone=before) == ids
    assert failed(calls) == []


def test_the_deletion_of_all_pods(deployed):
    ids, before = await_peers(deployed, 5), peers(deployed)
    with checked_writes(deployed):
        deployed.kubectl("delete", "pods", "--selector", "app.kubernetes.io/name=overlay")
        began = time.monotonic()
        assert await_peers(deployed, 5, gone=before) == ids
        print(f"one network again {time.monotonic() - began:.0f} s after the last pod had gone")


def test_the_loss_of_a_node(deployed, both_nodes, cli, namespace):
    """A swarm of the backend sees it too, since no other test may run meanwhile."""
    fcntl.flock(both_nodes, fcntl.LOCK_EX)
    ids = await_peers(deployed, 5)
    assert {pod["spec"]["nodeName"] for pod in peers(deployed)} == {"n1", "n2"}
    cli("swarm", "up", 8, "--backend", "kubernetes", "--processes", 2)
    with checked_writes(deployed) as calls:
        cluster_script("lose", "2")
        try:
            eventually(lambda: not all(map(is_ready, peers(deployed))), 120)
            absent = eventually(lambda: killed_in(cli.json("swarm", "status")), 120)
            assert len(absent) == 4 and failed(calls)
            cli("swarm", "down")
            assert namespace.items("pods,jobs") == []
        finally:
            cluster_script("revive", "2")
        assert await_peers(deployed, 5) == ids


def killed_in(status):
    return [peer for peer in status["absent"] if peer["condition"] == "killed"]


def test_a_scale_down_to_fewer_than_a_majority(deployed):
    ids = await_peers(deployed, 5)
    with checked_writes(deployed):
        deployed.kubectl("scale", "statefulset/overlay", "--replicas=2")
        assert await_peers(deployed, 2) < ids
