"""The one event loop, in the one process, from which a peer may be used."""

import asyncio
import os

from overlay.core.errors import InvalidInput, NotRunning


class LoopAffinity:
    """Remembers the running loop. A call from another would wait for ever, or corrupt state."""

    __slots__ = ("_loop", "_pid")

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._pid = os.getpid()

    @property
    def is_forked(self) -> bool:
        return os.getpid() != self._pid

    @property
    def can_run(self) -> bool:
        return not (self.is_forked or self._loop.is_closed())

    def check(self) -> None:
        """Raises unless the caller is on the loop, or on none while the loop can still run."""
        try:
            running = asyncio.get_running_loop()
        except RuntimeError:
            running = None
        if os.getpid() != self._pid:
            raise NotRunning(
                "the peer belongs to the process from which this one was forked; "
                "start a new Peer here, or use ApiClient"
            )
        if running is self._loop:
            return
        if self._loop.is_closed():
            raise NotRunning(
                "the event loop that started the peer is closed; "
                "start, use and close a Peer within one asyncio.run()"
            )
        if running is not None:
            raise InvalidInput(
                "the peer belongs to another event loop; "
                "pass the call to that loop with asyncio.run_coroutine_threadsafe()"
            )
