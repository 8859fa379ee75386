"""The swarm commands that change nothing: status, address, check, logs and list."""

import random
from collections import Counter
from typing import Any

import click

from overlay.cli.options.kinds import DURATION
from overlay.cli.options.target import Target, name_option, swarm_name, target_options
from overlay.cli.output import swarm as reports
from overlay.cli.output.progress import Progress
from overlay.cli.output.text import json_option, note, print_json, print_result, print_table, say
from overlay.core.errors import OverlayError
from overlay.swarm import Swarm
from overlay.swarm import check as checking
from overlay.swarm.selection import first_running, named
from overlay.swarm.state import SwarmError
from overlay.swarm.state_folder import folders


@click.command()
@target_options
@json_option
def status(target: Target, as_json: bool) -> None:
    """Show each peer's coordinates and links.

    With --via, show every peer that can be reached from that one, in any network.
    """
    survey = target.observer()()
    if as_json:
        print_json(reports.status_document(None if target.via else swarm_name(target.name), survey))
    else:
        reports.print_status(survey)


@click.command()
@click.argument("peer", required=False)
@name_option
@json_option
def address(peer: str | None, name: str | None, as_json: bool) -> None:
    """Print where to reach PEER, by default any running one, as for --bootstrap or --via."""
    state = Swarm(swarm_name(name)).state()
    member = first_running(state) if peer is None else named(state, [peer])[0]
    print_result(as_json, {"id": member.id, "address": member.api}, member.api)


@click.command()
@click.option("--lookups", type=click.IntRange(1, 1_000_000), default=1000, metavar="N")
@click.option("--all-pairs", is_flag=True, help="Route between all pairs of peers.")
@click.option(
    "--patience",
    "patience_s",
    type=DURATION,
    default=60.0,
    help="How long to wait for the peers to join and the tables to be right; 0 measures at once.",
)
@click.option(
    "--expect",
    "expected",
    type=click.IntRange(min=1),
    metavar="N",
    help="Wait for the network to have this many peers, and fail with any other number.",
)
@click.option("--seed", type=int, help="Fix the keys and the pairs.")
@target_options
@json_option
def check(seed: int | None, target: Target, as_json: bool, **choices: Any) -> None:
    """Measure lookups, routes and tables; fail if any is wrong."""
    with Progress() as progress:
        report = checking.check_when_ready(
            target.observer(), target.access, rng=random.Random(seed), show=progress, **choices
        )
    if as_json:
        print_json(report)
    else:
        reports.print_check(report)
    if not report.ok:
        raise SwarmError(f"the check failed ({', '.join(report.problems)})")


@click.command()
@click.argument("peers", nargs=-1)
@click.option("--tail", type=click.IntRange(min=1), metavar="N", help="Only the last N entries.")
@name_option
@json_option
def logs(peers: tuple[str, ...], tail: int | None, name: str | None, as_json: bool) -> None:
    """Print the logs of some peers, by default all, in order of time."""
    swarm = Swarm(swarm_name(name))
    reports.print_log(swarm.state(), swarm.logs(peers or None)[-(tail or 0) :], as_json)


@click.command("list")
@json_option
def list_swarms(as_json: bool) -> None:
    """List the swarms that are up."""
    header = ("name", "backend", "topology", "running", "frozen", "killed")
    rows = []
    for folder in folders():
        try:
            state = Swarm(folder.name).state()
        except OverlayError as error:
            note(f"swarm {folder.name}: {error}")
            continue
        counts = Counter[str](member.condition for member in state.members)
        kind = state.settings.backend, state.settings.topology
        rows.append((state.name, *kind, *(counts[condition] for condition in header[3:])))
    if as_json:
        print_json({"swarms": [dict(zip(header, row, strict=True)) for row in rows]})
    elif rows:
        print_table(header, rows)
    else:
        say("no swarm is up")
