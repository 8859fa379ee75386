"""`overlay lookup` and `overlay send`."""

import os
from typing import BinaryIO

import click

from overlay.api.schemas import RouteView
from overlay.cli.options.payloads import json_fields, read_payload
from overlay.cli.options.target import Target, call_options, coordinates_option
from overlay.cli.output.swarm import print_trace
from overlay.cli.output.text import counted, print_json, say, write_bytes


@click.command("lookup")
@click.argument("key", required=False)
@click.option("--peer", metavar="ID", help="Find this peer instead of a key's owner.")
@coordinates_option
@call_options
def lookup(
    key: str | None,
    peer: str | None,
    coordinates: tuple[float, float] | None,
    target: Target,
    as_json: bool,
) -> None:
    """Find the owner of KEY, or a peer, and show the route."""
    if (key is None) == (peer is None):
        raise click.UsageError("Give either a KEY or --peer ID.")
    with target.client() as client:
        if peer is None:
            route = client.lookup(os.fsencode(key or ""))
        else:
            route = client.find_peer(*target.destination(peer, coordinates))
    if as_json:
        print_json(RouteView.of(route))
    else:
        say(f"{route.peer.id} at {route.peer.address}, in {counted(route.hops, 'hop')}")
        print_trace(route, target.node_names())


@click.command("send")
@click.argument("peer")
@click.argument("payload", required=False)
@click.option("--handler", default="echo", metavar="NAME", help="The handler to run there.")
@click.option("--file", type=click.File("rb"), help="Send this file's bytes; - is standard input.")
@coordinates_option
@call_options
def send(
    peer: str,
    payload: str | None,
    handler: str,
    file: BinaryIO | None,
    coordinates: tuple[float, float] | None,
    target: Target,
    as_json: bool,
) -> None:
    """Send PAYLOAD to the peer with the id PEER, and print its reply."""
    data = read_payload(payload, file, "payload")
    with target.client() as client:
        peer_id, coordinates = target.destination(peer, coordinates)
        reply = client.send(peer_id, handler, data, coordinates)
    if as_json:
        print_json({"peer": peer_id, **json_fields("reply", reply)})
    else:
        write_bytes(reply)
