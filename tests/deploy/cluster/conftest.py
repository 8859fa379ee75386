import fcntl
from contextlib import closing

import pytest

from tests.deploy.cluster.support import Namespace


@pytest.fixture
def namespace():
    with closing(Namespace()) as namespace:
        yield namespace


@pytest.fixture
def cli(namespace, tmp_path):
    with namespace.user(tmp_path) as cli:
        yield cli


@pytest.fixture(autouse=True)
def both_nodes(tmp_path_factory):
    """Each test shares this lock. One that takes a node away first makes it exclusive."""
    with (tmp_path_factory.getbasetemp().parent / "nodes.lock").open("w") as file:
        fcntl.flock(file, fcntl.LOCK_SH)
        yield file
