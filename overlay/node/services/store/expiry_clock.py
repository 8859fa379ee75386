"""The time by which this peer's values expire. It runs on steadily, whatever the wall clock does.

While the peer runs, the monotonic clock moves it. That leaves two gaps: the time between two runs,
and a suspend that the monotonic clock misses. The wall clock measures both, but cannot tell them
from a step. Neighbours can: each heartbeat carries its sender's uptime, so a neighbour that was
running before the gap is a *witness* of its length.
"""

import logging
from collections.abc import Callable
from math import inf
from statistics import median

from overlay.core.errors import StorageError
from overlay.node.ports import ClockRecord, Disk
from overlay.node.routing.interface import HEARTBEAT_S, Neighbor, Routing
from overlay.node.runtime import Runtime

_MAX_WITNESSES = 16
_TOLERANCE_S = 0.9
_DRIFT = 2e-4
"""How much faster one machine's monotonic clock may run than another's."""
_SAVE_AFTER_S = 0.5
_BACKLOG_S = 1.0
"""Heartbeats that are read this soon after a jump may have waited in their sockets through it."""
_ENOUGH_WITNESSES = 3
"""After a jump. One or two may have slept with this peer."""
_MAX_ENQUIRY_S = 5.0

log = logging.getLogger("overlay.store")


