"""Where commands get a network's secret and a peer's certificate.

A secret is never an argument, which every user can read.
"""

import os
import secrets
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import click

from overlay.cli.options.kinds import bundle
from overlay.core.errors import InvalidInput
from overlay.security.secret import DEFAULT_NETWORK, read_secret_file
from overlay.security.tls import Tls
from overlay.system.files import reason

FILE = click.Path(dir_okay=False, path_type=Path)

secret_file_option = click.option(
    "--secret-file", type=FILE, help="A file that holds the secret. Or set OVERLAY_SECRET."
)
network_option = click.option(
    "--network", default=DEFAULT_NETWORK, metavar="NAME", help="The network's name."
)


def find_secret(secret_file: Path | None) -> str | None:
    """Read the secret. An empty OVERLAY_SECRET is an error later on, not a way to have none."""
    return _given_once("secret", os.environ.get("OVERLAY_SECRET"), secret_file)


def find_secondary_secret(secret_file: Path | None) -> str | None:
    """Read the second secret. An empty variable is none, so that a manifest can always set it."""
    secret = os.environ.get("OVERLAY_SECONDARY_SECRET") or None
    return _given_once("secondary secret", secret, secret_file)


def _given_once(what: str, secret: str | None, secret_file: Path | None) -> str | None:
    if secret_file is None:
        return secret
    if secret:
        variable, flag = what.upper().replace(" ", "_"), what.replace(" ", "-")
        raise InvalidInput(f"the {what} is given twice, in OVERLAY_{variable} and in --{flag}-file")
    return read_secret_file(secret_file)


def create_secret_file(path: Path) -> None:
    """Make a secret file unless it exists. Processes that try at once all get the same one."""
    if path.exists():
        return
    try:
        with tempfile.NamedTemporaryFile("w", dir=path.parent, prefix=".secret.") as draft:
            print(secrets.token_hex(32), file=draft, flush=True)
            os.fsync(draft.fileno())
            with suppress(FileExistsError):
                os.link(draft.name, path)
    except OSError as error:
        raise InvalidInput(f"cannot create the secret file {path}: {reason(error)}") from None


@dataclass(frozen=True)
class TlsFiles:
    tls_cert: Path | None
    tls_key: Path | None
    tls_ca: Path | None

    def load(self) -> Tls | None:
        if self.tls_cert and self.tls_key and self.tls_ca:
            return Tls(self.tls_cert, self.tls_key, self.tls_ca)
        if self.tls_cert or self.tls_key or self.tls_ca:
            raise click.UsageError("TLS needs all of --tls-cert, --tls-key and --tls-ca.")
        return None


tls_options = bundle(
    "tls",
    TlsFiles,
    click.option("--tls-cert", type=FILE, help="This peer's certificate, as PEM."),
    click.option("--tls-key", type=FILE, help="Its private key."),
    click.option("--tls-ca", type=FILE, help="The certificate of the CA that signed every peer's."),
)
