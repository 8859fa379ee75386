"""`overlay expose` and `overlay forward`. Each runs an outbound-only peer of its own."""

import logging
from dataclasses import dataclass
from pathlib import Path

import click

from overlay.cli.options.kinds import bundle
from overlay.cli.options.limits import limit_option
from overlay.cli.options.logs import log_options
from overlay.cli.options.secret import (
    TlsFiles,
    find_secret,
    network_option,
    secret_file_option,
    tls_options,
)
from overlay.cli.options.target import timeout_option
from overlay.cli.options.testbed import join_timeout_option
from overlay.cli.output.text import json_option, print_result
from overlay.core.addresses import parse_address
from overlay.core.limits import Limits
from overlay.node.arguments import checked_id, checked_name, checked_timeout
from overlay.peer import Peer
from overlay.swarm.capacity import raise_open_file_limit
from overlay.system.event_loop import run_until_signalled
from overlay.tunnels import expose as expose_service
from overlay.tunnels import forward as forward_port

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Membership:
    bootstrap: tuple[str, ...]
    data_dir: str | None
    network: str
    secret_file: Path | None
    join_timeout: float
    max_streams: int | None
    tls: TlsFiles

    def peer(self) -> Peer:
        if not (self.bootstrap or self.data_dir):
            raise click.UsageError("Name a peer of the network with --bootstrap.")
        if self.data_dir is None:
            log.warning("without --data-dir, this end of the tunnel has a new id at each start")
        raise_open_file_limit()
        return Peer(
            None,
            self.bootstrap,
            network=self.network,
            secret=find_secret(self.secret_file),
            data_dir=self.data_dir,
            tls=self.tls.load(),
            limits=Limits(max_streams=self.max_streams) if self.max_streams else None,
            join_timeout=self.join_timeout,
        )


_membership_options = bundle(
    "membership",
    Membership,
    click.option(
        "--bootstrap",
        multiple=True,
        metavar="HOST:PORT",
        help="A peer to join through; repeat it, or use commas.",
    ),
    click.option("--data-dir", metavar="FOLDER", help="Keep this end's identity here."),
    network_option,
    secret_file_option,
    join_timeout_option(30.0),
    limit_option("max_streams"),
    tls_options,
)


@click.command("expose")
@click.argument("name")
@click.argument("target", metavar="HOST:PORT")
@click.option(
    "--allow",
    multiple=True,
    required=True,
    metavar="ID",
    help="A peer that may connect; repeat it, or use commas. `overlay id` prints an id.",
)
@_membership_options
@log_options
@json_option
def expose(
    name: str, target: str, allow: tuple[str, ...], membership: Membership, as_json: bool
) -> None:
    """Let the allowed peers reach the TCP service at HOST:PORT under NAME, until interrupted.

    Once it has joined, it prints the id that `overlay forward` needs.
    """
    allowed = [checked_id(part) for text in allow for part in text.split(",")]
    peer, target = membership.peer(), parse_address(target)
    expose_service(peer, name, target, allow=allowed)

    async def serve() -> None:
        async with peer:
            fields = {"id": peer.id, "name": name, "target": target}
            print_result(as_json, fields, f"{peer.id} exposes {target} as {name}", indent=None)
            await peer.wait_closed()

    run_until_signalled(serve)


@click.command("forward")
@click.argument("peer_id", metavar="ID")
@click.argument("name")
@click.option(
    "--listen",
    default="127.0.0.1:0",
    metavar="HOST:PORT",
    help="Whoever can reach this address can use the tunnel. Port 0 takes any.",
)
@_membership_options
@timeout_option
@log_options
@json_option
def forward(
    peer_id: str, name: str, listen: str, membership: Membership, timeout: float, as_json: bool
) -> None:
    """Carry each connection to a local port to what the peer ID exposes as NAME.

    Once it is ready, it prints its own id and the address. It runs until it is interrupted.
    """
    peer_id, name = checked_id(peer_id), checked_name(name, Limits().max_key_bytes)
    listen, timeout = parse_address(listen, listening=True), checked_timeout(timeout)
    peer = membership.peer()

    async def serve() -> None:
        async with peer, forward_port(peer, peer_id, name, listen, timeout=timeout) as address:
            fields = {"id": peer.id, "address": address, "peer": peer_id, "name": name}
            line = f"{peer.id} forwards {address} to {name} at {peer_id}"
            print_result(as_json, fields, line, indent=None)
            await peer.wait_closed()

    run_until_signalled(serve)
