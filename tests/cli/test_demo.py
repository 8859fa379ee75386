import signal
import subprocess
import sys
import sysconfig
import venv
from contextlib import closing
from pathlib import Path

import pytest

from tests.swarm.support import Cli, eventually

pytestmark = pytest.mark.slow

PROJECT = Path(__file__).parents[2]


def test_the_demo_runs_from_a_wheel_outside_the_checkout(tmp_path):
    pip = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=PROJECT, check=True)
    place = tmp_path / "venv"
    venv.create(place, symlinks=True)
    (wheel,) = tmp_path.glob("*.whl")
    python = place / "bin" / "python"
    subprocess.run(
        [*pip, "--python", python, "install", "--no-deps", "--no-index", wheel], check=True
    )
    # Borrow the dependencies. The .pth file that points to the checkout is not read from there.
    (packages,) = place.glob("lib/python*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))

    program = [place / "bin" / "overlay"]
    with closing(Cli(tmp_path / "home", program, env={"PYTHONPATH": ""})) as cli:
        process = cli.start("demo")
        assert Path(eventually(cli.workers)[0].cwd()).is_relative_to(place)
        printed, complaints = process.communicate(timeout=200)
        assert process.returncode == 0, complaints
        assert "20 peers in 20 processes" in printed
        assert printed.count("distance left") == 3
        assert "Straight afterwards, 300 of 300 lookups arrive" in printed
        assert cli.workers() == []
        assert list(cli.tmp.iterdir()) == []


@pytest.mark.parametrize("moment", ["Starting", "Ready"])
def test_ctrl_c_ends_the_demo_quietly_and_leaves_nothing(cli, moment):
    process = cli.start("demo", "--peers", 5)
    assert any(line.startswith(moment) for line in process.stdout)
    eventually(cli.workers)
    process.send_signal(signal.SIGINT)
    assert "Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode == 130
    assert cli.workers() == []
    assert list(cli.tmp.iterdir()) == []


def test_the_peers_of_a_killed_demo_end_by_themselves(cli):
    process = cli.start("demo", "--peers", 3)
    assert any(line.startswith("Ready") for line in process.stdout)
    assert cli.workers()
    process.kill()
    eventually(lambda: not cli.workers())
