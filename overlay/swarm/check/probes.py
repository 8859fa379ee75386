"""Send many lookups through the peers' HTTP API and note what became of each."""

import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from overlay.core.errors import OverlayError, Timeout
from overlay.swarm.logs import Report
from overlay.swarm.state import SwarmError
from overlay.swarm.survey import Access, LivePeer

_HOPELESS_AFTER = 16
"""Timeouts in a row. To sit out thousands of them would take hours and tell no more."""


@dataclass(frozen=True, slots=True)
class Probe:
    origin: LivePeer
    destination: LivePeer
    """Where it ought to end."""
    key: str | None = None
    """None routes to the destination's full address."""


@dataclass(frozen=True, slots=True)
class Result:
    probe: Probe
    path: list[str] | None
    error: OverlayError | None
    seconds: float

    @property
    def delivered(self) -> bool:
        return self.path is not None and self.path[-1] == self.probe.destination.id


def send_probes(
    probes: Sequence[Probe], access: Access, at_once: int, show: Report, what: str
) -> list[Result]:
    def send(probe: Probe) -> Result:
        began = time.perf_counter()
        try:
            with access.client(probe.origin.api) as client:
                to = probe.destination
                if probe.key is None:
                    route = client.find_peer(to.id, (to.r, to.theta))
                else:
                    route = client.lookup(probe.key)
        except OverlayError as error:
            return Result(probe, None, error, time.perf_counter() - began)
        return Result(probe, route.path, None, time.perf_counter() - began)

    results: list[Result] = []
    timeouts = 0
    pool = ThreadPoolExecutor(at_once)
    try:
        for result in pool.map(send, probes):
            results.append(result)
            timeouts = timeouts + 1 if isinstance(result.error, Timeout) else 0
            if timeouts == _HOPELESS_AFTER:
                raise SwarmError(f"gave up after {timeouts} {what} in a row timed out")
            show(f"{len(results)} of {len(probes)} {what}")
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return results
