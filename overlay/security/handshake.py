"""The exchange that opens every link and carries every walk. It knows no socket.

The server sends a `Challenge`, the client a `Proof`, and the server its own `Proof` or a `Refusal`.
Each proof covers the prover's role, the purpose, the network, both keys, both nonces and the body,
so it is worthless in any other exchange. The client goes first, so a stranger who merely connects
gets nothing against which to test guesses of the secret.
"""

import hmac
import secrets
from dataclasses import dataclass, field, replace
from hashlib import sha256
from typing import Annotated, Literal

from msgspec import Meta, Struct

from overlay.core.addresses import parse_address
from overlay.core.errors import OtherNetwork, OverlayError, ProtocolError, Refused, Unreachable
from overlay.core.messages import HELLO, PROTOCOL_VERSION, Codec, Hello, Name, encode
from overlay.core.ring import id_of_public_key
from overlay.security.identity import Identity, is_signed_by
from overlay.security.secret import MAX_NETWORK_LENGTH

LINK_PATH = "/peer/link"
CHALLENGE_PATH = "/peer/challenge"
WALK_PATH = "/peer/walk"
DIAL_BACK_PATH = "/peer/dial-back"
MSGPACK = "application/msgpack"

MAX_ENVELOPE_BYTES = 4096
"""A whole challenge or refusal, or a proof without its body."""

_SECRETS_DIFFER = "the secrets differ"
"""Every release refuses a wrong MAC in these words, and diallers recognise them."""

Purpose = Literal["link", "walk"]
Role = Literal["client", "server"]
Bytes32 = Annotated[bytes, Meta(min_length=32, max_length=32)]


class _Versioned(Struct, array_like=True):
    """All that a challenge of any other version is sure to share with ours."""

    version: int


class Challenge(_Versioned):
    network: Annotated[str, Meta(max_length=MAX_NETWORK_LENGTH)]
    topology: Name
    has_secret: bool
    key: Bytes32
    nonce: Bytes32


class Proof(Struct, array_like=True, tag="proof"):
    key: Bytes32
    nonce: Bytes32
    signature: Annotated[bytes, Meta(min_length=64, max_length=64)]
    mac: Bytes32 | None
    body: bytes


class Refusal(Struct, array_like=True, tag="refusal"):
    code: Name
    message: Annotated[str, Meta(max_length=512)]


_VERSION = Codec(_Versioned, "challenge")
CHALLENGE = Codec(Challenge, "challenge")
PROOF = Codec(Proof, "proof")
ANSWER: Codec[Proof | Refusal] = Codec(Proof | Refusal, "proof")


@dataclass(frozen=True, slots=True)
class Credentials:
    """Who a peer is, and which network it belongs to."""

    identity: Identity
    network: str
    topology: str
    admission_key: bytes | None = field(default=None, repr=False)
    secondary_key: bytes | None = field(default=None, repr=False)
    """The admission key of a second secret, which is valid too while the secret is changed."""

    def with_secondary_key(self) -> "Credentials":
        return replace(self, admission_key=self.secondary_key, secondary_key=None)


class SecretsDiffer(Refused):
    """The other side does not take the secret that was proved. It may take another."""


class _Handshake:
    """One side of one exchange."""

    def __init__(self, credentials: Credentials, purpose: Purpose) -> None:
        self._credentials = credentials
        self._purpose = purpose
        self._admission_key = credentials.admission_key
        self._key = credentials.identity.public_key
        self._nonce = secrets.token_bytes(32)
        self._their_key = self._their_nonce = b""

    @property
    def their_id(self) -> str:
        """The other side's id, which is proved only once `verify` has returned."""
        return id_of_public_key(self._their_key)

    def check_hello(self, body: bytes) -> Hello:
        """Read the verified body of a link's handshake."""
        hello = HELLO.decode(body)
        if hello.record.id != self.their_id:
            raise ProtocolError("the id in the hello is not that of the key")
        try:
            parse_address(hello.record.address)
        except ValueError as error:
            raise ProtocolError(f"the hello holds a {error}") from None
        return hello

    def _prove(self, role: Role, body: bytes) -> bytes:
        ours, theirs = (self._key, self._nonce), (self._their_key, self._their_nonce)
        transcript = self._transcript(role, ours, theirs, body)
        signature = self._credentials.identity.sign(transcript)
        return encode(Proof(*ours, signature, _mac(self._admission_key, transcript), body))

    def _check(self, role: Role, proof: Proof) -> bytes:
        ours, theirs = (self._key, self._nonce), (self._their_key, self._their_nonce)
        transcript = self._transcript(role, theirs, ours, proof.body)
        # The MAC comes first: it is far cheaper than the signature, and strangers fail it.
        secondary_key = self._credentials.secondary_key
        if not _is_mac_of(proof.mac, self._admission_key, transcript):
            if role == "server" or not (
                secondary_key and _is_mac_of(proof.mac, secondary_key, transcript)
            ):
                raise Refused(_SECRETS_DIFFER)
            self._admission_key = secondary_key  # The client may know no other.
        if not is_signed_by(self._their_key, proof.signature, transcript):
            raise Refused("the signature does not prove the key")
        return proof.body

    def _transcript(
        self, role: Role, prover: tuple[bytes, bytes], verifier: tuple[bytes, bytes], body: bytes
    ) -> bytes:
        network, topology = self._credentials.network, self._credentials.topology
        context = ("overlay handshake", PROTOCOL_VERSION, role, self._purpose, network, topology)
        return encode((*context, *prover, *verifier, sha256(body).digest()))


