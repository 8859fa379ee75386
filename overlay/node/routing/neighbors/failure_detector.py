"""Failure detection.

A neighbour is judged only by how long a ping has gone unanswered *while this peer was running*.
Time that this peer spent paused or starved is not counted, and makes it more patient for a while.
Idle links are pinged rarely; a link with a request waiting on it is pinged almost at once.

A member of the ring is not called silent while other peers are still looking for it; see `detours`.

Any bytes that arrive count as an answer. A ping can be stuck behind a long message on a slow link,
so the peer that is receiving the message says meanwhile that it is there.
"""

import logging
from collections.abc import Callable
from math import ceil

from msgspec.structs import replace

from overlay.core.messages import (
    Frame,
    HangUp,
    Knock,
    Knocked,
    Ping,
    Pong,
    Relayed,
    Suggest,
    Vitals,
)
from overlay.node.routing.neighbors.link_manager import CloseReason, LinkManager
from overlay.node.routing.neighbors.table import RESPONSIVE, SILENT, SUSPECT, Neighbor, Table
from overlay.node.routing.neighbors.ticks import MAX_DELAY_S, TICK_S, Ticks
from overlay.node.runtime import Runtime

ADJACENT_HEARTBEAT_S = 4.0
HEARTBEAT_S = 20.0
PROBE_AFTER_S = 0.04
SUSPECT_AFTER_S = 0.18
SILENT_AFTER_S = 0.85
EVICT_AFTER_S = 6.0

_TICK_JITTER_S = 0.1
"""A heartbeat may be this early, or one that left on a late tick would put the next a tick back."""
_SCAN_TICKS = 4
"""The heartbeats take turns over so many ticks, so that a hub's do not leave in one burst."""
_MAX_RESTING_TICKS = round(ADJACENT_HEARTBEAT_S / TICK_S)
_DIALLED_PATIENCE = 4 / 3
"""The side that was dialled waits longer with its heartbeat, so that one ping serves both."""
_IDLE_GRACE_S = 2.0
"""Added patience while nothing waits on the answer: mending a ring in vain adds to an overload."""
_DIAL_TIMEOUT_S = 5.0
_WATCH_S = 0.05
_ACK_EVERY_S = 0.1
_SWEEP_EVERY_S = 2.0
_OF_CIRCUITS = Knock, Knocked, Relayed, HangUp, Suggest
"""They answer no ping. A peer that hears nothing sends many, as it looks for all its neighbours."""

log = logging.getLogger("overlay.node")


