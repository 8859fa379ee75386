import fcntl
import gc
import tempfile
from functools import cache

import pytest
from hypothesis import settings

from tests import isolation, releases

pytest.register_assert_rewrite(
    "tests.swarm.support", "tests.dashboard.support", "tests.deploy.cluster.support"
)

settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")

_ENVIRONMENT = pytest.StashKey[dict[str, str]]()


def pytest_configure():
    isolation.reset_process()


@pytest.hookimpl(wrapper=True)
def pytest_collection(session):
    """Before any test module is imported, but after xdist has started its workers."""
    home = tempfile.TemporaryDirectory(prefix="overlay-tests-")
    session.config.add_cleanup(home.cleanup)
    session.stash[_ENVIRONMENT] = isolation.plain_environment(home.name)
    isolation.set_environment(session.stash[_ENVIRONMENT])
    return (yield)


def pytest_collection_finish():
    """Spares the collector from looking through every imported module again and again."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Every test and its fixtures start from the same variables, whichever ran before."""
    if item.path.is_relative_to(item.config.rootpath / "tests" / "deploy"):
        isolation.set_environment(isolation.deployment_environment())
    else:
        isolation.set_environment(item.session.stash[_ENVIRONMENT])
    return (yield)


@pytest.fixture(scope="session")
def installed_release(tmp_path_factory):
    """Gives the path to import a version from, and installs each version only once."""
    return cache(
        lambda version: releases.install(
            releases.RELEASES[version], tmp_path_factory.mktemp("release")
        )
    )


@pytest.fixture(params=releases.RELEASES)
def release(request, installed_release):
    """The path to import each released version from."""
    return installed_release(request.param)


@pytest.fixture(scope="module")
def address_lock(tmp_path_factory):
    """Keeps the browser's tests from running beside those that start containers.

    Each container changes this machine's addresses. Chromium then fails the requests that wait for
    a socket, also on loopback, and it has no switch against that.
    """
    with (tmp_path_factory.getbasetemp().parent / "addresses.lock").open("w") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield


def pytest_make_parametrize_id(val, argname):
    """Bytes stay out of ids: compressed, signed or encrypted, they differ from run to run."""
    return argname if isinstance(val, bytes) else None
