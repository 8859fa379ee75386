"""A network's name and shared secret, and the keys derived from the two."""

import hmac
import logging
import unicodedata

from overlay.core.errors import InvalidInput
from overlay.system.files import StrPath, is_exposed, read_text, reason

log = logging.getLogger(__name__)

DEFAULT_NETWORK = "overlay"
MAX_NETWORK_LENGTH = 128


def check_network(network: str) -> str:
    """The name in its normal form. Raises `InvalidInput`."""
    if not (
        isinstance(network, str)
        and 0 < len(network) <= MAX_NETWORK_LENGTH
        and network.isprintable()
    ):
        raise InvalidInput(
            f"a network's name is 1 to {MAX_NETWORK_LENGTH} printable characters, not {network!r}"
        )
    return unicodedata.normalize("NFC", network)


def api_token(secret: str | bytes, network: str = DEFAULT_NETWORK) -> str:
    """The bearer token of the HTTP API. It does not let its holder link to a peer."""
    return _derive(secret, network, b"api token").hex()


def admission_key(secret: str | bytes, network: str) -> bytes:
    """The key with which peers prove to each other that they know the secret."""
    return _derive(secret, network, b"admission")


def check_secondary_secret(secret: str | bytes | None, secondary: str | bytes | None) -> None:
    """Raise `InvalidInput` for a secondary secret that is unusable or stands alone."""
    if secondary is None:
        return
    if secret is None:
        raise InvalidInput(
            "a secondary secret needs a secret beside it; give one alone as the secret"
        )
    try:
        admission_key(secondary, DEFAULT_NETWORK)
    except InvalidInput as error:
        raise InvalidInput(f"cannot use the secondary secret: {error}") from None


def read_secret_file(path: StrPath) -> str:
    """The one line of text in a file, without surrounding space. Raises `InvalidInput`."""
    try:
        lines = read_text(path).strip().splitlines()
        if len(lines) != 1:
            raise ValueError(f"it must hold one line, not {len(lines)}")
        if is_exposed(path):
            log.warning("every user of this machine can read the secret file %s", path)
    except (OSError, ValueError) as error:
        raise InvalidInput(f"cannot use the secret file {path}: {reason(error)}") from None
    return lines[0]


def _derive(secret: str | bytes, network: str, purpose: bytes) -> bytes:
    if isinstance(secret, str):
        # The same secret reaches one peer from a file and another from a variable.
        secret = unicodedata.normalize("NFC", secret.strip()).encode(errors="surrogatepass")
    if not isinstance(secret, bytes):
        raise InvalidInput(f"a secret is text or bytes, not {type(secret).__name__}")
    if not secret:
        raise InvalidInput("the secret is empty")
    label = b"overlay 1\0%b\0%b" % (purpose, check_network(network).encode())
    return hmac.digest(secret, label, "sha256")
