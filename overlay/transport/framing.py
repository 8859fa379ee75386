"""WebSocket framing (RFC 6455, section 5), without extensions and without I/O.

aiohttp makes the connection and the upgrade. From then on a link frames its own messages, because
aiohttp hands each one over through a queue and a task, which costs more than forwarding it does.
"""

from random import Random

from overlay.core.errors import ProtocolError

CONTINUATION, TEXT, BINARY, CLOSE, PING, PONG = 0x0, 0x1, 0x2, 0x8, 0x9, 0xA

_FINAL = _MASKED = 0x80
_MAX_CONTROL_BYTES = 125
_mask_bits = Random().getrandbits


def pack(opcode: int, payload: bytes, masked: bool) -> bytes:
    """One whole message. A client masks what it sends; a server does not."""
    size, head = len(payload), (_FINAL | opcode) << 8 | (_MASKED if masked else 0)
    if size < 126:
        header = (head | size).to_bytes(2)
    elif size < 1 << 16:
        header = ((head | 126) << 16 | size).to_bytes(4)
    else:
        header = ((head | 127) << 64 | size).to_bytes(10)
    if not masked:
        return header + payload
    key = _mask_bits(32).to_bytes(4)
    return header + key + _mask(payload, key)


def _mask(payload: bytes, key: bytes) -> bytes:
    size = len(payload)
    pad = (key * (size // 4 + 1))[:size]
    return (int.from_bytes(payload) ^ int.from_bytes(pad)).to_bytes(size)


class Unpacker:
    """Turns a stream into messages. It never holds more than about two of the largest."""

    __slots__ = ("_fragments", "_max_bytes", "_needed", "_pending")

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        self._pending = bytearray()
        self._needed = 0
        self._fragments: bytearray | None = None

    @property
    def is_within_message(self) -> bool:
        """Whether part of a message has been fed, and the rest has not."""
        return bool(self._pending) or self._fragments is not None

    def feed(self, data: bytes) -> list[tuple[int, bytes]]:
        """The opcode and payload of each message that is now complete. Raises `ProtocolError`."""
        if self._pending:
            self._pending += data
            if len(self._pending) < self._needed:
                return []
            data = bytes(self._pending)
            self._pending.clear()
        messages: list[tuple[int, bytes]] = []
        at, available = 0, len(data)
        while at < available:
            start = end = at + 2
            if end <= available:
                second = data[at + 1]
                size = second & 0x7F
                if size >= 126:
                    start += 2 if size == 126 else 8
                    size = int.from_bytes(data[at + 2 : start]) if start <= available else 0
                    if size > self._max_bytes:
                        raise ProtocolError(self._too_large())
                if second & _MASKED and start <= available:
                    start += 4
                end = start + size
            if end > available:
                self._pending += data[at:]
                self._needed = end - at
                break
            payload = data[start:end]
            if second & _MASKED:
                payload = _mask(payload, data[start - 4 : start])
            if data[at] == _FINAL | BINARY and self._fragments is None:
                messages.append((BINARY, payload))
            elif (message := self._unusual(data[at], payload)) is not None:
                messages.append(message)
            at = end
        return messages

    def _unusual(self, first: int, payload: bytes) -> tuple[int, bytes] | None:
        final, opcode = first & _FINAL, first & 0x7F
        if opcode in (CLOSE, PING, PONG) and final and len(payload) <= _MAX_CONTROL_BYTES:
            return opcode, payload
        if opcode == TEXT:
            raise ProtocolError("a text message, where only binary ones are allowed")
        if opcode != (BINARY if self._fragments is None else CONTINUATION):
            raise ProtocolError(f"a bad WebSocket frame, starting with {first:#04x}")
        if self._fragments is None:
            self._fragments = bytearray()
        self._fragments += payload
        if len(self._fragments) > self._max_bytes:
            raise ProtocolError(self._too_large())
        if not final:
            return None
        whole, self._fragments = bytes(self._fragments), None
        return BINARY, whole

    def _too_large(self) -> str:
        return f"a WebSocket message over the limit of {self._max_bytes} bytes"
