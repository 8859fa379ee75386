"""TLS from PEM files.

A certificate shows membership: it must come from the network's own CA. Its names are not checked,
since peers are dialled at whatever address they have today and the handshake proves which peer
answered.
"""

import ssl
from dataclasses import dataclass
from functools import cached_property
from typing import NoReturn

from overlay.core.errors import InvalidInput
from overlay.system.files import StrPath, read_text, reason


@dataclass(frozen=True)
class Tls:
    """A peer's certificate and key, and the CA that signed those of all peers.

    The files are read once, on first use. Peers that share one `Tls` share its contexts.
    """

    cert: StrPath
    key: StrPath
    ca: StrPath

    @cached_property
    def server_context(self) -> ssl.SSLContext:
        """The context for listening. Raises `InvalidInput` if a file cannot be used."""
        context = _trusting(ssl.PROTOCOL_TLS_SERVER, self.ca)
        # API clients need no certificate. Links and walks check that one was shown.
        context.verify_mode = ssl.CERT_OPTIONAL
        context.num_tickets = 0
        return self._presenting(context)

    @cached_property
    def client_context(self) -> ssl.SSLContext:
        """The context for dialling. Raises `InvalidInput` if a file cannot be used."""
        return self._presenting(anonymous_context(self.ca))

    def _presenting(self, context: ssl.SSLContext) -> ssl.SSLContext:
        try:
            context.load_cert_chain(self.cert, self.key, password=_refuse_to_prompt)
        except (OSError, ValueError) as error:
            cause = reason(error)
            if isinstance(error, ssl.SSLError):
                cause = "they are not a PEM certificate and its private key"
            raise InvalidInput(
                f"cannot use the certificate {self.cert} with the key {self.key}: {cause}"
            ) from None
        return context


def anonymous_context(ca: StrPath) -> ssl.SSLContext:
    """The context of a client that trusts only `ca` and shows no certificate of its own."""
    return _trusting(ssl.PROTOCOL_TLS_CLIENT, ca)


def _trusting(protocol: int, ca: StrPath) -> ssl.SSLContext:
    context = ssl.SSLContext(protocol)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False
    try:
        context.load_verify_locations(cadata=read_text(ca).encode("ascii", "ignore").decode())
    except (OSError, ValueError) as error:
        cause = "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else reason(error)
        raise InvalidInput(f"cannot use the CA file {ca}: {cause}") from None
    return context


def _refuse_to_prompt() -> NoReturn:
    raise ValueError("the key is encrypted; give one without a passphrase")
