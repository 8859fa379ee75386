"""The deployment files, held to their schemas and to the command's own options."""

import subprocess
import sys
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from overlay.cli.commands.peer import command as peer_command
from overlay.cli.options.limits import parse_size
from overlay.core.entries import Rank
from overlay.core.limits import MIB, Limits
from overlay.disk.database import Database
from overlay.node.ports import Row
from overlay.node.services.store.index import cost_of

PROJECT = Path(__file__).parents[2]
KUBERNETES = list(yaml.safe_load_all((PROJECT / "deploy/kubernetes/overlay.yaml").read_text()))
COMPOSE_FILES = [PROJECT / "docker-compose.yml", PROJECT / "deploy" / "stack.yml"]
VERSION = kubernetes_validate.utils.latest_version()

# The figures of "Sizing a peer" in docs/how-to/deploy.md.
MEMORY_PER_STORED_BYTE = 2.5
DISK_PER_STORED_BYTE = 2
HANDED_OVER_BYTES_PER_S = MIB


def of_kind(kind):
    return [resource for resource in KUBERNETES if resource["kind"] == kind]


@pytest.mark.parametrize("resource", KUBERNETES, ids=lambda r: r["kind"])
def test_a_kubernetes_resource_fits_its_schema(resource):
    kubernetes_validate.validate(resource, VERSION, strict=True)
    with pytest.raises(kubernetes_validate.ValidationError):
        misspelt = {**resource, "spec": {**resource["spec"], "selecter": {}}}
        kubernetes_validate.validate(misspelt, VERSION, strict=True)


def test_pods_bootstrap_from_a_name_for_all_of_them_ready_or_not():
    (stateful,) = of_kind("StatefulSet")
    (service,) = (s for s in of_kind("Service") if s["spec"].get("clusterIP") == "None")
    pod = stateful["spec"]["template"]
    variables = {v["name"]: v.get("value") for v in pod["spec"]["containers"][0]["env"]}
    port = service["spec"]["ports"][0]["port"]
    assert variables["OVERLAY_BOOTSTRAP"] == f"{service['metadata']['name']}:{port}"
    assert service["spec"]["selector"] == pod["metadata"]["labels"]
    assert service["spec"]["publishNotReadyAddresses"]


def test_the_compose_files_fit_the_compose_specification():
    checker = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec"]
    result = subprocess.run([*checker, *COMPOSE_FILES], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout


def test_docker_accepts_the_stack_file(compose_command):
    command = ["docker", "stack", "config", "--compose-file", COMPOSE_FILES[1]]
    assert yaml.safe_load(subprocess.check_output(command))["services"]["peer"]["secrets"]


def test_every_variable_given_to_a_peer_is_one_of_its_options():
    options = (option for parameter in peer_command.params for option in parameter.opts)
    known = {"OVERLAY_" + option[2:].upper().replace("-", "_") for option in options}
    (container,) = of_kind("StatefulSet")[0]["spec"]["template"]["spec"]["containers"]
    used = {variable["name"] for variable in container["env"]}
    for file in COMPOSE_FILES:
        used.update(yaml.safe_load(file.read_text())["services"]["peer"]["environment"])
    assert "OVERLAY_BOOTSTRAP" in used
    assert used <= known


def pod_and_variables():
    pod = of_kind("StatefulSet")[0]["spec"]["template"]["spec"]
    return pod, {v["name"]: v.get("value") for v in pod["containers"][0]["env"]}


def test_a_full_peer_fits_the_memory_and_the_volume_of_its_pod():
    (stateful,), (pod, variables) = of_kind("StatefulSet"), pod_and_variables()
    given = {n[8:].lower(): parse_size(v) for n, v in variables.items() if "_MAX_" in n}
    limits, links = Limits(**given), stateful["spec"]["replicas"] - 1
    needed = (
        128 * MIB
        + MEMORY_PER_STORED_BYTE * limits.max_stored_bytes
        + limits.max_remembered_bytes
        + 3 * limits.max_in_flight_bytes
        + links * (limits.max_send_queue_bytes + limits.max_in_flight_bytes)
    )
    assert parse_size(pod["containers"][0]["resources"]["limits"]["memory"]) >= needed
    (claim,) = stateful["spec"]["volumeClaimTemplates"]
    needed = DISK_PER_STORED_BYTE * limits.max_stored_bytes + limits.max_in_flight_bytes
    assert parse_size(claim["spec"]["resources"]["requests"]["storage"]) >= needed


MEASURE_MEMORY = """
import asyncio, re, sys
from overlay import Peer

def memory(field):
    return int(re.search(field + r":\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024

async def main():
    before = memory("VmRSS")
    async with Peer(data_dir=sys.argv[1]):
        print(memory("VmHWM") - before)

asyncio.run(main())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.slow
async def test_the_smallest_entries_take_no_more_memory_than_the_sizing_allows(tmp_path):
    """They cost the most for what the quota counts. This many have just made a dict double."""
    rank = Rank(2**50, "ab" * 16, False)
    rows = [Row(b"%d" % n, rank, 4e9, 0, b"") for n in range(44_000)]
    database = Database(tmp_path / "values.sqlite")
    await database.load()
    await database.write(rows, [])
    await database.close()
    used = int(subprocess.check_output([sys.executable, "-c", MEASURE_MEMORY, tmp_path]))
    print(f"{used // len(rows)} bytes a key")
    assert 1 < used / sum(cost_of(row.key, 0) for row in rows) < MEMORY_PER_STORED_BYTE


def time_to_leave_s(variables):
    quota = variables.get("OVERLAY_MAX_STORED_BYTES")
    stored = parse_size(quota) if quota else Limits().max_stored_bytes
    return float(variables.get("OVERLAY_DRAIN", 0)) + stored / HANDED_OVER_BYTES_PER_S


def test_a_peer_has_time_to_drain_and_to_hand_over_its_keys():
    pod, variables = pod_and_variables()
    assert float(variables["OVERLAY_DRAIN"]) >= 5
    assert pod["terminationGracePeriodSeconds"] > time_to_leave_s(variables)
    for file in COMPOSE_FILES:
        service = yaml.safe_load(file.read_text())["services"]["peer"]
        grace_s = float(service["stop_grace_period"].removesuffix("s"))
        assert grace_s > time_to_leave_s(service["environment"])


def test_peers_on_many_machines_wait_for_a_majority():
    stack = yaml.safe_load((PROJECT / "deploy/stack.yml").read_text())
    for variables in (pod_and_variables()[1], stack["services"]["peer"]["environment"]):
        assert variables["OVERLAY_ON_PARTITION"] == "wait"


def test_no_probe_kills_a_peer_that_is_slow_to_become_ready():
    pod, variables = pod_and_variables()
    startup, liveness = (pod["containers"][0][f"{name}Probe"] for name in ("startup", "liveness"))
    assert startup["httpGet"]["path"] == liveness["httpGet"]["path"] == "/healthz"
    assert startup["timeoutSeconds"] >= 5 and float(variables["OVERLAY_JOIN_TIMEOUT"]) >= 600
