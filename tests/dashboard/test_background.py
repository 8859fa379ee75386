import shutil

import psutil
import pytest

from overlay.swarm import Swarm
from tests.dashboard.support import Dashboard
from tests.swarm.support import eventually, is_alive, own_network

pytestmark = pytest.mark.slow

UP = "swarm", "up", 2, "--processes", 1


@pytest.fixture
def process(cli):
    """The dashboard of a new swarm, once it has shown that it works."""
    started = cli.json(*UP, "--dashboard", "--network", own_network())
    dashboard = Dashboard(started["dashboard"])
    dashboard.await_running([peer["id"] for peer in started["peers"]])
    assert dashboard.call("control", {"action": "add"})[0] == 200
    (adopted,) = Swarm(home=cli.home).state().adopted
    process = psutil.Process(adopted.pid)
    assert dashboard.token not in " ".join(process.cmdline()) + cli("swarm", "status", "--json")
    assert (cli.home / "swarms/default/dashboard.url").read_text().strip() == dashboard.url
    return process


def test_down_ends_the_dashboard_even_if_it_hangs(cli, process):
    process.suspend()
    cli("swarm", "down")
    assert not is_alive(process)
    assert cli.workers() == []


def test_the_dashboard_ends_when_the_folder_is_deleted(cli, process):
    shutil.rmtree(cli.home / "swarms")
    eventually(lambda: not is_alive(process) and not cli.workers())
