"""Joins two streams, as a tunnel does at each of its ends."""

import asyncio
import errno
import os
import select
import socket
import struct
from contextlib import suppress
from typing import NamedTuple, cast

from overlay.system.tasks import start_task
from overlay.transport.sockets import undelivered_bytes

Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]

_READ_BYTES = 256 * 1024
_NO_LINGER = struct.pack("ii", 1, 0)
_LAST_DATA_S = 5.0
"""After one side has failed, the other has this long to take what that side had sent."""
_DELIVERY_POLL_S = 0.01
_POLL_S = 1.0
_PROBE_EVERY_S = 10


class _Failure(NamedTuple):
    side: Streams
    error: OSError


_Copies = dict[Streams, asyncio.Task[_Failure | None]]
"""By the side that each reads from."""


async def splice(one: Streams, other: Streams) -> OSError | None:
    """Copy both ways until both have ended, or a side has gone. Returns the error, if any.

    A failure on one side resets the other, so that nobody takes a cut for the end of the data.
    What the failed side had sent is delivered first.
    """
    opposite = {one: other, other: one}
    copies = {source: start_task(_copy(source, sink)) for source, sink in opposite.items()}
    is_whole = False
    try:
        if (failure := await _until_ended(copies)) is None:
            is_whole = True
            return None
        with suppress(OSError):  # which a `TimeoutError` is too
            async with asyncio.timeout(_LAST_DATA_S):
                await copies[failure.side]
                await _until_delivered(opposite[failure.side][1])
        return failure.error
    finally:
        for _, writer in (one, other):
            writer.close() if is_whole else reset(writer)
        for copy in copies.values():
            copy.cancel()
        await asyncio.gather(*copies.values(), return_exceptions=True)


def reset(writer: asyncio.StreamWriter) -> None:
    """Abort a connection so that its other end gets an error, and not the end of the data."""
    _set_option(writer, socket.SOL_SOCKET, socket.SO_LINGER, _NO_LINGER)
    writer.transport.abort()


async def _copy(source: Streams, sink: Streams) -> _Failure | None:
    reader, writer = source[0], sink[1]
    while True:
        try:
            data = await reader.read(_READ_BYTES)
            # libuv reports a reset that follows data as the end of the data.
            if not data and _take_error(source[1]) == errno.ECONNRESET:
                raise _reset_error()
        except OSError as error:
            return _Failure(source, error)
        try:
            if writer.is_closing():
                await writer.drain()  # which raises the cause, as a rule
                raise ConnectionResetError("the other side has closed the connection")
            if not data:
                writer.write_eof()
                return None
            writer.write(data)
            await writer.drain()
        except OSError as error:
            return _Failure(sink, error) if data else None


async def _until_ended(copies: _Copies) -> _Failure | None:
    """Wait until both directions have ended, a side has failed, or a half-closed side has gone.

    A socket that is not being read, at its end or behind a slow reader, has to be polled for that.
    """
    running = set(copies.values())
    while running:
        done, running = await asyncio.wait(
            running, timeout=_POLL_S, return_when=asyncio.FIRST_COMPLETED
        )
        for source, copy in copies.items():
            if copy in done and (failure := copy.result()):
                return failure
            if copy in done:
                _probe(source[1])
        for source, copy in copies.items():
            is_broken = _is_broken(source[1])
            if copy not in running and (is_broken or source[1].get_extra_info("peer_closed")):
                return None
            if is_broken:
                return _Failure(source, _reset_error())
    return None


async def _until_delivered(writer: asyncio.StreamWriter) -> None:
    """Wait until a reset would drop nothing that has been written."""
    transport = cast(asyncio.Transport, writer.transport)
    transport.set_write_buffer_limits(0)
    await writer.drain()
    while _socket_of(writer) and undelivered_bytes(transport):
        await asyncio.sleep(_DELIVERY_POLL_S)


def _probe(writer: asyncio.StreamWriter) -> None:
    """Have TCP send keep-alives. Nothing else tells a half-closed connection from a closed one."""
    _set_option(writer, socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name in ("TCP_KEEPIDLE", "TCP_KEEPALIVE", "TCP_KEEPINTVL"):  # The second is macOS's first.
        if hasattr(socket, name):
            _set_option(writer, socket.IPPROTO_TCP, getattr(socket, name), _PROBE_EVERY_S)


def _is_broken(writer: asyncio.StreamWriter) -> bool:
    """Whether a socket has met an error. That is left for the next read to report."""
    if (connection := _socket_of(writer)) is None or not hasattr(select, "poll"):
        return False
    poll = select.poll()
    poll.register(connection.fileno(), select.POLLERR)
    return any(events & select.POLLERR for _, events in poll.poll(0))


def _reset_error() -> OSError:
    return ConnectionResetError(errno.ECONNRESET, os.strerror(errno.ECONNRESET))


def _take_error(writer: asyncio.StreamWriter) -> int:
    """The error that a socket has met since it was last used, or 0."""
    if (connection := _socket_of(writer)) is None:
        return 0
    return connection.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)


def _set_option(writer: asyncio.StreamWriter, level: int, name: int, value: int | bytes) -> None:
    if (connection := _socket_of(writer)) is not None:
        with suppress(OSError):
            connection.setsockopt(level, name, value)


def _socket_of(writer: asyncio.StreamWriter) -> socket.socket | None:
    return None if writer.is_closing() else writer.get_extra_info("socket")
