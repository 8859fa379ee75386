"""`overlay id`, `overlay token` and `overlay certs`."""

from pathlib import Path

import click

from overlay.cli.options.secret import find_secret, network_option, secret_file_option
from overlay.cli.output.text import json_option, note, print_json, print_result, print_table, say
from overlay.security.secret import api_token


@click.command("id")
@click.option("--data-dir", required=True, metavar="FOLDER", help="A peer's data directory.")
@json_option
def identity(data_dir: str, as_json: bool) -> None:
    """Print the id of the peer that uses a data directory. If it has none yet, one is made."""
    from overlay.disk.data_directory import identity_in

    if not data_dir:
        raise click.UsageError("The data directory's name is empty.")
    peer_id = identity_in(data_dir).id
    print_result(as_json, {"id": peer_id}, peer_id)


@click.command("token")
@network_option
@secret_file_option
def token(network: str, secret_file: Path | None) -> None:
    """Print the bearer token of a network's HTTP API, for curl or Prometheus."""
    secret = find_secret(secret_file)
    if secret is None:
        raise click.UsageError("Give the secret in OVERLAY_SECRET or with --secret-file.")
    say(api_token(secret, network))


@click.command("certs")
@click.argument("directory", type=click.Path(file_okay=False, path_type=Path))
@click.argument("names", nargs=-1)
@click.option(
    "--host",
    "hosts",
    multiple=True,
    metavar="NAME",
    help="A DNS name or IP address to put in each certificate, for clients such as curl.",
)
@click.option("--days", type=int, default=825, help="How long the certificates last.")
@json_option
def certs(
    directory: Path, names: tuple[str, ...], hosts: tuple[str, ...], days: int, as_json: bool
) -> None:
    """Make a private certificate authority and certificates for TLS.

    Writes NAME.pem and NAME.key to DIRECTORY for each of NAMES (default: peer). The first run also
    writes ca.pem and ca.key, and later runs sign with them. No file is ever overwritten.
    """
    from overlay.security.certificates import make_certificates

    made = make_certificates(directory, names or ("peer",), hosts=hosts, days=days)
    if as_json:
        pairs = [{"cert": str(tls.cert), "key": str(tls.key)} for tls in made]
        print_json({"ca": str(made[0].ca), "certificates": pairs})
        return
    print_table(("certificate", "key", "CA"), [(tls.cert, tls.key, tls.ca) for tls in made])
    note(f"Keep {directory / 'ca.key'} off the peers: whoever holds it can admit new ones.")
