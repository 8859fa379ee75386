import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.isolation import CALLER_ENVIRONMENT

PROJECT = Path(__file__).parents[2]
IMAGE = "hyperbolic-overlay:test"

collect_ignore = [] if "K8S_SCRIPT" in CALLER_ENVIRONMENT else ["cluster"]
"""Those run within the cluster that `make test-cluster` starts."""


def succeeds(*command):
    return shutil.which(command[0]) and subprocess.run(command, capture_output=True).returncode == 0


@pytest.fixture(scope="session")
def compose_command():
    if not succeeds("docker", "info"):
        pytest.skip("no Docker engine answers")
    return (
        ("docker", "compose") if succeeds("docker", "compose", "version") else ("docker-compose",)
    )


@pytest.fixture(scope="session")
def compose_environment(compose_command):
    """For docker-compose.yml, with the image built from this checkout.

    OVERLAY_BASE_IMAGE names a base to use in place of the stand-in.
    """
    environment = {
        **os.environ,
        "COMPOSE_FILE": str(PROJECT / "docker-compose.yml"),
        "OVERLAY_IMAGE": IMAGE,
        "OVERLAY_SEED_PORT": "",
        "OVERLAY_DASHBOARD_PORT": "",
    }
    if "OVERLAY_BASE_IMAGE" not in environment:
        base = subprocess.check_output(
            PROJECT / "deploy" / "build-base-image.sh", env={**os.environ, "PYTHON": sys.executable}
        )
        environment |= {
            "OVERLAY_BASE_IMAGE": base.decode().strip(),
            "OVERLAY_BUILD_NETWORK": "none",
        }
    subprocess.run([*compose_command, "build"], env=environment, check=True)
    return environment


@pytest.fixture(scope="session")
def image(compose_environment):
    return IMAGE
