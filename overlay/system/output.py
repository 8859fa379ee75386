"""Keeps a stalled reader of stdout or stderr from stopping the process.

A write to a full pipe or a paused terminal blocks, and with it the event loop and its signal
handlers. The descriptor cannot be made non-blocking, because other processes share that flag. So
a thread does the writing.
"""

import atexit
import io
import logging
import os
import select
import stat
import sys
import threading
from collections import deque
from contextlib import suppress
from typing import Any, Literal

MAX_WAITING_BYTES = 4 << 20

_WRITE_WAIT_S = 0.02
"""While the reader keeps up, a write is waited for, so its order and its errors are as usual."""
_EXIT_WAIT_S = 2.0
_ATOMIC_BYTES = getattr(select, "PIPE_BUF", 512)
"""No other process's output gets into the middle of a write of this size to a pipe."""

log = logging.getLogger(__name__)


def never_block(name: Literal["stdout", "stderr"]) -> None:
    """Replace that stream of `sys`, unless it is a plain file, which no reader can hold up."""
    stream = getattr(sys, name)
    with suppress(AttributeError, OSError, ValueError):  # It is closed, or has no descriptor.
        is_file = stat.S_ISREG(os.fstat(stream.fileno()).st_mode)
        if not (is_file or isinstance(stream.buffer, _BackgroundWriter)):
            writer = _BackgroundWriter(name, stream.fileno())
            text = io.TextIOWrapper(writer, stream.encoding, stream.errors, line_buffering=True)
            setattr(sys, name, text)
            stream.flush()
            atexit.register(writer.finish, text)


class _BackgroundWriter(io.RawIOBase):
    def __init__(self, name: str, descriptor: int) -> None:
        self.name = f"<{name}>"
        self._descriptor = descriptor
        self._pid = os.getpid()
        self._waiting: deque[bytes] = deque()
        self._waiting_bytes = self._dropped_lines = 0
        self._error: OSError | None = None
        self._changed = threading.Condition()
        threading.Thread(target=self._keep_writing, name=f"overlay-{name}", daemon=True).start()

    def fileno(self) -> int:
        return self._descriptor

    def isatty(self) -> bool:
        return os.isatty(self._descriptor)

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        """Queue the data, or drop it if too much waits. Raises what an earlier write has met."""
        data = bytes(data)
        if os.getpid() != self._pid:  # A forked child has no such thread.
            self._write_through(data)
            return len(data)
        if sys.is_finalizing():  # The thread has been stopped, perhaps with the lock.
            return len(data)
        with self._changed:
            if self._waiting_bytes >= MAX_WAITING_BYTES:
                self._dropped_lines += data.count(b"\n")
            elif data:
                self._waiting.append(data)
                self._waiting_bytes += len(data)
                if self._waiting_bytes == len(data):
                    self._changed.notify_all()
                    self._changed.wait_for(lambda: not self._waiting_bytes, _WRITE_WAIT_S)
            error, self._error = self._error, None
        if error is not None:
            raise error
        return len(data)

    def finish(self, text: io.TextIOWrapper) -> None:
        """Give the reader a moment to take what is left, at exit."""
        with suppress(OSError, ValueError):
            text.flush()
        if os.getpid() == self._pid:
            with self._changed:
                self._changed.wait_for(lambda: not self._waiting_bytes, _EXIT_WAIT_S)

    def _keep_writing(self) -> None:
        while True:
            data = self._next_data()
            try:
                self._write_through(data)
            except OSError as error:
                self._error = error
            if not self._waiting and self._dropped_lines:
                count, self._dropped_lines = self._dropped_lines, 0
                log.warning("dropped %d lines of %s, whose reader had stalled", count, self.name)
            with self._changed:
                self._waiting_bytes -= len(data)
                self._changed.notify_all()

    def _next_data(self) -> bytes:
        with self._changed:
            self._changed.wait_for(lambda: self._waiting)
            data = self._waiting.popleft()
            while self._waiting and len(data) + len(self._waiting[0]) <= _ATOMIC_BYTES:
                data += self._waiting.popleft()
        return data

    def _write_through(self, data: bytes) -> None:
        left = memoryview(data)
        while left:
            left = left[os.write(self._descriptor, left) :]
