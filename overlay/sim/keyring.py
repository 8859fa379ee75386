"""Real signatures and real TLS for simulated peers, whose ids are drawn and not made from keys.

Most simulations use neither, so `cryptography`, which takes 8 MiB, is loaded at the first use.
"""

from functools import cached_property
from hashlib import sha256
from typing import TYPE_CHECKING

from overlay.node.ports import Cipher, Keyring
from overlay.security.secret import DEFAULT_NETWORK
from overlay.security.stream_tls import start_tls

if TYPE_CHECKING:
    from overlay.security.identity import Identity


class SimKeyring:
    """The `Keyring` of `node.ports`. The key follows from the id."""

    start_tls = staticmethod(start_tls)

    def __init__(self, peer_id: str, network: str = DEFAULT_NETWORK) -> None:
        self._id = peer_id
        self.network = network

    @property
    def public_key(self) -> bytes:
        return self._real.public_key

    @property
    def certificate(self) -> bytes:
        return self._real.certificate

    def sign(self, data: bytes) -> bytes:
        return self._real.sign(data)

    def verify(self, peer_id: str, public_key: bytes, signature: bytes, data: bytes) -> bool:
        return self._real.verify(peer_id, public_key, signature, data)

    def cipher(
        self, peer_id: str, certificate: bytes, is_client: bool, terms: bytes = b""
    ) -> Cipher:
        return self._real.cipher(peer_id, certificate, is_client, terms)

    @cached_property
    def _real(self) -> Keyring:
        from overlay.security.keyring import IdentityKeyring

        return IdentityKeyring(_identity_of(self._id), self.network, _belongs_to)


def _belongs_to(peer_id: str, public_key: bytes) -> bool:
    return _identity_of(peer_id).public_key == public_key


def _identity_of(peer_id: str) -> "Identity":
    from overlay.security.identity import Identity

    return Identity.from_seed(sha256(peer_id.encode()).digest())
