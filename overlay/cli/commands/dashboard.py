"""`overlay dashboard`."""

import re
import secrets
from pathlib import Path

import click

from overlay.cli.options.logs import log_options
from overlay.cli.options.secret import FILE, create_secret_file
from overlay.cli.options.target import Target, swarm_name, target_options
from overlay.cli.output.text import json_option, note, print_result
from overlay.core.addresses import parse_address, parse_addresses
from overlay.core.errors import InvalidInput
from overlay.dashboard.server import DEFAULT_LISTEN, DEFAULT_PROBES_PER_S, serve, url_of
from overlay.dashboard.sources import Roster, Source
from overlay.security.secret import read_secret_file
from overlay.swarm import Swarm
from overlay.system.event_loop import run_until_signalled
from overlay.transport.listening import bind


@click.command("dashboard")
@click.option("--listen", default=DEFAULT_LISTEN, metavar="HOST:PORT", help="Port 0 takes any.")
@click.option(
    "--token-file",
    type=FILE,
    help="Keep the dashboard's token here, and do not print it. Made if it does not exist.",
)
@click.option(
    "--probes",
    type=click.IntRange(0, 50),
    default=DEFAULT_PROBES_PER_S,
    metavar="N",
    help="Lookups a second that feed the charts while a page is open.",
)
@target_options
@log_options
@json_option
def command(
    listen: str, token_file: Path | None, probes: int, target: Target, as_json: bool
) -> None:
    """Serve a live view of the local swarm, or of the network of the peer at --via.

    It prints the page's address, and runs until SIGINT or SIGTERM.
    """
    address = parse_address(listen, listening=True)
    source = _source(target)
    token = secrets.token_hex(16) if token_file is None else _stored_token(token_file)

    async def run() -> None:
        with await bind(address, loopback_only=False) as listening:
            url = url_of(listening, None if token_file else token)
            print_result(as_json, {"url": url}, url, indent=None)
            if token_file:
                note(f"the dashboard's token is in {token_file}")
            await serve(source, listening, token, probes)

    run_until_signalled(run)


def _source(target: Target) -> Source:
    """Find where to look. Bad options fail here, but the page waits for a peer that is down."""
    access = target.access
    if target.via is None:
        return Swarm(swarm_name(target.name))
    with access.client(target.via):
        return Roster(access, parse_addresses(target.via))


def _stored_token(path: Path) -> str:
    create_secret_file(path)
    token = read_secret_file(path)
    if not re.fullmatch(r"[\w-]{16,256}", token, re.ASCII):
        raise InvalidInput(f"the token in {path} must be 16 to 256 letters, digits, '_' and '-'")
    return token
