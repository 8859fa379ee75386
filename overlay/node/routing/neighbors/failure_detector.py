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
from math import inf

from msgspec.structs import replace

from overlay.core.messages import Frame, HangUp, Knock, Knocked, Ping, Pong, Relayed, Vitals
from overlay.node.routing.neighbors.link_manager import CloseReason, LinkManager
from overlay.node.routing.neighbors.table import RESPONSIVE, SILENT, SUSPECT, Neighbor, Table
from overlay.node.runtime import Runtime

ADJACENT_HEARTBEAT_S = 4.0
HEARTBEAT_S = 20.0
PROBE_AFTER_S = 0.04
SUSPECT_AFTER_S = 0.18
SILENT_AFTER_S = 0.85
STAND_IN_AFTER_S = 1.5
"""A pause this long makes the next tick late by `_OVERSLEPT_S`, so the sleeper always knows."""
EVICT_AFTER_S = 6.0

TICK_S = 1.0
_TICK_JITTER_S = 0.1
"""A heartbeat may be this early, or one that left on a late tick would put the next a tick back."""
_SCAN_TICKS = 4
"""The heartbeats take turns over so many ticks, so that a hub's do not leave in one burst."""
_OVERSLEPT_S = STAND_IN_AFTER_S - TICK_S - 0.1
_IDLE_GRACE_S = 2.0
"""Added patience while nothing waits on the answer: mending a ring in vain adds to an overload."""
_DIAL_TIMEOUT_S = 5.0
_WATCH_S = 0.05
_ACK_EVERY_S = 0.1
_LONG_PAUSE_S = 20.0
_WAKING_S = 1.0
"""How long it takes to read what has gathered in the sockets during a pause."""
_SWEEP_EVERY_S = 2.0
_STRAIN_HALF_LIFE_S = 3.0
_MAX_DELAY_S = 2.0
"""The most that one slow answer or one pause of our own counts for."""
_OF_CIRCUITS = Knock, Knocked, Relayed, HangUp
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
        self.ticked: list[Callable[[], None]] = []
        """Called about once a second."""
        self.paused: list[Callable[[], None]] = []
        """Called when this peer finds it was away long enough to have been passed over."""
        self.is_sought: Callable[[str], bool] = lambda peer_id: False
        """Whether others have been asked for this peer, and may yet reach it."""
        self._probed: dict[Neighbor, bool] = {}
        """Who owes an answer, and whether something waits for it."""
        self._strain_s = 0.0
        self._woke_at = -inf
        self._judged_at = self._due_at = self._swept_at = runtime.now()
        self._turn = 0
        self._ticker = runtime.ticker(self._tick, TICK_S)
        self._judge_alarm = runtime.alarm(self._judge)
        runtime.wall_clock.stepped.append(self._stepped)
        links.heard = self._heard
        links.unlinked.append(lambda neighbor, _: self._probed.pop(neighbor, None))
        links.access_changed.append(self._access_changed)
        for on in (links.on, links.on_access):
            on(Ping, self._pinged)
            on(Pong, self._note_vitals)

    def start(self) -> None:
        self._judged_at = self._due_at = self._runtime.now()
        self._ticker.arm()
        self._due_at = self._ticker.due_at

    def spread_heartbeats(self) -> None:
        """Give links that were all opened at once the phases that older ones would have."""
        for neighbor in self._table.neighbors:
            if neighbor.link.dialed:
                neighbor.heartbeat.beat_at -= HEARTBEAT_S * self._runtime.rng.random()

    @property
    def slack_s(self) -> float:
        """Extra patience owed to this machine's present load."""
        return 3 * self._strain_s

    @property
    def dial_timeout_s(self) -> float:
        return _DIAL_TIMEOUT_S + 2 * self.slack_s

    @property
    def slowest_round_trip_s(self) -> float:
        return max([n.heartbeat.round_trip_s for n in self._table.neighbors], default=0.0)

    @property
    def is_waking(self) -> bool:
        """Whether a frame that is read now may have waited in its socket through a long pause."""
        self._runtime.wall_clock.check()
        now = self._runtime.now()
        return now - self._due_at > _LONG_PAUSE_S or now - self._woke_at < _WAKING_S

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
        quiet_s += self._strain_s
        if beat.probed_at is not None or now - max(since, neighbor.heard_at) >= quiet_s:
            self.probe(neighbor)

    def rely_on(self, neighbors: list[Neighbor]) -> None:
        """Give these the heartbeat of the two peers next to this one. Call it at each tick."""
        self._beat(neighbors, self._runtime.now() - ADJACENT_HEARTBEAT_S)

    def probe(self, neighbor: Neighbor) -> None:
        """Ping now, and judge the answer promptly."""
        self.ping(neighbor)
        if neighbor in self._probed:
            self._probed[neighbor] = True
        if not self._judge_alarm.is_set:
            self._judge_alarm.set(_WATCH_S)
            self._due_at = min(self._due_at, self._judge_alarm.due_at)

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
            beat.round_trip_s = max(
                min(_MAX_DELAY_S, now - beat.probed_at), 0.6 * beat.round_trip_s
            )
            beat.probed_at = None
            self._probed.pop(neighbor, None)
            if neighbor.health != RESPONSIVE:
                self._links.set_health(neighbor, RESPONSIVE)
        if frame is None and now - beat.acked_at >= _ACK_EVERY_S:
            beat.acked_at = now
            neighbor.link.send(Pong(self.vitals()))

    def _stepped(self, step_s: float) -> None:
        """Take a jump ahead of the wall clock for a pause. It may be a suspend's only sign."""
        if step_s > 0:
            self._note_pause(step_s)

    def _note_pause(self, pause_s: float) -> None:
        if pause_s > _LONG_PAUSE_S:
            self._woke_at = self._runtime.now()
        for listener in self.paused:
            listener()

    def _note_vitals(self, neighbor: Neighbor, frame: Ping | Pong) -> None:
        neighbor.heartbeat.vitals = frame.vitals
        for listener in () if neighbor.is_access else self.vitals_heard:
            listener(neighbor)

    def _access_changed(self, neighbor: Neighbor, why: CloseReason | None) -> None:
        if why is not None:
            self._probed.pop(neighbor, None)

    def _tick(self) -> None:
        self._ticker.arm()
        self._runtime.wall_clock.check()
        self._judge()
        now = self._runtime.now()
        self.rely_on(self._table.adjacent)
        self._turn = (self._turn + 1) % _SCAN_TICKS
        self._beat(self._table.neighbors[self._turn :: _SCAN_TICKS], now - HEARTBEAT_S)
        for listener in self.ticked:
            listener()

    def _beat(self, neighbors: list[Neighbor], due: float) -> None:
        # The side that was dialled waits longer, so one ping serves both.
        dialled_due = due - (self._runtime.now() - due) / 3
        due += _TICK_JITTER_S
        for neighbor in neighbors:
            is_due = neighbor.heartbeat.beat_at <= (due if neighbor.link.dialed else dialled_due)
            if is_due and self.is_watched(neighbor):
                self.ping(neighbor)

    def _judge(self) -> None:
        now = self._runtime.now()
        late_s = max(0.0, now - self._due_at)
        decay = 0.5 ** ((now - self._judged_at) / _STRAIN_HALF_LIFE_S)
        self._strain_s = max(min(late_s, _MAX_DELAY_S), self._strain_s * decay)
        self._judged_at = now
        if late_s > _OVERSLEPT_S:
            self._note_pause(late_s)
        for neighbor in list(self._probed):
            if neighbor.heartbeat.probed_at is not None and neighbor in self._probed:
                # While we were late, the answer may have been waiting in our own socket.
                neighbor.heartbeat.probed_at = min(now, neighbor.heartbeat.probed_at + late_s)
                self._pass_verdict(neighbor, now - neighbor.heartbeat.probed_at)
        if any(urgent and n.health != SILENT for n, urgent in self._probed.items()):
            self._judge_alarm.set(_WATCH_S)
        self._due_at = min(self._ticker.due_at, self._judge_alarm.due_at)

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
