"""Turns what a process prints into lines of its log."""

import io
import sys
from collections.abc import Callable
from typing import Any


def redirect_printing(emit: Callable[[str], None]) -> None:
    """From now on, pass each line that is written to `sys.stdout` or `sys.stderr` to `emit`."""
    sys.stdout = sys.stderr = io.TextIOWrapper(
        _Lines(emit), encoding="utf-8", errors="backslashreplace", write_through=True
    )


class _Lines(io.RawIOBase):
    name = "<log>"

    def __init__(self, emit: Callable[[str], None]) -> None:
        self._emit = emit
        self._pending = bytearray()

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return 2

    def write(self, data: Any) -> int:
        first, *others = (written := bytes(data)).split(b"\n")
        self._pending += first
        for part in others:
            self.flush()
            self._pending += part
        return len(written)

    def flush(self) -> None:
        line, self._pending = self._pending, bytearray()
        if line:
            self._emit(line.decode(errors="backslashreplace"))
