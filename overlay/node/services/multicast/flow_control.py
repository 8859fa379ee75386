"""Lets the trees put only so much on a link as it carries in a moment.

What has been handed to a link cannot be overtaken or taken back. Without a limit, a topic that is
too fast for a link would fill its buffers, and every call and heartbeat would wait behind it. So
the far end acknowledges what arrives, and the rest stays with the trees, which can drop or skip it.
"""

from collections import OrderedDict, deque
from collections.abc import Callable
from math import inf
from typing import NamedTuple

from overlay.core.limits import KIB
from overlay.core.messages import TREE_ACKS, Multicast, TreeAck
from overlay.node.routing.interface import CloseReason, Neighbor, Routing
from overlay.node.runtime import Runtime

ACK_EVERY_BYTES = 4 * KIB
MIN_WINDOW_BYTES = 16 * KIB

_QUEUE_S = 0.1
"""The window is twice what was acknowledged within a round trip and this long."""
_MAX_ROUND_TRIP_S = 0.5
_RETRY_S = 0.05

Resume = Callable[[], None]


class _Mark(NamedTuple):
    offset: int
    at: float


class _Window:
    """The sending side of one link. It triples each round trip, until the link is the limit."""

    def __init__(self) -> None:
        self.waiting: OrderedDict[Resume, None] = OrderedDict()
        self._sent = self._marked = self._acked = 0
        self._round_trip_s = _MAX_ROUND_TRIP_S
        self._awaited: deque[_Mark] = deque()
        """Each offset that the far end will acknowledge, and when it was sent."""
        self._recent: deque[_Mark] = deque()
        """For each recent acknowledgement, the offset that it started from, and when it came."""

    def size(self, now: float) -> int:
        recent = self._recent
        while recent and self._is_old(recent[0], now):
            recent.popleft()
        return max(MIN_WINDOW_BYTES, 2 * (self._acked - recent[0].offset) if recent else 0)

    def is_full(self, now: float) -> bool:
        return self._sent - self._acked >= self.size(now)

    def is_backed_up(self, now: float) -> bool:
        return bool(self._awaited) and self._is_old(self._awaited[0], now)

    def note_sent(self, size: int, now: float) -> None:
        self._sent += size
        if self._sent - self._marked >= ACK_EVERY_BYTES:
            self._marked = self._sent
            self._awaited.append(_Mark(self._sent, now))

    def note_acknowledged(self, offset: int, now: float) -> None:
        while self._awaited and self._awaited[0].offset <= offset:
            self._recent.append(_Mark(self._acked, now))
            self._acked, sent_at = self._awaited.popleft()
            self._round_trip_s = min(self._round_trip_s, now - sent_at)

    def _is_old(self, mark: _Mark, now: float) -> bool:
        return now - mark.at > self._round_trip_s + _QUEUE_S


class FlowControl:
    """All trees share a link's window. Those that find it full take turns as it opens."""

    def __init__(self, runtime: Runtime, routing: Routing) -> None:
        self._now = runtime.now
        self._table = routing.table
        self._windows: dict[Neighbor, _Window] = {}
        self._received: dict[Neighbor, tuple[int, int]] = {}
        """The bytes that have arrived on each link, and those of them that are acknowledged."""
        self._refused: dict[Resume, None] = {}
        self._retry = runtime.alarm(self._resume_refused)
        routing.unlinked.append(self._link_changed)
        routing.access_changed.append(self._link_changed)
        routing.on(TreeAck, self._acknowledged)
        routing.on_access(TreeAck, self._acknowledged)

    def room(self, neighbor: Neighbor, resume: Resume) -> float:
        """A fair size for the next frame. If that is 0, `resume` is called when there is room."""
        window, now = self._windows.get(neighbor), self._now()
        if window is None:
            return ACK_EVERY_BYTES if TREE_ACKS in neighbor.features else inf
        if window.is_full(now):
            window.waiting[resume] = None
            return 0
        return window.size(now) // 4

    def send(self, neighbor: Neighbor, frame: Multicast, resume: Resume) -> bool:
        """False if there is no room. Then `resume` is called when there may be."""
        if not self.room(neighbor, resume):
            return False
        if not neighbor.link.send(frame):
            self._refused[resume] = None
            self._retry.set(_RETRY_S)
            return False
        if TREE_ACKS in neighbor.features and self._table.holds(neighbor):
            if (window := self._windows.get(neighbor)) is None:
                window = self._windows[neighbor] = _Window()
            window.note_sent(len(frame.payload), self._now())
        return True

    def is_about_to_open(self, neighbor: Neighbor) -> bool:
        """Whether the window is full although the link keeps up, as at the start of a burst."""
        window, now = self._windows.get(neighbor), self._now()
        return window is not None and window.is_full(now) and not window.is_backed_up(now)

    def note_received(self, sender: Neighbor, frame: Multicast) -> None:
        if TREE_ACKS in sender.features:
            received, acknowledged = self._received.get(sender, (0, 0))
            received += len(frame.payload)
            if received - acknowledged >= ACK_EVERY_BYTES:
                acknowledged = received
                sender.link.send(TreeAck(received))
            self._received[sender] = received, acknowledged

    def _acknowledged(self, sender: Neighbor, frame: TreeAck) -> None:
        if (window := self._windows.get(sender)) is not None:
            window.note_acknowledged(frame.received_bytes, self._now())
            while not window.is_full(self._now()) and window.waiting:
                window.waiting.popitem(last=False)[0]()

    def _resume_refused(self) -> None:
        refused, self._refused = self._refused, {}
        for resume in refused:
            resume()

    def _link_changed(self, neighbor: Neighbor, why: CloseReason | None) -> None:
        if why is not None:
            self._windows.pop(neighbor, None)
            self._received.pop(neighbor, None)
