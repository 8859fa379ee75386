"""`--scheduler`, on a real Dask cluster whose processes listen on loopback."""

import re
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack, closing, contextmanager
from importlib.metadata import version

import psutil
import pytest

from tests.experiment.test_sweeps import contents
from tests.isolation import PROJECT
from tests.swarm.support import Cli, closed_port, eventually, is_alive

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("dask")]

STUDY = """
peers = 8
duration = "2s"
app = "app.py"
topology = "ring.py"
groups = [{ name = "steered", count = 3, forwarding = "strategy.py" }]
workload.lookups_per_s = 20
sweep = { seed = [1, 2], links.delay = ["10ms", "30ms"] }
"""
APP = """
import os, time
from pathlib import Path
from beside import WEIGHT

async def main(peer, run):
    run.record("weight", WEIGHT * run.index)
    if hold := os.environ.get("HOLD"):
        Path(hold).write_text(str(os.getpid()))
        time.sleep(9)
"""


@contextmanager
def process(module, *arguments, cwd, env=None):
    command = [sys.executable, "-m", f"distributed.cli.{module}", *arguments, "--no-dashboard"]
    with subprocess.Popen(command, cwd=cwd, env=env, stderr=subprocess.PIPE, text=True) as started:
        try:
            yield started
        finally:
            started.kill()


def await_line(started, text):
    assert any(text in line for line in started.stderr)


@pytest.fixture
def study(tmp_path):
    home = tmp_path / "caller"
    with closing(Cli(home)) as cli:
        (home / "study.toml").write_text(STUDY)
        (home / "app.py").write_text(APP)
        (home / "beside.py").write_text("WEIGHT = 3")
        (home / "strategy.py").write_text("def next_hop(me, _, packet): return packet.default()")
        shutil.copy(PROJECT / "examples" / "experiments" / "ring.py", home)
        yield cli


class Cluster:
    def __init__(self, stack, folder, environment):
        self._stack, self._folder, self._environment = stack, folder, environment
        port = str(closed_port())
        options = "--host", "127.0.0.1", "--port", port, "--dashboard-address", "127.0.0.1:0"
        self.scheduler = stack.enter_context(process("dask_scheduler", *options, cwd=folder))
        self.address = f"tcp://127.0.0.1:{port}"

    def add_worker(self, **variables):
        options = "--no-nanny", "--nthreads", "1", "--host", "127.0.0.1", "--local-directory", "."
        environment = self._environment | variables
        starting = process("dask_worker", self.address, *options, cwd=self._folder, env=environment)
        await_line(worker := self._stack.enter_context(starting), "Registered to")
        return worker


@pytest.fixture
def cluster(tmp_path, study):
    (folder := tmp_path / "cluster").mkdir()
    with ExitStack() as stack:
        yield Cluster(stack, folder, study.environment)


def held_run(file):
    return psutil.Process(int(eventually(lambda: file.exists() and file.read_text())))


def test_a_sweep_that_loses_a_worker_gives_the_files_of_a_plain_one(study, cluster, tmp_path):
    study("run", "study.toml", "--out", "plain")
    doomed = cluster.add_worker(HOLD=str(hold := tmp_path / "hold"))
    cluster.add_worker()
    running = study.start("run", "study.toml", "--out", "out", "--scheduler", cluster.address)
    simulating = held_run(hold)
    doomed.kill()
    assert running.wait(100) == 0, running.stderr.read()
    assert contents(study.home / "out") == contents(study.home / "plain")
    eventually(lambda: not is_alive(simulating), 5)


def test_a_worker_runs_its_own_copy_of_the_files(study, cluster):
    (study.home / "app.py").write_text("async def main(peer): return __file__")
    cluster.add_worker()
    (study.home / "one.toml").write_text(re.sub("(?m)^sweep.*", "", STUDY))
    (copy,) = set(study.json("run", "one.toml", "--scheduler", cluster.address)["apps"].values())
    assert "/cluster/" in copy and copy.endswith("/app.py")


def test_ctrl_c_frees_the_workers_and_a_lost_scheduler_is_named(study, cluster):
    worker = psutil.Process(cluster.add_worker().pid)
    command = "run", "study.toml", "--set", "duration=10h", "--scheduler", cluster.address
    running = study.start(*command)
    eventually(lambda: len(worker.children(recursive=True)) == 2)
    running.send_signal(signal.SIGINT)
    assert running.wait(30) == 130
    eventually(lambda: not worker.children(), 30)

    running = study.start(*command, env={"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "1s"})
    eventually(worker.children)
    cluster.scheduler.kill()
    assert running.wait(100) == 1
    assert running.stderr.read().endswith(f"the Dask scheduler at {cluster.address} has gone\n")


@pytest.mark.parametrize("is_late", [False, True])
def test_a_worker_of_an_earlier_release_is_refused(study, cluster, installed_release, is_late):
    command = "run", "study.toml", "--scheduler", cluster.address
    if is_late:
        running = study.start(*command)
        await_line(cluster.scheduler, "Receive client connection")
    cluster.add_worker(PYTHONPATH=str(installed_release("0.2.0")))
    running = running if is_late else study.start(*command)
    assert running.wait(60) == 1 and not (study.home / "results").exists()
    complaint = f"has overlay 0.1.0, and this is {version('hyperbolic-overlay')}"
    assert complaint in running.stderr.read().splitlines()[-1]


def test_a_worker_with_other_source_is_refused(study, cluster, tmp_path):
    copy = shutil.copytree(PROJECT / "overlay", tmp_path / "edited" / "overlay")
    with (copy / "core" / "forwarding.py").open("a") as source:
        source.write("TRY_THIS = True\n")
    cluster.add_worker(PYTHONPATH=str(copy.parent))
    assert "its source differs" in study.error("run", "study.toml", "--scheduler", cluster.address)


def test_an_address_that_cannot_be_one_is_named(study):
    assert "cannot use the Dask scheduler" in study.error(
        "run", "study.toml", "--scheduler", "a://"
    )
    assert "--jobs cannot go" in study.error("run", "study.toml", "--scheduler", "a:1", "--jobs", 2)
