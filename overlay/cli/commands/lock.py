"""`overlay lock`."""

import os
import signal
import socket
from collections.abc import Sequence
from contextlib import suppress

import click

from overlay.api.held_lock import HeldLock
from overlay.cli.options.kinds import DURATION
from overlay.cli.options.logs import set_up_logging
from overlay.cli.options.payloads import json_fields
from overlay.cli.options.target import Target, target_options
from overlay.cli.output.text import Absent, escape, json_option, print_json, say
from overlay.client import ApiClient
from overlay.core.errors import LockLost, Unsupported
from overlay.core.locks import DEFAULT_TTL_S
from overlay.node.recipes.lock import MARGIN
from overlay.system.clock import time_with_sleep
from overlay.system.watchdog import PASSED_ON, Watched

_LOOK_EVERY_S = 0.05


@click.command("lock")
@click.argument("lock_name", metavar="NAME")
@click.argument("command", nargs=-1, metavar="-- COMMAND...")
@click.option(
    "--ttl", type=DURATION, default=DEFAULT_TTL_S, help="How long the lock outlasts a crash."
)
@click.option("--no-wait", is_flag=True, help="Exit with 4 if the lock is taken.")
@click.option(
    "--timeout", "patience", type=DURATION, help="How long to wait for it.  [default: for ever]"
)
@click.option("--holder", is_flag=True, help="Only print who holds it; exit with 3 if nobody does.")
@target_options
@json_option
def command(
    lock_name: str,
    command: tuple[str, ...],
    ttl: float,
    no_wait: bool,
    patience: float | None,
    holder: bool,
    target: Target,
    as_json: bool,
) -> None:
    """Run COMMAND while holding the lock NAME, and exit with its status.

    The command finds the lock's token in OVERLAY_LOCK_TOKEN. If the lock is lost, the command and
    its descendants are ended before anybody else can have it, and the exit status is 5.
    """
    if holder == bool(command):
        raise click.UsageError("Give either -- COMMAND or --holder.")
    with target.client() as client:
        if holder:
            return _print_holder(client, lock_name, patience, as_json)
        if os.name != "posix":
            raise Unsupported("only a POSIX system can run a command under a lock")
        set_up_logging()
        signal.signal(signal.SIGTERM, _exit_on_signal)  # so that a waiter gives up its place
        name, value = os.fsencode(lock_name), os.fsencode(f"{socket.gethostname()}:{os.getpid()}")
        with client.lock(name, ttl, value=value, wait=not no_wait, timeout=patience) as lock:
            status = _run(command, lock, grace_s=ttl * MARGIN / 2)
    raise click.exceptions.Exit(status)


def _run(command: Sequence[str], lock: HeldLock, grace_s: float) -> int:
    """Run the command until it ends or the lock is lost."""
    signals: list[int] = []
    for name in PASSED_ON:
        if signal.getsignal(signal.Signals[name]) != signal.SIG_IGN:
            signal.signal(signal.Signals[name], lambda number, _: signals.append(number))
    environment = {**os.environ, "OVERLAY_LOCK_TOKEN": str(lock.token)}
    watched = Watched(command, environment, time_with_sleep() + lock.left, grace_s)
    try:
        while not watched.has_ended(_LOOK_EVERY_S):
            lock.check()
            watched.extend(time_with_sleep() + lock.left)
            while signals:
                if not _comes_from_terminal(number := signals.pop(0)):
                    watched.send_signal(number)
    finally:
        status = watched.end()
    if watched.was_overdue:
        lock.check()
        raise LockLost("the command has been ended, since the lock was renewed too late")
    return status


def _comes_from_terminal(number: int) -> bool:
    """Whether it is a key's signal, which the terminal sends to the command as well."""
    with suppress(OSError), open(os.ctermid(), "rb", buffering=0) as terminal:
        is_in_front = os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
        return is_in_front and number in (signal.SIGINT, signal.SIGQUIT)
    return False


def _exit_on_signal(number: int, _: object) -> None:
    raise click.exceptions.Exit(128 + number)


def _print_holder(client: ApiClient, name: str, timeout: float | None, as_json: bool) -> None:
    holder = client.lock_holder(os.fsencode(name), timeout=timeout)
    if as_json:
        peer, token, ttl = (holder.peer, holder.token, holder.ttl) if holder else (None, None, None)
        value = json_fields("value", holder.value if holder else None)
        print_json({"held": bool(holder), "peer": peer, "token": token, **value, "ttl": ttl})
    elif holder is not None:
        say(f"{holder.token}  {holder.peer}  {escape(holder.value)}".rstrip())
    if holder is None:
        raise Absent(f"nobody holds the lock {name}")
