"""Every name, parameter, option and route of every release is still there, in its place."""

import json
import os
import subprocess
import sys
import tomllib
from copy import deepcopy

import pytest

from tests.isolation import PROJECT
from tests.releases import RELEASES

pytestmark = pytest.mark.xdist_group("upgrade")

BROKEN_BY_A_RELEASE = {
    "0.1.0": {
        "overlay.sim.LookupReport lost relayed in place 5",
        "overlay.sim.LookupReport lost errors in place 6",
    }
}
"""Release 0.2.0 put a field into the middle of `LookupReport`. To move it would break that one."""


def interface_of(code):
    command = [sys.executable, "-P", PROJECT / "tests" / "interface.py"]
    printed = json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": code}))
    assert printed["package"] == str(code / "overlay")
    return printed["interface"]


def breaks(released, present):
    found = set()
    for name, old in released.items():
        if (new := present.get(name)) is None:
            found.add(f"{name} is gone")
            continue
        found |= {f"{name} lost {each}" for each in set(old["offers"]) - set(new["offers"])}
        found |= {f"{name} needs {each}" for each in set(new["requires"]) - set(old["requires"])}
    return found


@pytest.fixture(scope="module")
def present():
    return interface_of(PROJECT)


@pytest.mark.parametrize("version", RELEASES)
def test_a_program_for_a_release_finds_all_that_it_used(version, installed_release, present):
    released = interface_of(installed_release(version))
    assert breaks(released, present) == BROKEN_BY_A_RELEASE.get(version, set())


@pytest.mark.parametrize(
    ("name", "offer"),
    [
        ("overlay", "Peer"),
        ("overlay.Peer", "bootstrap in place 1"),
        ("overlay.Peer.put", "timeout by keyword"),
        ("overlay.Timeout", "base TimeoutError"),
        ("overlay.sim.Simulation", ".rng"),
        ("Stats", ".evictions"),
        ("HeldAnnouncement", ".wait"),
        ("$ overlay peer", "--data-dir as OVERLAY_DATA_DIR"),
        ("$ overlay swarm up", "--json with 0 values"),
        ("PUT /v1/values", "ttl"),
        ("JSON Status", "ready"),
        ("/metrics", "overlay_ready gauge"),
    ],
)
def test_each_kind_of_loss_is_noticed(present, name, offer):
    changed = deepcopy(present)
    changed[name]["offers"].remove(offer)
    assert breaks(present, changed) == {f"{name} lost {offer}"}


def test_the_package_calls_itself_no_older_than_its_last_release():
    def number(version):
        return tuple(map(int, version.split(".")))

    project = tomllib.loads((PROJECT / "pyproject.toml").read_text())["project"]
    assert number(project["version"]) >= max(map(number, RELEASES))