class FailureDetector:
    def __init__(self, runtime: Runtime, table: Table, links: LinkManager) -> None:
        self._runtime = runtime
        self._table = table
        self._links = links
        self.own_vitals: Callable[[], Vitals]
        """What the topology has to tell in each heartbeat."""
        self.load: float | None = None
        self.is_watched: Callable[[Neighbor], bool] = lambda neighbor: True
        """Whether a link gets heartbeats while it is idle."""
        self.vitals_heard: list[Callable[[Neighbor], None]] = []
        self.estimate_changed: list[Callable[[], None]] = []
        """Called when a neighbour reports another spacing or size than before."""
        self.is_sought: Callable[[str], bool] = lambda peer_id: False
        """Whether others have been asked for this peer, and may yet reach it."""
        self._probed: dict[Neighbor, bool] = {}
        """Who owes an answer, and whether something waits for it."""
        self._swept_at = runtime.now()
        self._turn = 0
        self._was_resting = False
        self._ticks = ticks = Ticks(runtime, self._judge, self._send_heartbeats)
        self.start, self.note_activity = ticks.start, ticks.note_activity
        self.ticked, self.paused = ticks.ticked, ticks.paused
        self.ticked.append(lambda: self._probed)
        links.heard = self._heard
        links.unlinked.append(self._unlinked)
        links.access_changed.append(self._access_changed)
        links.linked.append(lambda _: self.note_activity())
        links.impaired.append(lambda _: self.note_activity())
        for on in (links.on, links.on_access):
            on(Ping, self._pinged)
            on(Pong, self._note_vitals)

    def spread_heartbeats(self) -> None:
        """Give links that were all opened at once the phases that older ones would have."""
        for neighbor in self._table.neighbors:
            if neighbor.link.dialed:
                neighbor.heartbeat.beat_at -= HEARTBEAT_S * self._runtime.rng.random()

    @property
    def slack_s(self) -> float:
        """Extra patience owed to this machine's present load."""
        return 3 * self._ticks.strain_s

    @property
    def dial_timeout_s(self) -> float:
        return _DIAL_TIMEOUT_S + 2 * self.slack_s

    @property
    def slowest_round_trip_s(self) -> float:
        return max([n.heartbeat.round_trip_s for n in self._table.neighbors], default=0.0)

    @property
    def is_waking(self) -> bool:
        return self._ticks.is_waking

    def vitals(self) -> Vitals:
        runtime = self._runtime
        uptime_ms = 1 + int(1000 * (runtime.now() - runtime.started_at + runtime.slept_s))
        doubt_ms = int(1000 * runtime.may_have_slept_s)
        return replace(self.own_vitals(), uptime_ms=uptime_ms, doubt_ms=doubt_ms, load=self.load)

    def await_answer(self, neighbor: Neighbor, since: float) -> None:
        """Probe a neighbour that has been quiet while a request has waited on it `since` then."""
        now, beat = self._runtime.now(), neighbor.heartbeat
        # A slow handler behind a live neighbour is asked after less and less often.
        quiet_s = PROBE_AFTER_S + 4 * beat.round_trip_s + min(1.0, (now - since) / 4)
        quiet_s += self._ticks.strain_s
        if beat.probed_at is not None or now - max(since, neighbor.heard_at) >= quiet_s:
            self.probe(neighbor)

    def rely_on(self, neighbors: list[Neighbor]) -> None:
        """Give these the heartbeat of the two peers next to this one. Call it at each tick."""
        self._beat(neighbors, ADJACENT_HEARTBEAT_S)

    def probe(self, neighbor: Neighbor) -> None:
        """Ping now, and judge the answer promptly."""
        self.ping(neighbor)
        if neighbor in self._probed:
            self._probed[neighbor] = True
        self._judge_soon()

    def _judge_soon(self) -> None:
        """Judge the open pings, and learn from the timer how busy this machine is."""
        self.note_activity()
        self._ticks.judge_within(_WATCH_S)

    def sweep(self) -> None:
        """Ping every quiet neighbour. Peers fail together, so one failure is a reason to look."""
        now = self._runtime.now()
        if now - self._swept_at >= _SWEEP_EVERY_S + 10 * self.slack_s:
            self._swept_at = now
            for neighbor in self._table.neighbors:
                if now - neighbor.heard_at > SUSPECT_AFTER_S:
                    self.probe(neighbor)

    def ping(self, neighbor: Neighbor) -> None:
        """Ping now, unless a ping is unanswered."""
        if neighbor.heartbeat.probed_at is None and self._table.holds(neighbor):
            neighbor.heartbeat.probed_at = neighbor.heartbeat.beat_at = self._runtime.now()
            self._probed[neighbor] = False
            neighbor.link.send(Ping(self.vitals()))

    def _pinged(self, neighbor: Neighbor, ping: Ping) -> None:
        neighbor.heartbeat.beat_at = neighbor.heard_at
        neighbor.link.send(Pong(self.vitals()))
        self._note_vitals(neighbor, ping)

    def _heard(self, neighbor: Neighbor, frame: Frame | None) -> None:
        beat, now = neighbor.heartbeat, neighbor.heard_at
        if beat.probed_at is not None and not isinstance(frame, _OF_CIRCUITS):
            beat.round_trip_s = max(min(MAX_DELAY_S, now - beat.probed_at), 0.6 * beat.round_trip_s)
            beat.probed_at = None
            self._probed.pop(neighbor, None)
            if neighbor.health != RESPONSIVE:
                self._links.set_health(neighbor, RESPONSIVE)
            elif self._ticks.is_resting and not self._probed:
                self._ticks.judge_no_sooner()
        if frame is None and now - beat.acked_at >= _ACK_EVERY_S:
            beat.acked_at = now
            neighbor.link.send(Pong(self.vitals()))

    def _note_vitals(self, neighbor: Neighbor, frame: Ping | Pong) -> None:
        beat, vitals = neighbor.heartbeat, frame.vitals
        before, before_at = beat.vitals, beat.vitals_at
        beat.vitals, beat.vitals_at = vitals, neighbor.heard_at
        if before.uptime_ms:
            expected_at = before_at + (vitals.uptime_ms - before.uptime_ms) / 1000
            self._ticks.note_arrival(expected_at, neighbor.heard_at)
        if neighbor.is_access:
            return
        if before.spacing != vitals.spacing or before.size != vitals.size:
            for changed in self.estimate_changed:
                changed()
        for listener in self.vitals_heard:
            listener(neighbor)

    def _unlinked(self, neighbor: Neighbor, why: CloseReason) -> None:
        self._probed.pop(neighbor, None)
        if why == "broke":
            self._judge_soon()

    def _access_changed(self, neighbor: Neighbor, why: CloseReason | None) -> None:
        self.note_activity()
        if why is not None:
            self._probed.pop(neighbor, None)

    def _send_heartbeats(self) -> int:
        """Returns after how many ticks the next may be due."""
        neighbors, adjacent = self._table.neighbors, self._table.adjacent
        self._beat(adjacent, ADJACENT_HEARTBEAT_S)
        has_rested, self._was_resting = self._was_resting, self._ticks.is_resting
        if not self._ticks.is_resting:
            self._turn = (self._turn + 1) % _SCAN_TICKS
            self._beat(neighbors[self._turn :: _SCAN_TICKS], HEARTBEAT_S)
            return 1
        if has_rested:  # These leave early, so that they need no tick of their own.
            self._beat([neighbor for neighbor in adjacent if neighbor.link.dialed], TICK_S)
        self._beat(neighbors, HEARTBEAT_S)
        if self._probed:
            self._ticks.judge_within(_IDLE_GRACE_S + TICK_S)
        return self._ticks_to_next_heartbeat()

    def _ticks_to_next_heartbeat(self) -> int:
        ticks, (due, dialled_due) = _MAX_RESTING_TICKS, self._due(ADJACENT_HEARTBEAT_S)
        for neighbor in self._table.adjacent:
            left_s = neighbor.heartbeat.beat_at - (due if neighbor.link.dialed else dialled_due)
            if left_s > 0:
                ticks = min(ticks, ceil(left_s / TICK_S))
        return ticks

    def _due(self, period_s: float) -> tuple[float, float]:
        """A link last beaten by then is due: if this peer dialled it, and if it was dialled."""
        now = self._runtime.now()
        return now - period_s + _TICK_JITTER_S, now - period_s * _DIALLED_PATIENCE

    def _beat(self, neighbors: list[Neighbor], period_s: float) -> None:
        due, dialled_due = self._due(period_s)
        for neighbor in neighbors:
            is_due = neighbor.heartbeat.beat_at <= (due if neighbor.link.dialed else dialled_due)
            if is_due and self.is_watched(neighbor):
                self.ping(neighbor)

    def _judge(self, late_s: float) -> None:
        now = self._runtime.now()
        for neighbor in list(self._probed):
            if neighbor.heartbeat.probed_at is not None and neighbor in self._probed:
                # While we were late, the answer may have been waiting in our own socket.
                neighbor.heartbeat.probed_at = min(now, neighbor.heartbeat.probed_at + late_s)
                self._pass_verdict(neighbor, now - neighbor.heartbeat.probed_at)
        if any(urgent and n.health != SILENT for n, urgent in self._probed.items()):
            self._ticks.judge_within(_WATCH_S)

    def _pass_verdict(self, neighbor: Neighbor, unanswered_s: float) -> None:
        overdue_s = unanswered_s - 3 * neighbor.heartbeat.round_trip_s - self.slack_s
        if overdue_s >= EVICT_AFTER_S + 2 * self.slack_s:
            log.info("%s stopped answering; dropping the link", neighbor.id)
            self._runtime.stats.evictions += 1
            self._links.drop(neighbor, "evicted")
            return
        overdue_s -= 0 if self._probed[neighbor] else _IDLE_GRACE_S
        if overdue_s >= SUSPECT_AFTER_S and neighbor.health == RESPONSIVE:
            self._links.set_health(neighbor, SUSPECT)
        is_due = overdue_s >= SILENT_AFTER_S and neighbor.health != SILENT
        if is_due and not self.is_sought(neighbor.id):
            self._links.set_health(neighbor, SILENT)
            if not neighbor.is_access:
                self.sweep()
