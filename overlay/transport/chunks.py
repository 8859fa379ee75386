"""Sends a large frame in chunks, between which small frames can pass, and puts it together again.

That helps only if little waits below, where nothing can pass. So chunks are handed over as the
socket takes them, and the kernel is asked to take few.
"""

import asyncio
from collections import deque
from functools import cache

from overlay.core.limits import MIB
from overlay.core.messages import ARRAY_HEADERS, CHUNK_BYTES, Chunk, encode
from overlay.transport.sockets import set_tcp_option
from overlay.transport.websocket_close_codes import CloseCode, WebSocketError

_FAST_CHUNK_BYTES = 4 * CHUNK_BYTES
"""For a socket that has taken twice as much at once, and so sends this within a round trip."""
_HEAD = b"\x91\x93\x10\xc6"
"""The msgpack of `[Chunk(...)]` up to the length of its data, which an encoder would copy."""


class ChunkQueue:
    __slots__ = ("_burst_bytes", "_chunk_bytes", "_frames", "size")

    def __init__(self, connection: asyncio.Transport) -> None:
        self._frames: deque[memoryview] = deque()
        self.size = self._burst_bytes = 0
        self._chunk_bytes = CHUNK_BYTES
        _keep_freed_memory()
        connection.set_write_buffer_limits(CHUNK_BYTES // 4)
        set_tcp_option(connection, "TCP_NOTSENT_LOWAT", CHUNK_BYTES)

    def add(self, frame: bytes) -> None:
        self._frames.append(memoryview(frame))
        self.size += len(frame)

    def note_pause(self) -> None:
        """Go back to small chunks, since the socket has not taken all that it was given."""
        self._burst_bytes, self._chunk_bytes = 0, CHUNK_BYTES

    def next_message(self) -> tuple[bytes, memoryview, bytes]:
        """The parts of a message that holds the next chunk."""
        left = self._frames.popleft()
        data, is_last = left[: self._chunk_bytes], len(left) <= self._chunk_bytes
        if not is_last:
            self._frames.appendleft(left[len(data) :])
        self.size -= len(data)
        self._burst_bytes = self._burst_bytes + len(data) if self.size else 0
        if self._burst_bytes >= 2 * _FAST_CHUNK_BYTES:
            self._chunk_bytes = _FAST_CHUNK_BYTES
        return _HEAD + len(data).to_bytes(4), data, encode(is_last)


class Reassembly:
    __slots__ = ("_left_bytes", "_parts")

    def __init__(self, max_bytes: int) -> None:
        self._left_bytes = max_bytes
        self._parts: list[bytes | memoryview] = [ARRAY_HEADERS[1]]
        _keep_freed_memory()

    def add(self, chunk: Chunk) -> bytes | None:
        """Take a chunk, and after the last return the frame. Raises `WebSocketError`."""
        # A view keeps all that was read with it, so only one that is a fair part of that is kept.
        is_fair = len(memoryview(chunk.data.obj)) <= 4 * len(chunk.data)
        data = chunk.data if is_fair else bytes(chunk.data)
        # A tiny chunk costs more memory than its size, so it counts as a larger one.
        self._left_bytes -= len(data) if chunk.is_last else max(len(data), 1024)
        if self._left_bytes < 0:
            raise WebSocketError("chunks of a frame over the size limit", CloseCode.MESSAGE_TOO_BIG)
        self._parts.append(data)
        return b"".join(self._parts) if chunk.is_last else None


@cache
def _keep_freed_memory() -> None:
    """Stop glibc from giving a large frame's buffers back, only to fault them in for the next.

    That would triple the cost of a transfer. It keeps twice the largest block that it has seen
    freed (see M_MMAP_THRESHOLD in mallopt(3)), and this one is never touched.
    """
    bytes(8 * MIB)
