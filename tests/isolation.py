"""Gives the tests the same process state, whatever shell started them. Children inherit it."""

import os
import resource
import signal
import time
from pathlib import Path

import pytest

PROJECT = Path(__file__).resolve().parents[1]
OPEN_FILES_NEEDED = 1024
_OPEN_FILES_WANTED = 8192

CALLER_ENVIRONMENT = dict(os.environ)
"""For the tools that only work as their user has set them up, such as git and Docker."""

# Listed are the variables that stay, since those that can do harm are without number.
_KEPT = ("CI", "PATH", "TMPDIR", "LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH")
_KEPT_PREFIXES = ("PYTEST_", "COVERAGE_", "COV_CORE_")


def plain_environment(home):
    kept = {
        name: value
        for name, value in CALLER_ENVIRONMENT.items()
        if name in _KEPT or name.startswith(_KEPT_PREFIXES)
    }
    return {
        **kept,
        "HOME": str(home),
        "PYTHONPATH": str(PROJECT),  # this checkout, even if another one is installed
        "LC_ALL": "C.UTF-8",
        "TZ": "UTC",
        "COLUMNS": "80",
    }


def deployment_environment():
    """Building an image takes the caller's engine, mirrors and proxies, but none of our options."""
    return {
        name: value
        for name, value in CALLER_ENVIRONMENT.items()
        if name == "OVERLAY_BASE_IMAGE" or not name.startswith(("OVERLAY_", "COMPOSE_", "PYTHON"))
    } | {"PYTHONPATH": str(PROJECT)}


def set_environment(variables):
    os.environ.clear()
    os.environ.update(variables)
    time.tzset()


def reset_process():
    os.umask(0o022)
    _reset_signals()
    _raise_open_file_limit()


def _reset_signals():
    """`&` and nohup ignore signals, and a child inherits both that and the blocked ones."""
    signal.pthread_sigmask(signal.SIG_SETMASK, [])
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    for number in (signal.SIGHUP, signal.SIGQUIT, signal.SIGTERM):
        if signal.getsignal(number) == signal.SIG_IGN:
            # This process goes on ignoring it, but a handler is not inherited.
            signal.signal(number, lambda *_: None)


def _raise_open_file_limit():
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _OPEN_FILES_WANTED if hard == resource.RLIM_INFINITY else min(hard, _OPEN_FILES_WANTED)
    if wanted < OPEN_FILES_NEEDED:
        raise pytest.UsageError(
            f"the tests need {OPEN_FILES_NEEDED} open files and the hard limit is {hard}: "
            "start them from a shell where `ulimit -Hn` is higher"
        )
    if soft != resource.RLIM_INFINITY and soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
