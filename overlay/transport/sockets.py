"""What asyncio's transports lack: a safe abort, TCP options, and how much is still undelivered."""

import asyncio
import socket
import sys
from contextlib import suppress
from typing import Literal

_TCP_OPTIONS = {
    "linux": {"TCP_NOTSENT_LOWAT": 25, "TCP_USER_TIMEOUT": 18},
    "darwin": {"TCP_NOTSENT_LOWAT": 0x201},
}.get(sys.platform, {})
"""The system's numbers. A Python that was built against old headers lacks the names."""


def set_tcp_option(
    connection: asyncio.BaseTransport,
    name: Literal["TCP_NOTSENT_LOWAT", "TCP_USER_TIMEOUT"],
    value: int,
) -> None:
    """Set an option, unless the system lacks it or the connection has ended."""
    number = getattr(socket, name, _TCP_OPTIONS.get(name))
    if number is not None and (handle := connection.get_extra_info("socket")) is not None:
        with suppress(OSError):
            handle.setsockopt(socket.IPPROTO_TCP, number, value)


def abort(connection: asyncio.Transport) -> None:
    """Drop a connection at once, in whatever state it is."""
    # asyncio clears a transport's fields once it has closed, and `abort` then trips over them.
    with suppress(AttributeError):
        connection.abort()


def undelivered_bytes(connection: asyncio.Transport) -> int:
    """What was written and has not left. On Linux, that includes the kernel's send queue."""
    size = 0
    with suppress(AttributeError, OSError, ValueError):  # The connection has just ended.
        size = connection.get_write_buffer_size()
        if sys.platform == "linux":
            import fcntl
            import termios

            descriptor = connection.get_extra_info("socket").fileno()
            queued = fcntl.ioctl(descriptor, termios.TIOCOUTQ, bytes(4))
            size += int.from_bytes(queued, sys.byteorder)
    return size
