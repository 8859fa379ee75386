"""What asyncio's transports lack: a safe abort, and how much is still to be delivered."""

import asyncio
import sys
from contextlib import suppress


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
