"""TLS 1.3 between two peers, in memory, with certificates made from their identities.

No CA takes part. Each side trusts exactly one certificate, whose key it has checked against the
other's id. The dates span all time, so that no clock matters.

What the two have told each other beforehand, the *terms*, is proved through ALPN, which the
handshake covers. Each side offers the terms' digest, and after that a fixed name. So the fixed name
is chosen if the terms differ, and no name if one side is of release 0.2.0.
"""

import os
import secrets
import ssl
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from hashlib import sha256
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.x509.oid import NameOID

from overlay.core.errors import StorageError, Tampered
from overlay.security.identity import Identity
from overlay.system.files import reason

_RECORD_BYTES = 16 * 1024
_OTHER_TERMS = "overlay/other-terms"
_ALWAYS = datetime(1970, 1, 1, tzinfo=UTC), datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)


class PinnedTls:
    def __init__(self, identity: Identity) -> None:
        key = Ed25519PrivateKey.from_private_bytes(identity.export_seed())
        name = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, identity.id)])
        builder = x509.CertificateBuilder(name, name, key.public_key(), 1, *_ALWAYS)
        certificate = builder.sign(key, None)
        self.certificate = certificate.public_bytes(serialization.Encoding.DER)
        self._password = secrets.token_hex(32).encode()
        self._pem = certificate.public_bytes(serialization.Encoding.PEM) + key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.BestAvailableEncryption(self._password),
        )

    @staticmethod
    def key_of(certificate: bytes) -> bytes:
        """The certificate's public key. Raises `Tampered` unless it is an Ed25519 key."""
        try:
            key = x509.load_der_x509_certificate(certificate).public_key()
        except (ValueError, Warning, UnsupportedAlgorithm, x509.InvalidVersion):
            key = None
        if not isinstance(key, Ed25519PublicKey):
            raise Tampered("a peer's certificate is malformed")
        return key.public_bytes_raw()

    def session(self, pinned: bytes, is_client: bool, terms: bytes) -> "TlsSession":
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT if is_client else ssl.PROTOCOL_TLS_SERVER)
        context.minimum_version = ssl.TLSVersion.TLSv1_3
        context.check_hostname, context.verify_mode = False, ssl.CERT_REQUIRED
        if terms:
            context.set_alpn_protocols([f"overlay/{sha256(terms).hexdigest()}", _OTHER_TERMS])
        if not is_client:
            context.num_tickets = 0
        try:
            with _as_file(self._pem) as path:
                context.load_cert_chain(path, password=self._password)
        except OSError as error:
            raise StorageError(f"cannot hand this peer's key to TLS: {reason(error)}") from None
        try:
            context.load_verify_locations(cadata=pinned)
        except (ssl.SSLError, ValueError):
            raise Tampered("a peer's certificate is malformed") from None
        return TlsSession(context, pinned, is_client)


class TlsSession:
    """The `Cipher` of `node.ports`."""

    def __init__(self, context: ssl.SSLContext, pinned: bytes, is_client: bool) -> None:
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=not is_client)
        self._pinned = pinned
        self.is_established = self.has_agreed_terms = False
        self._sent_records = self._received_records = 0
        self.drain = self._outgoing.read
        self.feed(b"")

    @property
    def records(self) -> int:
        return max(self._sent_records, self._received_records)

    def write(self, plaintext: bytes | memoryview) -> None:
        self._sent_records += -(-self._tls.write(plaintext) // _RECORD_BYTES)

    def feed(self, ciphertext: bytes | memoryview) -> bytes:
        self._incoming.write(ciphertext)
        parts: list[bytes] = []
        try:
            if not self.is_established:
                self._shake_hands()
            while part := self._tls.read(_RECORD_BYTES):
                self._received_records += 1
                if not self._incoming.pending:
                    return b"".join([*parts, part]) if parts else part
                parts.append(part)
        except ssl.SSLWantReadError:
            return b"".join(parts)
        except ssl.SSLError as error:
            what = (error.reason or "failure").lower().replace("_", " ")
            raise Tampered(f"private traffic was altered or forged on its way: {what}") from None
        raise Tampered("the other side has ended the TLS session")

    def _shake_hands(self) -> None:
        self._tls.do_handshake()
        if self._tls.getpeercert(binary_form=True) != self._pinned:
            raise Tampered("the handshake was made with another certificate")
        if (chosen := self._tls.selected_alpn_protocol()) == _OTHER_TERMS:
            raise Tampered(
                "the opening of a private connection was altered or forged on its way, "
                "or was taken to another network"
            )
        self.is_established, self.has_agreed_terms = True, chosen is not None


@contextmanager
def _as_file(contents: bytes) -> Iterator[str]:
    """Give a path that holds these bytes during the block.

    `ssl` reads keys only from a path. Linux can give it one with no disk behind it.
    """
    if hasattr(os, "memfd_create") and Path("/proc/self/fd").is_dir():
        with open(os.memfd_create("key"), "wb", buffering=0) as file:
            file.write(contents)
            yield f"/proc/self/fd/{file.fileno()}"
    else:
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "key.pem")).write_bytes(contents)
            yield str(path)
