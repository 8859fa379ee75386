"""WebSocket framing (RFC 6455, section 5), without extensions and without I/O.

It is written by hand because a relay does little else. With the `websockets` package in its place,
a get takes a fifth more CPU from end to end (`benchmarks/libraries.py`). aiohttp hands each message
over through a queue and a task. The tests hold it to both.
"""

import os
from collections.abc import Sequence

from overlay.transport.websocket_close_codes import CloseCode, WebSocketError, check_close

CONTINUATION, TEXT, BINARY, CLOSE, PING, PONG = 0x0, 0x1, 0x2, 0x8, 0x9, 0xA

Payload = bytes | memoryview
"""A large one is not copied out of what was read."""

_FINAL = _MASKED = 0x80
_MAX_CONTROL_BYTES = 125
_VIEW_FROM_BYTES = 4096
_NUMPY_FROM_BYTES = 48 * 1024
"""Only a peer that gets or sends such large frames pays for importing numpy."""


def pack(opcode: int, payload: bytes, masked: bool) -> bytes:
    """One whole message. A client masks what it sends; a server does not."""
    header = _header(opcode, len(payload), masked)
    if not masked:
        return header + payload
    key = os.urandom(4)
    return header + key + apply_mask(payload, key)


def pack_parts(parts: Sequence[Payload], masked: bool) -> Sequence[Payload]:
    """As `pack` for a large binary message, but it copies only what masking must."""
    header = _header(BINARY, sum(map(len, parts)), masked)
    if not masked:
        return header, *parts
    key = os.urandom(4)
    return header + key, apply_mask(b"".join(parts), key)


def _header(opcode: int, size: int, masked: bool) -> bytes:
    head = (_FINAL | opcode) << 8 | (_MASKED if masked else 0)
    if size < 126:
        return (head | size).to_bytes(2)
    if size < 1 << 16:
        return ((head | 126) << 16 | size).to_bytes(4)
    return ((head | 127) << 64 | size).to_bytes(10)


def apply_mask(data: Payload, key: bytes) -> Payload:
    """XOR the data with the key, over and over. That also takes a mask off again."""
    size = len(data)
    if size < _NUMPY_FROM_BYTES:
        keys = (key * (size // 4 + 1))[:size]
        return (int.from_bytes(data) ^ int.from_bytes(keys)).to_bytes(size)
    import numpy

    masked, words = numpy.empty(size, numpy.uint8), size // 4
    word = numpy.frombuffer(key, numpy.uint32)
    numpy.bitwise_xor(
        numpy.frombuffer(data, word.dtype, words), word, masked[: 4 * words].view(word.dtype)
    )
    masked.data[4 * words :] = apply_mask(data[4 * words :], key)
    return masked.data


class Unpacker:
    """Turns a stream into messages. It never holds more than about two of the largest.

    `masked` is whether every frame must be masked, as a client's, or none may be, as a server's.
    None takes both.
    """

    __slots__ = ("_fragments", "_max_bytes", "_needed", "_pending", "_wrong_mask_bit")

    def __init__(self, max_bytes: int, *, masked: bool | None = None) -> None:
        self._wrong_mask_bit = None if masked is None else 0 if masked else _MASKED
        self._max_bytes = max_bytes
        self._pending: bytearray | None = None
        self._needed = 0
        self._fragments: bytearray | None = None

    @property
    def is_within_message(self) -> bool:
        """Whether part of a message has been fed, and the rest has not."""
        return self._pending is not None or self._fragments is not None

    def feed(self, data: bytes) -> list[tuple[int, Payload]]:
        """The opcode and payload of each message that is now complete. Raises `WebSocketError`."""
        messages: list[tuple[int, Payload]] = []
        at = 0
        while self._pending is not None:
            until = at + self._needed - len(self._pending)
            self._pending += memoryview(data)[at:until]
            if until > len(data):
                return messages
            at, completed, self._pending = until, self._pending, None
            is_large = len(completed) >= _VIEW_FROM_BYTES
            self._parse(memoryview(completed) if is_large else bytes(completed), 0, messages)
        self._parse(data, at, messages)
        return messages

    def _parse(self, data: Payload, at: int, messages: list[tuple[int, Payload]]) -> None:
        available = len(data)
        while at < available:
            start = end = at + 2
            if end <= available:
                second = data[at + 1]
                if second & _MASKED == self._wrong_mask_bit:
                    raise WebSocketError("a client must mask its frames, and a server must not")
                size = second & 0x7F
                if size >= 126:
                    start += 2 if size == 126 else 8
                    size = int.from_bytes(data[at + 2 : start]) if start <= available else 0
                    if size > self._max_bytes:
                        raise self._too_large()
                if second & _MASKED and start <= available:
                    start += 4
                end = start + size
            if end > available:
                self._pending = bytearray(memoryview(data)[at:])
                self._needed = end - at
                break
            payload = data[start:end] if size < _VIEW_FROM_BYTES else memoryview(data)[start:end]
            if second & _MASKED:
                payload = apply_mask(payload, bytes(data[start - 4 : start]))
            if data[at] == _FINAL | BINARY and self._fragments is None:
                messages.append((BINARY, payload))
            elif (message := self._unusual(data[at], bytes(payload))) is not None:
                messages.append(message)
            at = end

    def _unusual(self, first: int, payload: bytes) -> tuple[int, bytes] | None:
        final, opcode = first & _FINAL, first & 0x7F
        if opcode in (CLOSE, PING, PONG) and final and len(payload) <= _MAX_CONTROL_BYTES:
            if opcode == CLOSE:
                check_close(payload)
            return opcode, payload
        if opcode == TEXT:
            raise WebSocketError(
                "a text message, where only binary ones are allowed", CloseCode.UNSUPPORTED_DATA
            )
        if opcode != (BINARY if self._fragments is None else CONTINUATION):
            raise WebSocketError(f"a bad WebSocket frame, starting with {first:#04x}")
        if self._fragments is None:
            self._fragments = bytearray()
        self._fragments += payload
        if len(self._fragments) > self._max_bytes:
            raise self._too_large()
        if not final:
            return None
        whole, self._fragments = bytes(self._fragments), None
        return BINARY, whole

    def _too_large(self) -> WebSocketError:
        return WebSocketError(
            f"a WebSocket message over the limit of {self._max_bytes} bytes",
            CloseCode.MESSAGE_TOO_BIG,
        )
