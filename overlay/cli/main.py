"""The `overlay` command: its subcommands, and how each kind of failure ends it."""

import io
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

import click

from overlay.cli.lazy_group import LazyGroup
from overlay.cli.output.text import note
from overlay.core.errors import Conflict, LockLost, OverlayError

COMMANDS = {
    "demo": (
        "demo:command",
        "Start a small swarm, route lookups, kill its biggest hub, and clean up.",
    ),
    "peer": ("peer:command", "Run one peer until it is interrupted."),
    "lookup": ("requests:lookup", "Find the owner of a key, or a peer, and show the route."),
    "send": ("requests:send", "Send a request to a peer and print its reply."),
    "put": ("values:put", "Store a value."),
    "get": ("values:get", "Read a value."),
    "delete": ("values:delete", "Delete a value."),
    "keys": ("values:keys", "List the keys that start with a prefix, in order."),
    "dump": ("backup:dump", "Write every value of the store to a file."),
    "restore": ("backup:restore", "Store the values of a dump."),
    "lock": ("lock:command", "Run a command while holding a lock."),
    "forget": ("values:forget", "Say that a peer is gone for good, so that no key waits for it."),
    "watch": ("values:watch", "Print a key's value, and each change to it."),
    "announce": ("discovery:announce", "Have a peer found under a name, until interrupted."),
    "discover": ("discovery:discover", "List the peers that are announced under a name."),
    "publish": ("topics:publish", "Send a message to a topic's subscribers."),
    "subscribe": ("topics:subscribe", "Print the messages of a topic."),
    "expose": ("tunnels:expose", "Let chosen peers reach a TCP service through the overlay."),
    "forward": ("tunnels:forward", "Reach an exposed service at a local port."),
    "swarm": ("swarm:command", "Start, check and break many peers on this machine."),
    "dashboard": ("dashboard:command", "Watch a network live on the hyperbolic disc."),
    "run": ("run:command", "Run an experiment from a scenario file, and write a report."),
    "report": ("report:command", "Make the tables and the report of a folder of results again."),
    "simulate": ("simulate:command", "Run peers on a virtual clock, with faults."),
    "route": ("route:command", "Route greedily on a map of a network."),
    "embed": ("embed:command", "Find coordinates for a graph, and write a map."),
    "generate": ("generate:command", "Generate a network from one of the paper's models."),
    "reproduce": ("reproduce:command", "Run the paper's experiments and write a report."),
    "id": ("credentials:identity", "Print the id that a data directory holds, or make one."),
    "token": ("credentials:token", "Print the bearer token of a network's HTTP API."),
    "certs": (
        "credentials:certs",
        "Make a private certificate authority and certificates for TLS.",
    ),
}

EXIT_STATUS: dict[type, int] = {Conflict: 4, LockLost: 5}
EXIT_INTERRUPTED = 130
EXIT_PIPE_CLOSED = 141


@click.group(
    cls=LazyGroup,
    lazy=COMMANDS,
    context_settings={
        "help_option_names": ["-h", "--help"],
        "max_content_width": 100,
        "show_default": True,
    },
    epilog="Every option can also be set in the environment: --data-dir as OVERLAY_DATA_DIR.",
)
@click.version_option(package_name="hyperbolic-overlay", message="overlay %(version)s")
def overlay() -> None:
    """A peer-to-peer overlay that routes by hyperbolic coordinates."""


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run the command line and exit. A failure is one line on stderr."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        status = _run(list(sys.argv[1:] if arguments is None else arguments))
        sys.stdout.flush()
    except (KeyboardInterrupt, click.Abort):
        status = EXIT_INTERRUPTED
    except BrokenPipeError:
        _drop_output()
        status = EXIT_PIPE_CLOSED
    except (click.ClickException, OverlayError, OSError, MemoryError) as error:
        for line in "\n".join(getattr(error, "__notes__", ())).splitlines():
            note(line)  # an app's traceback
        note("overlay: " + " ".join(filter(None, map(str.strip, _describe(error).split("\n")))))
        status = EXIT_STATUS.get(type(error), getattr(error, "exit_code", 1))
        try:
            sys.stdout.flush()
        except OSError:
            _drop_output()
    sys.exit(status)


def _run(arguments: list[str]) -> int:
    # Not `overlay.main`, which has its own ideas about Ctrl-C and closed pipes.
    try:
        with overlay.make_context("overlay", arguments) as context:
            overlay.invoke(context)
    except click.exceptions.NoArgsIsHelpError as request:
        click.echo(request.format_message())
    except click.exceptions.Exit as stop:
        return stop.exit_code
    return 0


def _describe(error: BaseException) -> str:
    match error:
        case click.UsageError(ctx=click.Context() as context):
            return f"{error.format_message()} (see '{context.command_path} --help')"
        case click.ClickException():
            return error.format_message()
        case OSError(strerror=str(reason), filename=filename):
            return f"{filename}: {reason}" if filename else reason
        case Conflict():
            return f"conflict: {error}"
        case MemoryError():
            return "out of memory"
    return str(error) or type(error).__name__


def _drop_output() -> None:
    """Keep the interpreter's last flush from failing in the same way, with a traceback."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
