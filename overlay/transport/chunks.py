"""Sends a large frame in chunks, between which small frames can pass, and puts it together again.

That helps only if little waits below, where nothing can pass. So chunks are handed over as the
socket takes them, and the kernel is asked to take few.
"""

import asyncio
import socket
from collections import deque
from contextlib import suppress
from functools import cache

from overlay.core.limits import MIB
from overlay.core.messages import CHUNK_BYTES, Chunk, encode
from overlay.transport.websocket_close_codes import CloseCode, WebSocketError

_ARRAY_OF_ONE = b"\x91"


class ChunkQueue:
    __slots__ = ("_frames", "size")

    def __init__(self, connection: asyncio.Transport) -> None:
        self._frames: deque[memoryview] = deque()
        self.size = 0
        _keep_freed_memory()
        connection.set_write_buffer_limits(CHUNK_BYTES // 4)
        with suppress(AttributeError, OSError):  # Not every system has the option.
            option = socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT
            connection.get_extra_info("socket").setsockopt(*option, CHUNK_BYTES)

    def add(self, frame: bytes) -> None:
        self._frames.append(memoryview(frame))
        self.size += len(frame)

    def next_message(self) -> bytes:
        left = self._frames.popleft()
        data, is_last = left[:CHUNK_BYTES], len(left) <= CHUNK_BYTES
        if not is_last:
            self._frames.appendleft(left[CHUNK_BYTES:])
        self.size -= len(data)
        return encode([Chunk(data, is_last)])


class Reassembly:
    __slots__ = ("_left_bytes", "_parts")

    def __init__(self, max_bytes: int) -> None:
        self._left_bytes = max_bytes
        self._parts: list[bytes | memoryview] = [_ARRAY_OF_ONE]
        _keep_freed_memory()

    def add(self, chunk: Chunk) -> bytes | None:
        """After the last chunk, a message that holds the frame. Raises `WebSocketError`."""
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
