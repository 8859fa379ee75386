"""The stored form of a signed value, and what its signatures cover.

Release 0.2.0 knows only the first signature, which names no network. A second one does, and is
*due* if the counter is one that no writer of that release picks. The first signature covers the
counter, so nobody can strip the second unnoticed.
"""

from hashlib import sha256
from typing import Annotated, Literal

from msgspec import Meta, Struct

from overlay.core.entries import RESERVED_PREFIX
from overlay.core.messages import Codec, encode

SIGNED_PREFIX = RESERVED_PREFIX + b"signed/"
ENVELOPE_BYTES = 128
"""What a signed value takes beyond the value itself and its second signature, at most."""

COUNTER_STEP = 1 << 16
_FIRST_BOUND_COUNTER = 1 << 60

_Signature = Annotated[bytes, Meta(min_length=64, max_length=64)]


class SignedValue(Struct, frozen=True, array_like=True, gc=False):
    format: Literal[1]
    public_key: Annotated[bytes, Meta(min_length=32, max_length=32)]
    signature: _Signature
    value: bytes | None
    """None after a delete. A tombstone would be nobody's word."""
    network_signature: _Signature | None = None


SIGNED_VALUE = Codec(SignedValue, "signed value")


def signed_key(writer: str, name: bytes) -> bytes:
    return SIGNED_PREFIX + bytes.fromhex(writer) + sha256(name).digest()[:16]


def writer_of(key: bytes) -> str:
    return key[len(SIGNED_PREFIX) :][:16].hex()


def statement(key: bytes, counter: int, value: bytes | None) -> bytes:
    """Make the text to sign. Its counter keeps an old value from being stored as a new one."""
    digest = None if value is None else sha256(value).digest()
    return encode(("overlay signed value", 1, key, counter, digest))


def network_statement(network: str, first_statement: bytes) -> bytes:
    return encode(("overlay signed value in a network", network, first_statement))


def is_bound(counter: int) -> bool:
    """Whether a value with this counter must have the second signature.

    Release 0.2.0 counts microseconds, or adds a little to the counter that it finds.
    """
    return counter >= _FIRST_BOUND_COUNTER and counter % COUNTER_STEP == 0


def bound_counter(wall_s: float, above: int) -> int:
    """The least counter that `is_bound`, tops `above`, and is no earlier than this millisecond."""
    by_clock = _FIRST_BOUND_COUNTER + max(0, int(wall_s * 1000)) * COUNTER_STEP
    return max(by_clock, (above // COUNTER_STEP + 1) * COUNTER_STEP)