class ExpiryClock:
    def __init__(self, runtime: Runtime, routing: Routing, disk: Disk | None) -> None:
        self._runtime = runtime
        self._monotonic = runtime.now
        self._wall_clock = runtime.wall_clock
        self._table = routing.table
        self._disk = disk
        self._lead_s = runtime.wall_clock.now() - runtime.now()
        self._restored = True
        """False from a restart until the witnesses have been heard."""
        self.moved: list[Callable[[], None]] = []
        """Called when the expiry clock has jumped, or when it perhaps should have."""
        self._witnesses: dict[int, float] = {}
        self._saved = ClockRecord(0.0, 0.0, {})
        self._corrections_s: list[float] = []
        self._unexplained_s = 0.0
        """How far the wall clock has jumped ahead: the most that a suspend can have hidden."""
        self._testified: set[int] | None = None
        """The witnesses that have been heard since a jump, while that is being explained."""
        self._routing = routing
        self._ask_alarm = runtime.alarm(self._ask_witnesses)
        self._give_up_alarm = runtime.alarm(self._end_enquiry)
        self._save_alarm = runtime.alarm(self._start_saving)
        runtime.wall_clock.stepped.append(self._stepped)
        routing.linked.append(lambda neighbor: self._heard(neighbor, is_fresh=True))
        routing.vitals_heard.append(self._heard)

    @property
    def is_set(self) -> bool:
        """False while a gap has yet to be measured. No lifetime may be read or fixed meanwhile."""
        return self._restored and self._testified is None

    def now(self) -> float:
        return self._monotonic() + self._lead_s

    async def load(self, has_lifetimes: bool) -> None:
        """Take up the expiry clock of the last run, by the wall clock for the time being."""
        assert self._disk is not None
        record = await self._disk.read_clock()
        if record is not None and has_lifetimes:
            self._saved = record
            self._witnesses = dict(record.witnesses)
        self._lead_s = self._wall_clock.now() + self._saved.lead_s - self._monotonic()
        self._restored = not self._witnesses

    async def settle(self) -> None:
        """Fix the time after a restart. The wall clock stands unless all witnesses deny it."""
        if not self._restored:
            # Time never runs backwards, whatever the wall clock says.
            correction_s = max(0.0, self._saved.saved_at - self.now())
            if self._corrections_s:
                correction_s = median(self._corrections_s)
            if abs(correction_s) > _TOLERANCE_S:
                log.warning("the clock moved by %.0f s while this peer was down", -correction_s)
            self._set(correction_s)
        await self.save()

    def rely(self) -> None:
        """Rule out a later correction, since a lifetime has been fixed by this reading."""
        self._unexplained_s = 0.0

    async def save(self) -> None:
        if self._disk is not None and self._restored:
            now = self.now()
            record = ClockRecord(now - self._wall_clock.now(), now, dict(self._witnesses))
            try:
                await self._disk.write_clock(record)
            except StorageError as error:
                log.info("cannot save the clock's offset: %s", error)
            self._saved = record

    def _set(self, correction_s: float) -> None:
        self._lead_s += correction_s
        self._restored = True
        for listener in self.moved:
            listener()

    def _stepped(self, step_s: float) -> None:
        self._unexplained_s = max(0.0, self._unexplained_s + step_s)
        self._save_soon(0.0)
        if step_s > _TOLERANCE_S:
            self._runtime.may_have_slept_s += step_s
        if step_s > 0 and self._restored:
            if step_s > _TOLERANCE_S and self._witnesses:
                self._testified = set()
                self._ask_alarm.cancel()
                self._ask_alarm.set(_BACKLOG_S)
                self._give_up_alarm.cancel()
                self._give_up_alarm.set(_MAX_ENQUIRY_S)
            self._set(0.0)

    def _ask_witnesses(self) -> None:
        if self._testified is not None:
            for neighbor in self._table.ring:
                self._routing.probe(neighbor)

    def _note_testimony(self, neighbor: Neighbor, is_fresh: bool) -> None:
        if self._testified is not None:
            if is_fresh or not self._ask_alarm.is_set:
                self._testified.add(neighbor.incarnation)
            enough = min(_ENOUGH_WITNESSES, len(self._witnesses))
            if self._unexplained_s <= _TOLERANCE_S or len(self._testified) >= enough:
                self._end_enquiry()

    def _end_enquiry(self) -> None:
        if self._testified is not None:
            if self._testified:
                self._runtime.may_have_slept_s = 0.0
            self._testified = None
            self._set(0.0)

    def _heard(self, neighbor: Neighbor, is_fresh: bool = False) -> None:
        started_at, vitals = self._witnesses.get(neighbor.incarnation), neighbor.heartbeat.vitals
        if not vitals.uptime_ms or (started_at is None and not self._is_near(neighbor)):
            return
        self._wall_clock.check()
        seems_started_at = self.now() - vitals.uptime_ms / 1000
        if not self._restored:
            if started_at is not None:
                self._testify(started_at - seems_started_at, vitals.doubt_ms / 1000)
            return
        if started_at is not None:
            if missed_s := max(0.0, min(started_at - seems_started_at, self._unexplained_s)):
                self._unexplained_s -= missed_s
                self._runtime.slept_s += missed_s
                self._set(missed_s)
                self._save_soon(0.0)
                seems_started_at += missed_s
            self._note_testimony(neighbor, is_fresh)
            # A heartbeat can only be late, so the earliest figure is the best, but for drift.
            seems_started_at = min(seems_started_at, started_at + _DRIFT * HEARTBEAT_S)
            del self._witnesses[neighbor.incarnation]
        elif len(self._witnesses) >= _MAX_WITNESSES:
            del self._witnesses[next(iter(self._witnesses))]
        self._witnesses[neighbor.incarnation] = seems_started_at
        if abs(seems_started_at - self._saved.witnesses.get(neighbor.incarnation, inf)) > 0.25:
            self._save_soon(_SAVE_AFTER_S)

    def _is_near(self, neighbor: Neighbor) -> bool:
        """Whether this peer is sure to link to it again after a restart."""
        return self._table.ring_spans(neighbor.position)

    def _testify(self, correction_s: float, doubt_s: float) -> None:
        """Count a witness, unless its own sleep could be why it disagrees."""
        downtime_s = abs(self.now() + correction_s - self._saved.saved_at)
        if abs(correction_s) <= _TOLERANCE_S + _DRIFT * downtime_s:
            self._set(0.0)
        elif -doubt_s - _TOLERANCE_S <= correction_s < 0:
            return
        elif len(self._corrections_s) < 4 * _MAX_WITNESSES:
            self._corrections_s.append(correction_s)

    def _save_soon(self, delay_s: float) -> None:
        if self._disk is not None:
            self._save_alarm.set(delay_s)

    def _start_saving(self) -> None:
        self._runtime.spawn(self.save())
