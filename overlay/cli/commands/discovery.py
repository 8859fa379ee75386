"""`overlay announce` and `overlay discover`."""

import os

import click

from overlay.cli.options.logs import set_up_logging
from overlay.cli.options.payloads import json_fields
from overlay.cli.options.target import Target, call_options
from overlay.cli.output.text import Absent, escape, print_json, print_result, say
from overlay.core.coordination import MAX_DISCOVERED


@click.command("announce")
@click.argument("service")
@click.argument("payload", default="")
@call_options
def announce(service: str, payload: str, target: Target, as_json: bool) -> None:
    """Have the peer that is asked found under SERVICE, with PAYLOAD, until interrupted.

    It outlasts a restart of that peer, and fails if the peer is away for longer than --timeout.
    """
    set_up_logging()
    with (
        target.client() as client,
        client.announce(os.fsencode(service), os.fsencode(payload)) as announcement,
    ):
        peer_id = client.status().id
        line = f"{peer_id} is announced as {service}"
        print_result(as_json, {"announced": True, "peer": peer_id}, line, indent=None)
        announcement.wait(grace=target.timeout)


@click.command("discover")
@click.argument("service")
@click.option(
    "--limit",
    type=click.IntRange(1, MAX_DISCOVERED),
    default=MAX_DISCOVERED,
    metavar="N",
    help="Of more than this many, list a random sample.",
)
@call_options
def discover(service: str, limit: int, target: Target, as_json: bool) -> None:
    """List who is announced under SERVICE. The exit status is 3 if nobody is."""
    with target.client() as client:
        found = client.discover(os.fsencode(service), limit=limit)
    if as_json:
        listed = [{"peer": each.peer, **json_fields("payload", each.payload)} for each in found]
        print_json({"announcements": listed})
    else:
        for each in found:
            say(f"{each.peer}  {escape(each.payload)}".rstrip())
    if not found:
        raise Absent(f"nobody is announced as {service}")
