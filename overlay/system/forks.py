"""Keeps a peer's sockets and lock out of the processes that its host program forks.

A child gets a copy of every descriptor. While one copy is open, a port stays taken, a directory
stays locked and a connection does not end, even after the parent has crashed. So the child gives
its copies up at once.
"""

import os
import socket
from contextlib import suppress
from io import FileIO
from typing import TypeVar
from weakref import WeakSet

T = TypeVar("T", socket.socket, FileIO)

_withheld: WeakSet[socket.socket | FileIO] = WeakSet()


def close_on_fork(resource: T) -> T:
    """Mark a socket or file that no forked child may hold, and return it."""
    _withheld.add(resource)
    return resource


def _release_in_child() -> None:
    # Each number is pointed at the null device and not closed: the child's copies of our objects
    # still know the number, and would later close whatever else had been opened under it.
    if _withheld:
        with suppress(OSError), open(os.devnull, "rb") as null:
            for resource in _withheld:
                with suppress(OSError, ValueError):  # It is closed already.
                    os.dup2(null.fileno(), resource.fileno(), inheritable=False)
        _withheld.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_release_in_child)
