"""`overlay announce` and `overlay discover`."""

import os

import click

from overlay.cli.options.logs import set_up_logging
from overlay.cli.options.payloads import json_fields
from overlay.cli.options.target import Target, target_options, timeout_option
from overlay.cli.output.text import Absent, escape, json_option, print_json, say
from overlay.core.coordination import MAX_DISCOVERED


@click.command("announce")
@click.argument("service")
@click.argument("payload", default="")
@target_options
@timeout_option
@json_option
def announce(service: str, payload: str, target: Target, timeout: float, as_json: bool) -> None:
    """Have the peer that is asked found under SERVICE, with PAYLOAD, until interrupted.

    It outlasts a restart of that peer, and fails if the peer is away for longer than --timeout.
    """
    set_up_logging()
    with (
        target.client(timeout) as client,
        client.announce(os.fsencode(service), os.fsencode(payload)) as announcement,
    ):
        peer_id = client.status().id
        if as_json:
            print_json({"announced": True, "peer": peer_id}, None)
        else:
            say(f"{peer_id} is announced as {service}")
        announcement.wait(grace=timeout)


@click.command("discover")
@click.argument("service")
@click.option(
    "--limit",
    type=click.IntRange(1, MAX_DISCOVERED),
    default=MAX_DISCOVERED,
    metavar="N",
    help="Of more than this many, list a random sample.",
)
@target_options
@timeout_option
@json_option
def discover(service: str, limit: int, target: Target, timeout: float, as_json: bool) -> None:
    """List who is announced under SERVICE. The exit status is 3 if nobody is."""
    with target.client(timeout) as client:
        found = client.discover(os.fsencode(service), limit=limit)
    if as_json:
        listed = [{"peer": each.peer, **json_fields("payload", each.payload)} for each in found]
        print_json({"announcements": listed})
    else:
        for each in found:
            say(f"{each.peer}  {escape(each.payload)}".rstrip())
    if not found:
        raise Absent(f"nobody is announced as {service}")
