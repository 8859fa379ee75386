"""A peer's key as the node uses it: the `Keyring` of `node.ports`."""

from collections.abc import Callable
from functools import cached_property

from overlay.core.errors import Tampered
from overlay.core.ring import id_of_public_key
from overlay.security.end_to_end import PinnedTls, TlsSession
from overlay.security.identity import Identity, is_signed_by
from overlay.security.secret import DEFAULT_NETWORK
from overlay.security.stream_tls import start_tls


def _is_made_from(peer_id: str, public_key: bytes) -> bool:
    return id_of_public_key(public_key) == peer_id


class IdentityKeyring:
    start_tls = staticmethod(start_tls)

    def __init__(
        self,
        identity: Identity,
        network: str = DEFAULT_NETWORK,
        belongs_to: Callable[[str, bytes], bool] = _is_made_from,
    ) -> None:
        """`belongs_to` says whether a public key is that of the peer with an id."""
        self._identity = identity
        self._belongs_to = belongs_to
        self.network = network

    @property
    def public_key(self) -> bytes:
        return self._identity.public_key

    @property
    def certificate(self) -> bytes:
        return self._tls.certificate

    def sign(self, data: bytes) -> bytes:
        return self._identity.sign(data)

    def verify(self, peer_id: str, public_key: bytes, signature: bytes, data: bytes) -> bool:
        return self._belongs_to(peer_id, public_key) and is_signed_by(public_key, signature, data)

    def cipher(
        self, peer_id: str, certificate: bytes, is_client: bool, terms: bytes = b""
    ) -> TlsSession:
        if not self._belongs_to(peer_id, self._tls.key_of(certificate)):
            raise Tampered(f"the certificate that came in the name of {peer_id} has another's key")
        return self._tls.session(certificate, is_client, terms)

    @cached_property
    def _tls(self) -> PinnedTls:
        return PinnedTls(self._identity)
