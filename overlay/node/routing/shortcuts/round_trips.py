"""Measures the round trip to each neighbour, once there is reason to think that some are far.

Heartbeats will not do: any frame answers one, and they track the worst case. A measurement is the
least of a few calls, less what the load on the two machines may have added.
"""

from collections.abc import Callable
from contextlib import suppress
from heapq import nlargest
from math import inf
from statistics import fmean

from overlay.core.errors import OverlayError, Unsupported
from overlay.core.messages import SECONDS, Forward, encode
from overlay.node.routing.forwarding.router import MessageRouter
from overlay.node.routing.neighbors.dials import Dials
from overlay.node.routing.neighbors.failure_detector import FailureDetector
from overlay.node.routing.neighbors.link_manager import CloseReason, LinkManager
from overlay.node.routing.neighbors.table import Neighbor, Table
from overlay.node.runtime import Runtime

FAR_S = 0.05
"""A round trip this long makes a peer measure all its links, and a spread this wide act on them."""

_SAMPLES = 3
_SAMPLE_GAP_S = 0.4
_AGREEMENT = 0.05
_CALL_TIMEOUT_S = 5.0
_REFRESH_S = 60.0
_RECHECK_S = 10.0
_CALM_S = 3.0
"""On a local network a slow heartbeat comes of a burst of work, which measuring would add to."""


class RoundTrips:
    def __init__(
        self,
        runtime: Runtime,
        dials: Dials,
        table: Table,
        links: LinkManager,
        detector: FailureDetector,
        router: MessageRouter,
    ) -> None:
        self._runtime = runtime
        self._table = table
        self._detector = detector
        self._router = router
        self.changed: list[Callable[[], None]] = []
        self.latency_s: dict[Neighbor, float] = {}
        """The round trip without load, where it has been measured."""
        self.typical_s = 0.0
        """Their mean, or 0 while all neighbours are about equally far."""
        self._slow_dials_s: dict[Neighbor, float] = {}
        self._measured_at: dict[Neighbor, float] = {}
        self._measuring: set[Neighbor] = set()
        self.is_wide = False
        """Whether some neighbour is far."""
        self._review = runtime.alarm(self._summarize)
        self._slow: Neighbor | None = None
        self._calm = runtime.alarm(self._measure_slow)
        dials.linked.append(self._dialed)
        links.linked.append(self._linked)
        links.unlinked.append(self._unlinked)
        detector.vitals_heard.append(self._heartbeat_heard)
        router.serve("round-trip", self._asked)

    @property
    def settled(self) -> bool:
        """Whether every link of the rule has been measured once, if they need to be."""
        table = self._table
        unmeasured = (n for n in table.neighbors if n not in self._measured_at)
        return not (self.is_wide and any(map(table.is_by_rule, unmeasured)))

    def start(self) -> None:
        for neighbor in nlargest(2, self._slow_dials_s, self._slow_dials_s.__getitem__):
            self._measure_if_older(neighbor, _REFRESH_S)

    def _dialed(self, neighbor: Neighbor, took_s: float) -> None:
        if took_s >= 3 * FAR_S:  # A dial takes three round trips or more.
            self._slow_dials_s[neighbor] = took_s

    def _linked(self, _: Neighbor) -> None:
        if self.is_wide:
            self._review.set(0)

    def _unlinked(self, neighbor: Neighbor, _: CloseReason) -> None:
        self.latency_s.pop(neighbor, None)
        self._slow_dials_s.pop(neighbor, None)
        if self._measured_at.pop(neighbor, None) is not None and self.is_wide:
            self._review.set(0)

    def _heartbeat_heard(self, neighbor: Neighbor) -> None:
        slack_s = self._detector.slack_s
        if (
            neighbor.heartbeat.round_trip_s
            > FAR_S + 2 * self.latency_s.get(neighbor, 0.0) + slack_s
        ):
            self._slow = neighbor
            if self.is_wide:
                self._measure_slow()
            else:
                self._calm.set(self._runtime.jitter(_CALM_S + 10 * slack_s))

    def _measure_slow(self) -> None:
        neighbor, self._slow = self._slow, None
        if neighbor is not None:
            self._measure_if_older(neighbor, _RECHECK_S + 10 * self._detector.slack_s)

    async def _asked(self, request: Forward) -> bytes:
        neighbor = self._table.get(request.origin)
        if neighbor is not None and neighbor not in self._measured_at:
            self._measure_if_older(neighbor, _REFRESH_S)
        return encode(self._detector.slack_s)

    def _measure_if_older(self, neighbor: Neighbor, age_s: float) -> None:
        is_due = self._runtime.now() - self._measured_at.get(neighbor, -inf) >= age_s
        if is_due and neighbor not in self._measuring:
            self._measuring.add(neighbor)
            self._runtime.spawn(self._measure(neighbor))

    async def _measure(self, neighbor: Neighbor) -> None:
        least_s, expected_s = inf, max(FAR_S, 1.25 * self.latency_s.get(neighbor, 0.0))
        with suppress(OverlayError):
            for sample in range(_SAMPLES):
                if sample:
                    await self._runtime.sleep(_SAMPLE_GAP_S)
                if not self._table.holds(neighbor):
                    break
                sample_s = await self._sample_s(neighbor)
                is_confirmed = abs(sample_s - least_s) <= _AGREEMENT * sample_s
                if (least_s := min(least_s, sample_s)) < expected_s or is_confirmed:
                    break
        self._measuring.discard(neighbor)
        if self._table.holds(neighbor):
            self._measured_at[neighbor] = self._runtime.now()
            if least_s < inf:
                self.latency_s[neighbor] = least_s
            if self.is_wide or FAR_S <= least_s < inf:
                self._review.set(0)

    async def _sample_s(self, neighbor: Neighbor) -> float:
        sent_at, their_slack_s = self._runtime.now(), 0.0
        with suppress(Unsupported):  # A refusal by an earlier release takes as long as an answer.
            call = self._router.call(neighbor.id, "round-trip", b"", _CALL_TIMEOUT_S)
            their_slack_s = SECONDS.decode(await call)
        return max(0.0, self._runtime.now() - sent_at - their_slack_s - self._detector.slack_s)

    def _summarize(self) -> None:
        known = list(self.latency_s.values()) or [0.0]
        self.is_wide = max(known) >= FAR_S
        self.typical_s = fmean(known) if max(known) - min(known) >= FAR_S else 0.0
        if self.is_wide:
            self._review.set(self._runtime.jitter(_REFRESH_S / 4))
            for neighbor in self._table.neighbors:
                self._measure_if_older(neighbor, _REFRESH_S)
        for listener in self.changed:
            listener()
