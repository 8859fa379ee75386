"""Real signatures and real TLS for simulated peers, whose ids are drawn and not made from keys."""

from functools import cached_property
from hashlib import sha256

from overlay.security.identity import Identity
from overlay.security.keyring import IdentityKeyring
from overlay.security.secret import DEFAULT_NETWORK


class SimKeyring(IdentityKeyring):
    """The key follows from the id, and is made only if it is used."""

    def __init__(self, peer_id: str, network: str = DEFAULT_NETWORK) -> None:
        self._id = peer_id
        self.network = network

    @cached_property
    def _identity(self) -> Identity:  # type: ignore[override]
        return _identity_of(self._id)

    def _belongs_to(self, peer_id: str, public_key: bytes) -> bool:
        return _identity_of(peer_id).public_key == public_key


def _identity_of(peer_id: str) -> Identity:
    return Identity.from_seed(sha256(peer_id.encode()).digest())
