"""The `run` that an app's `main` gets if it takes a second argument."""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable
from math import isfinite
from typing import Any

from overlay.core.errors import InvalidInput, Unsupported
from overlay.core.units import plain_float

MAX_NAMES = 256
"""Of one peer's metrics."""
_MAX_NAME_CHARS = 64

log = logging.getLogger("overlay.app")


def log_metric(name: str, value: float) -> None:
    """Keep a record in the peer's log, which outlives the peer."""
    log.info("recorded %s = %r", name, value, extra={"metric": (name, value)})


class RunContext:
    """An app's part in an experiment. Outside one, time 0 has come and there are no barriers."""

    def __init__(
        self,
        index: int = 0,
        group: str | None = None,
        params: dict[str, Any] | None = None,
        keep: Callable[[str, float], object] = log_metric,
        waits: Callable[[], object] | None = None,
    ) -> None:
        """`waits` is called whenever the app begins to wait for the harness."""
        self.index = index
        """It counts from 0, in the order of starting."""
        self.group, self.params = group, params or {}
        self.arrivals = Counter[str]()
        self._keep, self._waits = keep, waits
        self._released: dict[str, int] | None = None if waits else {}
        self._cued = asyncio.Event()
        self._metrics: set[str] = set()

    async def started(self) -> None:
        """Wait for time 0 of the scenario."""
        await self._until(lambda released: True)

    async def barrier(self, name: str) -> None:
        """Wait until every running peer with this app has come here as often as this one."""
        if self._waits is None:
            raise Unsupported("a barrier needs the harness of `overlay run`")
        self.arrivals[_checked_name(name)] += 1
        count = self.arrivals[name]
        await self._until(lambda released: released.get(name, 0) >= count)

    def record(self, name: str, value: float) -> None:
        """Add a number to a metric of the run. It is kept even if this peer is killed later."""
        number = float(value) if isinstance(value, bool) else plain_float(value, "a metric's value")
        if not isfinite(number):
            raise InvalidInput(f"the metric {name!r} cannot take {number}")
        if _checked_name(name) not in self._metrics and len(self._metrics) >= MAX_NAMES:
            raise InvalidInput(f"a peer can record {MAX_NAMES} metrics, and {name!r} is one more")
        self._metrics.add(name)
        self._keep(name, number)

    def note_cue(self, released: dict[str, int]) -> None:
        if released != self._released:
            self._released = released
            self._cued.set()
            self._cued = asyncio.Event()

    async def _until(self, holds: Callable[[dict[str, int]], bool]) -> None:
        def may_pass() -> bool:
            return self._released is not None and holds(self._released)

        if self._waits is not None and not may_pass():
            self._waits()
        while not may_pass():
            await self._cued.wait()


def _checked_name(name: object) -> str:
    if not (isinstance(name, str) and name.isprintable() and 0 < len(name) <= _MAX_NAME_CHARS):
        raise InvalidInput(
            f"a metric or a barrier is named by 1 to {_MAX_NAME_CHARS} printable characters, "
            f"not {name!r:.80}"
        )
    return name
