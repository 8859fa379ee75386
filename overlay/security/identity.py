"""A peer's Ed25519 key, from which its id, and so its angle, follows."""

import secrets
from typing import Self

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from overlay.core.errors import InvalidInput
from overlay.core.ring import id_of_public_key

SEED_BYTES = 32


class Identity:
    """A key pair. `id` is the first 16 bytes of the SHA-256 of the public key, in hex."""

    __slots__ = ("_key", "id", "public_key")

    def __init__(self, key: Ed25519PrivateKey) -> None:
        self._key = key
        self.public_key = key.public_key().public_bytes_raw()
        self.id = id_of_public_key(self.public_key)

    @classmethod
    def generate(cls) -> Self:
        return cls.from_seed(secrets.token_bytes(SEED_BYTES))

    @classmethod
    def from_seed(cls, seed: bytes) -> Self:
        """The identity whose private key is these 32 bytes. Whoever knows them is this peer."""
        if not isinstance(seed, bytes) or len(seed) != SEED_BYTES:
            raise InvalidInput(f"an identity's seed is exactly {SEED_BYTES} bytes")
        return cls(Ed25519PrivateKey.from_private_bytes(seed))

    def export_seed(self) -> bytes:
        """The private key, as `from_seed` takes it."""
        return self._key.private_bytes_raw()

    def sign(self, data: bytes) -> bytes:
        return self._key.sign(data)

    def __repr__(self) -> str:
        return f"Identity(id={self.id!r})"


def is_signed_by(public_key: bytes, signature: bytes, data: bytes) -> bool:
    try:
        Ed25519PublicKey.from_public_bytes(public_key).verify(signature, data)
    except (InvalidSignature, ValueError):
        return False
    return True
