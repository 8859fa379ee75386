import os
import subprocess
import sys

import click
import pytest

from overlay.cli.lazy_group import LazyGroup
from overlay.cli.main import COMMANDS
from tests.swarm.support import closed_port


def modules_loaded_by(*arguments):
    program = (
        "import atexit, sys; from overlay.cli.main import main;"
        "atexit.register(lambda: print(*sys.modules)); main()"
    )
    command = [sys.executable, "-c", program, *arguments]
    return set(subprocess.run(command, capture_output=True, text=True).stdout.split())


def test_help_imports_no_subcommand():
    loaded = modules_loaded_by("--help")
    assert {"swarm", "demo", "overlay.cli.main"} <= loaded
    assert not loaded & {"overlay.cli.commands", "msgspec"}


@pytest.mark.parametrize("name", ["lookup", "send", "swarm"])
def test_one_shot_commands_import_nothing_heavy(name):
    loaded = modules_loaded_by(name, "--help")
    assert "overlay.cli.commands" in loaded
    assert not loaded & {"aiohttp", "numpy", "cryptography", "asyncio"}


def test_every_option_has_a_variable_also_in_nested_commands():
    group = LazyGroup("overlay", lazy=COMMANDS)
    up = group.get_command(click.Context(group), "swarm").commands["up"]
    variables = {p.envvar for p in up.params if isinstance(p, click.Option)}
    assert {"OVERLAY_DATA_DIR", "OVERLAY_JSON", "OVERLAY_MAP"} <= variables
    assert None not in variables


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["nonsense"], "No such command"),
        (["lookup"], "KEY or --peer"),
        (["lookup", "key"], "overlay swarm up"),
        (["lookup", "key", "--via", "a b\n\x1b[2J"], "bad address"),
        (["lookup", "key", "--timeout", "soon"], "--timeout"),
        (["send", "x", "--file", "missing"], "No such file"),
        (["swarm", "up", "0"], "number of peers"),
        (["swarm", "up", "3", "--name", "../escape"], "cannot name a swarm"),
        (["swarm", "up", "3", "--forwarding", "ogf"], "--topology paper"),
        (["swarm", "up", "--map", "missing.conf"], "missing.conf"),
        (["swarm", "down"], "no swarm named default"),
    ],
)
@pytest.mark.slow
def test_a_failure_is_one_line(cli, arguments, cause):
    line = cli.error(*arguments)
    assert cause in line
    assert line.isprintable()


def test_a_dead_peer_is_named(cli):
    address = f"127.0.0.1:{closed_port()}"
    assert address in cli.error("lookup", "key", env={"OVERLAY_VIA": address})


def test_an_operating_system_error_is_one_line(cli):
    (cli.home / "swarms").write_text("in the way")
    assert "swarms" in cli.error("swarm", "up", "2")


def test_a_closed_pipe_is_quiet(cli):
    reading, writing = os.pipe()
    os.close(reading)
    result = cli.run("swarm", "list", stdout=writing)
    os.close(writing)
    assert (result.returncode, result.stderr) == (141, "")
