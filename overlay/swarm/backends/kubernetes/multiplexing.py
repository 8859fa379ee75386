"""Carries many streams over one connection.

A port-forward takes several round trips to open, and costs the API server a connection. So a pod
gets only one, and a stream on that opens without a round trip.
"""

import asyncio
import struct
from collections.abc import Awaitable, Callable
from contextlib import closing, suppress
from itertools import count

from overlay.system.streams import send_to, until_one_ends

_HEADER = struct.Struct(">IBI")
"""The stream, the kind, and a number: the port, the bytes that follow, or the bytes read."""
_OPEN, _DATA, _CREDIT, _CLOSE = range(4)
_WINDOW_BYTES = 1 << 18
"""A stream has at most so many bytes unread, so a slow reader holds up no other stream."""


class Stream:
    """One task may read while one writes. After its end, both raise `EOFError`."""

    def __init__(self, send: Callable[[int, int, bytes], None]) -> None:
        self._send = send
        self._unread = bytearray()
        self._credit, self._owed = _WINDOW_BYTES, 0
        self._has_ended = False
        self._readable, self._writable = asyncio.Event(), asyncio.Event()

    async def read(self, most: int = _WINDOW_BYTES) -> bytes:
        while not self._unread:
            await self._wait(self._readable)
        data = bytes(self._unread[:most])
        del self._unread[:most]
        self._owed += len(data)
        if self._owed >= _WINDOW_BYTES // 2 and not self._has_ended:
            self._send(_CREDIT, self._owed, b"")
            self._owed = 0
        return data

    async def read_exactly(self, size: int) -> bytes:
        data = bytearray()
        while len(data) < size:
            data += await self.read(size - len(data))
        return bytes(data)

    async def write(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            while not self._credit or self._has_ended:
                await self._wait(self._writable)
            part, rest = rest[: self._credit], rest[self._credit :]
            self._credit -= len(part)
            self._send(_DATA, len(part), bytes(part))

    def close(self) -> None:
        """End it both ways. What has been written still arrives."""
        if not self._has_ended:
            self._send(_CLOSE, 0, b"")
            self.take(_CLOSE, 0, b"")

    def take(self, kind: int, number: int, data: bytes) -> None:
        """Handle a frame from the other end."""
        self._unread += data
        self._credit += number if kind == _CREDIT else 0
        self._has_ended |= kind == _CLOSE
        self._readable.set()
        self._writable.set()

    async def _wait(self, event: asyncio.Event) -> None:
        if self._has_ended:
            raise EOFError
        event.clear()
        await event.wait()


class Multiplexer:
    """One end opens the streams, and the other is given them through `accept`, with their ports."""

    def __init__(self, accept: Callable[[Stream, int], None] | None = None) -> None:
        self._accept = accept
        self._streams: dict[int, Stream] = {}
        self._numbers = count()
        self._incoming, self._outgoing = bytearray(), bytearray()
        self._has_output = asyncio.Event()

    def open(self, port: int) -> Stream:
        self._send(number := next(self._numbers), _OPEN, port, b"")
        return self._add(number)

    async def run(
        self, receive: Callable[[], Awaitable[bytes]], send: Callable[[bytes], Awaitable[object]]
    ) -> None:
        """Serve the connection until `receive` gives nothing or it fails. Every stream ends too."""

        async def keep_sending() -> None:
            while await self._has_output.wait():
                self._has_output.clear()
                data, self._outgoing = bytes(self._outgoing), bytearray()
                await send(data)

        async def keep_receiving() -> None:
            while data := await receive():
                self._feed(data)

        try:
            await until_one_ends(keep_sending(), keep_receiving())
        finally:
            for stream in list(self._streams.values()):
                stream.close()

    def _add(self, number: int) -> Stream:
        self._streams[number] = stream = Stream(lambda *frame: self._send(number, *frame))
        return stream

    def _send(self, stream: int, kind: int, number: int, data: bytes) -> None:
        self._outgoing += _HEADER.pack(stream, kind, number) + data
        self._has_output.set()
        if kind == _CLOSE:
            del self._streams[stream]

    def _feed(self, data: bytes) -> None:
        incoming = self._incoming
        incoming += data
        while len(incoming) >= _HEADER.size:
            stream, kind, number = _HEADER.unpack_from(incoming)
            if len(incoming) < (end := _HEADER.size + (number if kind == _DATA else 0)):
                return
            if kind == _OPEN and self._accept is not None:
                self._accept(self._add(stream), number)
            elif stream in self._streams:
                self._streams[stream].take(kind, number, bytes(incoming[_HEADER.size : end]))
                if kind == _CLOSE:
                    del self._streams[stream]
            del incoming[:end]


async def splice(
    stream: Stream, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    """Copy both ways between a stream and a socket until either ends, and close both."""

    async def copy_in() -> None:
        while data := await reader.read(_WINDOW_BYTES):
            await stream.write(data)

    async def copy_out() -> None:
        while True:
            await send_to(writer, await stream.read())

    async def copy_in_until_closed() -> None:
        with suppress(EOFError):  # the stream has ended, and what it brought is still to be copied
            return await copy_in()
        await asyncio.Event().wait()

    with closing(stream), closing(writer):
        await until_one_ends(copy_in_until_closed(), copy_out())
