"""`overlay peer`."""

import logging
from pathlib import Path
from typing import Any, TypeVar

import click
import msgspec
from click.core import ParameterSource

from overlay.app import echo, find_app
from overlay.cli.options.kinds import DURATION
from overlay.cli.options.limits import CommandWithLimits
from overlay.cli.options.logs import log_options
from overlay.cli.options.routing import forwarding_option, param_option, topology_option
from overlay.cli.options.secret import (
    FILE,
    TlsFiles,
    create_secret_file,
    find_secondary_secret,
    find_secret,
    network_option,
    secret_file_option,
    tls_options,
)
from overlay.cli.options.testbed import (
    LinkOptions,
    app_option,
    join_timeout_option,
    link_options,
    on_partition_option,
)
from overlay.cli.output.text import json_option, print_result
from overlay.core.conditions import NetworkConditions
from overlay.core.limits import MAX_TIMEOUT_S
from overlay.node.routing.topologies.declarations import (
    limits_for,
    make_topology,
)
from overlay.peer import Peer
from overlay.swarm.capacity import raise_open_file_limit
from overlay.swarm.participant import Participant
from overlay.swarm.roles import Cast, Role
from overlay.system.event_loop import run_until_signalled

T = TypeVar("T")

log = logging.getLogger(__name__)


@click.command("peer", cls=CommandWithLimits)
@click.option("--listen", default="127.0.0.1:7000", metavar="HOST:PORT", help="Port 0 takes any.")
@click.option("--outbound-only", is_flag=True, help="Open no port, as behind a NAT or a firewall.")
@click.option(
    "--bootstrap",
    multiple=True,
    metavar="HOST:PORT",
    help="A peer to join through; repeat it, or use commas. Without one, found a network.",
)
@click.option("--advertise", metavar="HOST[:PORT]", help="Where other peers reach this one.")
@click.option("--data-dir", metavar="FOLDER", help="Keep the identity, contacts and values here.")
@network_option
@secret_file_option
@click.option(
    "--secondary-secret-file",
    type=FILE,
    help="A second valid secret, while the secret is changed. Or set OVERLAY_SECONDARY_SECRET.",
)
@click.option("--create-secret", is_flag=True, help="Make the --secret-file if it does not exist.")
@click.option("--open", is_flag=True, help="Listen beyond loopback without a secret.")
@tls_options
@topology_option
@forwarding_option("--forwarding")
@param_option
@click.option("--cast", "cast_json", hidden=True)  # how a swarm tells its containers
@on_partition_option
@click.option(
    "--coordinates", type=(float, float), metavar="R THETA", help="This peer's place on a map."
)
@join_timeout_option(120.0)
@click.option(
    "--drain",
    "drain_s",
    type=DURATION,
    default=0.0,
    help="After SIGTERM, fail /readyz but go on serving for this long before leaving.",
)
@app_option
@link_options
@click.option("--shapeable", is_flag=True, help="Let `swarm shape --via` change its conditions.")
@click.option("--conditions", "conditions_json", hidden=True)  # how a swarm tells its containers
@log_options
@json_option
def command(
    listen: str,
    outbound_only: bool,
    secret_file: Path | None,
    secondary_secret_file: Path | None,
    create_secret: bool,
    tls: TlsFiles,
    topology: str,
    forwarding: str,
    params: dict[str, Any],
    cast_json: str | None,
    coordinates: tuple[float, float] | None,
    drain_s: float,
    app: str | None,
    links: LinkOptions,
    shapeable: bool,
    conditions_json: str | None,
    limits: dict[str, int | None],
    as_json: bool,
    **arguments: Any,
) -> None:
    """Run one peer, with an `echo` handler, until SIGINT or SIGTERM.

    Once it has joined, it prints its id and address.
    """
    if not 0 <= drain_s <= MAX_TIMEOUT_S:
        raise click.UsageError(f"--drain takes from 0 to {MAX_TIMEOUT_S:g} seconds.")
    listen_source = click.get_current_context().get_parameter_source("listen")
    if outbound_only and listen_source is ParameterSource.COMMANDLINE:
        raise click.UsageError("Give either --listen or --outbound-only.")
    if create_secret:
        if secret_file is None:
            raise click.UsageError("--create-secret needs --secret-file.")
        create_secret_file(secret_file)
    if cast_json is None:
        file = None if app is None else str(find_app(app))
        cast = Cast(0, Role(app=file, forwarding=forwarding, params=params), is_cued=False)
    else:
        cast = _decoded(cast_json, Cast, "OVERLAY_CAST")
    role, participant = cast.role, Participant(cast)
    shape = make_topology(topology, role.forwarding, params=role.params, coordinates=coordinates)
    peer = Peer(
        None if outbound_only else listen,
        secret=find_secret(secret_file),
        secondary_secret=find_secondary_secret(secondary_secret_file),
        tls=tls.load(),
        topology=shape,
        limits=limits_for(shape, **(limits | role.limits)),
        app=participant.app(),
        conditions=_conditions(links, shapeable, conditions_json),
        **arguments,
    )
    peer.handle("echo", echo)
    if cast.is_cued:
        participant.attach_real(peer)
    raise_open_file_limit()
    run_until_signalled(lambda: _serve(peer, as_json), lambda: _drain(peer, drain_s))


def _conditions(links: LinkOptions, shapeable: bool, given: str | None) -> NetworkConditions | None:
    if given is None:
        conditions = links.conditions()
        return conditions if conditions or shapeable else None
    return _decoded(given, NetworkConditions, "OVERLAY_CONDITIONS")


def _decoded(text: str, shape: type[T], variable: str) -> T:
    try:
        return msgspec.json.decode(text, type=shape)
    except msgspec.DecodeError as error:
        raise click.UsageError(f"{variable} is malformed: {error}") from None


def _drain(peer: Peer, drain_s: float) -> float:
    """Begin to drain, and return how long to go on serving. A joining peer has no clients yet."""
    if not (drain_s and peer.ready):
        return 0.0
    peer.drain()
    log.info("draining for %g s before leaving; a second signal ends the wait", drain_s)
    return drain_s


async def _serve(peer: Peer, as_json: bool) -> None:
    async with peer:
        address = peer.address if peer.record.listens else None
        fields: dict[str, object] = {"id": peer.id, "address": address}
        line = peer.id if address is None else f"{peer.id} at {address}"
        if peer.outbound_only:
            fields["outbound_only"], line = True, f"{line} outbound-only"
        print_result(as_json, fields, line, indent=None)
        try:
            await peer.wait_closed()
            log.info("the app has stopped its peer", extra={"stopped_by_app": True})
        finally:
            log.info("leaving the network")
