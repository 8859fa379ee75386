"""The scripts that run inside a container, run here as plain processes."""

import asyncio
import json
import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from overlay import Peer
from overlay.client import ApiClient
from tests.sockets import has_ipv6
from tests.swarm.support import eventually

DEPLOY = Path(__file__).parents[2] / "deploy"
DAY_S = 86_400


@pytest.fixture
def shared(tmp_path):
    (tmp_path / "shared").mkdir()
    return tmp_path / "shared"


@pytest.fixture
def start(shared):
    """Starts the Compose entrypoint. `inherited` is what the container has at /data."""
    with ExitStack() as processes:

        def start(role, *arguments, inherited=shared):
            command = [sys.executable, DEPLOY / "compose_entrypoint.py", shared, role]
            process = subprocess.Popen(
                [*command, *(arguments or ("peer", "--listen=127.0.0.1:0", "--json"))],
                env={**os.environ, "OVERLAY_DATA_DIR": str(inherited)},
                stdout=subprocess.PIPE,
            )
            processes.enter_context(process)
            processes.callback(process.kill)
            return process

        yield start


def joined(process):
    return json.loads(process.stdout.readline())


def values_at(process, *keys):
    with ApiClient(joined(process)["address"]) as client:
        return [client.get(key) for key in keys]


async def stored(directory, **values):
    async with Peer(data_dir=directory) as peer:
        for key, value in values.items():
            await (peer.delete(key) if value is None else peer.put(key, value))
    return peer.id


@pytest.mark.slow
def test_replicas_that_start_together_get_a_directory_each_and_find_them_again(start):
    def ids_of(count):
        processes = [start("replica") for _ in range(count)]
        ids = {joined(process)["id"] for process in processes}
        for process in processes:
            process.kill()
            process.wait()
        return ids

    before, after = ids_of(2), ids_of(3)
    assert len(before) == 2 and len(after) == 3 and before < after


@pytest.mark.slow
async def test_the_seed_gathers_the_newest_values_of_adopted_directories(start, tmp_path):
    await stored(tmp_path / "a", changed=b"old", deleted=b"old", a=b"1")
    await stored(tmp_path / "b", changed=b"new", deleted=None, b=b"2")
    await stored(tmp_path / "damaged")
    (tmp_path / "damaged" / "values.sqlite").write_bytes(b"not a database" * 500)
    assert start("replica", "adopt", tmp_path / "b").wait() == 0
    assert start("replica", "adopt", tmp_path / "damaged").wait() == 0
    seed = start("seed", inherited=tmp_path / "a")
    assert values_at(seed, "changed", "deleted", "a", "b") == [b"new", None, b"1", b"2"]


@pytest.mark.slow
async def test_the_seed_waits_for_no_replica_whose_values_it_has_gathered(start, tmp_path):
    async with (
        Peer(data_dir=tmp_path / "a") as a,
        Peer(bootstrap=a.address, data_dir=tmp_path / "b") as b,
    ):
        await a.put("k", b"v")
        await asyncio.gather(a.abort(), b.abort())
    assert start("replica", "adopt", tmp_path / "b").wait() == 0
    options = "--listen=127.0.0.1:0", "--json", "--on-partition=wait"
    assert values_at(start("seed", "peer", *options, inherited=tmp_path / "a"), "k") == [b"v"]


async def test_values_that_the_network_went_on_without_for_a_week_are_set_aside(start, shared):
    for name, holder, idle_days in (("seed", "seed", 30), ("last", "x", 30), ("left", "y", 31)):
        directory = shared / f"peer-{name}"
        await stored(directory, **{name: b"v"})
        for record in (directory / "holder", directory / "heartbeat"):
            record.write_text(holder)
            os.utime(record, (time.time() - idle_days * DAY_S,) * 2)
    assert values_at(start("seed"), "seed", "last", "left") == [b"v", b"v", None]
    assert [file.parts[-3] for file in shared.glob("*/stale-*/values.sqlite")] == ["peer-left"]


def is_healthy(address, tmp_path, *service_name):
    environment = {**os.environ, "OVERLAY_LISTEN": address, "TMPDIR": str(tmp_path)}
    command = ["bash", DEPLOY / "healthcheck.sh", *service_name]
    return subprocess.run(command, env=environment, capture_output=True).returncode == 0


@pytest.mark.skipif(not has_ipv6(), reason="no IPv6")
@pytest.mark.slow
def test_the_health_check_asks_the_address_that_the_peer_listens_on(start, tmp_path):
    address = joined(start("replica", "peer", "--listen=[::1]:0", "--json"))["address"]
    assert is_healthy(address, tmp_path)


def test_a_task_of_a_stack_must_be_ready_unless_it_is_the_first(start, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        with socket.create_server(("127.0.0.1", 0)) as free:
            address = f"127.0.0.1:{free.getsockname()[1]}"
        bootstrap = f"127.0.0.1:{silent.getsockname()[1]}"
        start("replica", "peer", "--listen", address, "--bootstrap", bootstrap)
        (first := tmp_path / "first").mkdir()
        eventually(lambda: is_healthy(address, first, ""))  # a name that lists nobody
        assert is_healthy(address, first, "localhost")
        assert not is_healthy(address, tmp_path, "localhost")
        assert not is_healthy(address, tmp_path)