def _mac(key: bytes | None, transcript: bytes) -> bytes | None:
    return None if key is None else hmac.digest(key, transcript, "sha256")


def _is_mac_of(mac: bytes | None, key: bytes | None, transcript: bytes) -> bool:
    return hmac.compare_digest(mac or b"", _mac(key, transcript) or b"")


class ClientHandshake(_Handshake):
    """Call `prove`, then `verify`. Both raise `Refused`, `Unreachable` or `ProtocolError`."""

    def prove(self, challenge_bytes: bytes, body: bytes) -> bytes:
        version = _VERSION.decode(challenge_bytes).version
        if version != PROTOCOL_VERSION:
            raise Refused(f"it speaks protocol version {version}, and this peer {PROTOCOL_VERSION}")
        challenge, ours = CHALLENGE.decode(challenge_bytes), self._credentials
        if challenge.network != ours.network:
            raise OtherNetwork(f"its network is {challenge.network!r}, not {ours.network!r}")
        if challenge.topology != ours.topology:
            raise Refused(f"its topology is {challenge.topology!r}, not {ours.topology!r}")
        if challenge.has_secret and ours.admission_key is None:
            raise Refused("it requires the network's secret, and this peer has none")
        if not challenge.has_secret and ours.admission_key is not None:
            raise Refused("it has no secret, and this peer has one")
        if self._purpose == "link" and challenge.key == self._key:
            raise Refused("it has this peer's own id")
        self._their_key, self._their_nonce = challenge.key, challenge.nonce
        return self._prove("client", body)

    def verify(self, answer_bytes: bytes) -> bytes:
        """The server's body."""
        answer = ANSWER.decode(answer_bytes)
        if isinstance(answer, Refusal):
            raise error_of(answer.code, answer.message)
        return self._check("server", answer)


class ServerHandshake(_Handshake):
    """Call `challenge`, `verify` once, then `prove`."""

    def challenge(self) -> bytes:
        ours = self._credentials
        has_secret = ours.admission_key is not None
        return encode(
            Challenge(
                PROTOCOL_VERSION, ours.network, ours.topology, has_secret, self._key, self._nonce
            )
        )

    def verify(self, proof_bytes: bytes) -> bytes:
        """The client's body. Raises `Refused` or `ProtocolError`."""
        proof = PROOF.decode(proof_bytes)
        if self._purpose == "link" and proof.key == self._key:
            raise Refused("a peer does not link to itself")
        self._their_key, self._their_nonce = proof.key, proof.nonce
        return self._check("client", proof)

    def prove(self, body: bytes) -> bytes:
        return self._prove("server", body)


def refusal_of(error: OverlayError) -> bytes:
    return encode(Refusal(error.code, str(error)[:512]))


def error_of(code: str, message: str) -> OverlayError:
    """What a dialler raises when the other side says no. Nobody has vouched for the text."""
    text = "".join(char if char.isprintable() else "?" for char in message[:512])
    if code == Refused.code:
        return SecretsDiffer(text) if text == _SECRETS_DIFFER else Refused(text)
    if code in (Unreachable.code, "overloaded", "not_running", "timeout"):
        return Unreachable(text)
    return ProtocolError(text)
