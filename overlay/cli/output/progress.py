"""One line on stderr that says how far a command has come."""

import sys
import time
from typing import Self

from tqdm import tqdm

from overlay.cli.output.text import escape, note

_REDRAW_EVERY_S = 0.1
_LOG_EVERY_S = 5.0

tqdm.monitor_interval = 0  # its thread would be running when a command forks


class Progress:
    """A context manager to call with a line of progress, as often as is convenient.

    A terminal shows one line that is redrawn and finally erased. Anything else gets a line now and
    then, unless `terminal_only`.
    """

    def __init__(self, *, terminal_only: bool = False) -> None:
        self._status = tqdm(
            bar_format="{desc}",
            delay=_REDRAW_EVERY_S,
            mininterval=_REDRAW_EVERY_S,
            miniters=0,
            dynamic_ncols=True,
            leave=False,
            disable=None,
        )
        self._logs = not (terminal_only or sys.stderr.isatty())
        self._log_at = time.monotonic() + _LOG_EVERY_S

    def __call__(self, line: str) -> None:
        self._status.set_description_str(escape(line), refresh=False)
        self._status.update(0)
        if self._logs and (now := time.monotonic()) >= self._log_at:
            self._log_at = now + _LOG_EVERY_S
            note(line)

    def clear(self) -> None:
        """Erase the line, so that something else can be printed."""
        self._status.clear()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._status.close()
