"""What private requests and streams send: channels between two peers, and the messages inside."""

from typing import Annotated, final

from msgspec import Meta, Struct

from overlay.core.errors import ProtocolError
from overlay.core.limits import KIB, MIB
from overlay.core.messages import Codec, Count, Name, encode
from overlay.core.records import PeerRecord

SEGMENT_BYTES = 512 * KIB
"""The most plaintext in one segment."""
STREAM_WINDOW_BYTES = MIB
"""What a stream's sender may send before the reader has taken any of it."""

_LENGTH_BYTES = 4

Certificate = Annotated[bytes, Meta(max_length=2 * KIB)]


class ChannelEnd(Struct, frozen=True, array_like=True):
    """Asks for a channel, and answers that request. The TLS handshake proves all of it."""

    channel: Count
    record: PeerRecord
    certificate: Certificate
    max_message_bytes: Count


def terms_of(network: str, opener: ChannelEnd, acceptor: ChannelEnd) -> bytes:
    """What both ends of a channel must have seen alike. The certificates are pinned instead."""
    ends = ((end.channel, end.record, end.max_message_bytes) for end in (opener, acceptor))
    return encode((network, *ends))


class Segment(Struct, frozen=True, array_like=True, gc=False):
    """A numbered piece of a channel's TLS stream. It travels as a request, or as the reply."""

    channel: Count
    is_from_opener: bool
    number: Count
    data: memoryview
    """If it is empty, the number means nothing."""
    received: Count
    """How many segments have arrived from the other side, without a gap."""
    waits: bool
    """An answer is likely soon, so the reply may wait a moment to carry that."""


class _Message(Struct, frozen=True, array_like=True, gc=False):
    id: Count
    """The opener's serial number for a request or a stream."""


@final
class Request(_Message, frozen=True, tag=1):
    handler: str
    payload: bytes
    age_ms: Count
    """How long ago it was first sent, over a channel that has been lost."""


@final
class Response(_Message, frozen=True, tag=2):
    """To a `Request` or an `Open`. With an error code, the payload is the error's text."""

    payload: bytes
    error: Name | None = None


@final
class Open(_Message, frozen=True, tag=3):
    name: str
    age_ms: Count = 0
    """As that of a `Request`."""


class Data(_Message, frozen=True, tag=4):
    data: memoryview


class Credit(_Message, frozen=True, tag=5):
    """The reader has taken so many more bytes."""

    size: Count


class End(_Message, frozen=True, tag=6):
    """No more data will come."""

    closes: bool
    """Nor will any more be read."""
    discards: bool = False
    """Some of what has arrived was not read."""


class Reset(_Message, frozen=True, tag=7):
    reason: Annotated[str, Meta(max_length=512)]


@final
class Renew(_Message, frozen=True, tag=8):
    """Part of the handshake of the next TLS session. Its id is 0."""

    handshake: Annotated[bytes, Meta(max_length=16 * KIB)]
    is_last: bool
    """The sender's later segments belong to that session."""


PrivateMessage = Request | Response | Open | Data | Credit | End | Reset | Renew

CHANNEL_END = Codec(ChannelEnd, "request for a channel")
SEGMENT = Codec(Segment, "segment")
_MESSAGE: Codec[PrivateMessage] = Codec(PrivateMessage, "private message")


def length_of(body: bytes) -> bytes:
    """What goes before an encoded message."""
    return len(body).to_bytes(_LENGTH_BYTES)


class Deframer:
    """Cuts a channel's plaintext into messages."""

    def __init__(self, max_message_bytes: int) -> None:
        self._max_bytes = max_message_bytes
        self._max_copied_bytes = min(max_message_bytes, 4 * KIB)
        """A lone message of up to this size is cheaper to copy than to view."""
        self._partial = bytearray()
        self._wanted = _LENGTH_BYTES

    def feed(self, data: bytes) -> list[PrivateMessage]:
        """Take bytes, and return the messages that they complete. Raises `ProtocolError`."""
        size = len(data) - _LENGTH_BYTES
        if self._partial:
            self._partial += data
            if len(self._partial) < self._wanted:
                return []
            view, self._partial = memoryview(self._partial), bytearray()
        elif size <= self._max_copied_bytes and size == int.from_bytes(data[:_LENGTH_BYTES]):
            return [_MESSAGE.decode(data[_LENGTH_BYTES:])]
        else:
            view = memoryview(data)
        messages = []
        while view:
            size = int.from_bytes(view[:_LENGTH_BYTES]) if len(view) >= _LENGTH_BYTES else 0
            if size > self._max_bytes:
                raise ProtocolError(f"a private message of {size} bytes is over the limit")
            if len(view) < (end := _LENGTH_BYTES + size):
                self._partial, self._wanted = bytearray(view), end
                break
            messages.append(_MESSAGE.decode(view[_LENGTH_BYTES:end]))
            view = view[end:]
        return messages
