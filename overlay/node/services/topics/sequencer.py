"""Puts each publisher's messages in order for this peer's subscribers, and counts what is lost."""

from collections.abc import Callable
from dataclasses import dataclass, field
from heapq import heappop, heappush
from typing import NamedTuple

from overlay.core.arcs import Arcs
from overlay.core.coordination import MAX_PUBLISHERS, Publication, StreamSummary
from overlay.core.limits import MIB
from overlay.core.records import TopicMessage
from overlay.node.runtime import Alarm, Runtime
from overlay.node.services.topics.replay_log import MAX_REPLAYED, StreamId

GAP_WAIT_S = 10.0
"""A publisher goes on trying for this long by default, while its later messages may get through."""

_MAX_CURSORS = 4 * MAX_PUBLISHERS
_MAX_HELD_BYTES = 32 * MIB


class _Held(NamedTuple):
    number: int
    came_at: float
    publication: Publication


@dataclass(slots=True)
class _Cursor:
    done: int | None = None
    """The last number that was delivered or given up. None while the start is unknown."""
    held: list[_Held] = field(default_factory=list)
    """A heap of those that wait for an earlier one."""


class Sequencer:
    def __init__(
        self,
        runtime: Runtime,
        summaries: list[StreamSummary],
        deliver: Callable[[TopicMessage], None],
    ) -> None:
        """It starts after what `summaries` hold."""
        self._now = runtime.now
        self._began_at = runtime.now()
        self._deliver = deliver
        self._cursors = {(s.sender, s.stream): _Cursor(s.numbers[-1][1]) for s in summaries}
        self._missed: int | None = 0
        self._held_count = self._held_bytes = 0
        self._overdue = Alarm(runtime, self._give_up_overdue)

    def offer(self, publication: Publication) -> None:
        cursor, now = self._cursor((publication.sender, publication.stream)), self._now()
        if cursor.done is not None and publication.number <= cursor.done:
            return
        if self._precedes_start(publication.age_ms):
            cursor.done = publication.number
        elif publication.previous == cursor.done:
            self._hand_on(cursor, publication)
        else:
            is_first = self._precedes_start(publication.age_ms + publication.idle_ms)
            if cursor.done is None and (is_first or not publication.previous):
                cursor.done = publication.previous
            heappush(cursor.held, _Held(publication.number, now, publication))
            self._held_count += 1
            self._held_bytes += len(publication.payload)
        if not cursor.held:
            return
        self._release(cursor, 0)
        while cursor.held and (
            self._held_count > MAX_REPLAYED or self._held_bytes > _MAX_HELD_BYTES
        ):
            self._release(cursor, cursor.held[0].publication.previous)
        if cursor.held:
            self._overdue.set(GAP_WAIT_S)

    def note_lost(self, summary: StreamSummary, lost: Arcs) -> None:
        """Stop waiting for these numbers of the stream, which will not come."""
        cursor, last = self._cursor((summary.sender, summary.stream)), lost[-1][1]
        if cursor.done is None:
            cursor.done = last if self._precedes_start(summary.idle_ms) else lost[0][0] - 1
        self._release(cursor, last)
        if last > cursor.done:
            self._skip_to(cursor, last)
            self._release(cursor, 0)

    def close(self) -> None:
        self._overdue.cancel()

    def _precedes_start(self, age_ms: int) -> bool:
        return age_ms > 1000 * (self._now() - self._began_at)

    def _cursor(self, name: StreamId) -> _Cursor:
        cursors = self._cursors
        cursors[name] = cursor = cursors.pop(name, None) or _Cursor()
        if len(cursors) > _MAX_CURSORS:
            oldest = cursors.pop(next(iter(cursors)))
            self._release(oldest, max((number for number, *_ in oldest.held), default=0))
        return cursor

    def _release(self, cursor: _Cursor, given_up_to: int) -> None:
        """Deliver those that wait for nothing, or only for numbers up to `given_up_to`."""
        while cursor.held:
            number, _, publication = cursor.held[0]
            if cursor.done is None or publication.previous > cursor.done:
                if publication.previous > given_up_to:
                    return
                self._skip_to(cursor, publication.previous)
            heappop(cursor.held)
            self._held_count -= 1
            self._held_bytes -= len(publication.payload)
            if number > (cursor.done or 0):
                self._hand_on(cursor, publication)

    def _hand_on(self, cursor: _Cursor, publication: Publication) -> None:
        cursor.done, missed, self._missed = publication.number, self._missed, 0
        self._deliver(TopicMessage(publication.sender, publication.payload, missed))

    def _skip_to(self, cursor: _Cursor, number: int) -> None:
        if cursor.done is None or self._missed is None:
            self._missed = None
        else:
            self._missed += number - cursor.done
        cursor.done = number

    def _give_up_overdue(self) -> None:
        due_at = self._now() - GAP_WAIT_S + 0.01
        for cursor in list(self._cursors.values()):
            overdue = (each.previous for _, came_at, each in cursor.held if came_at <= due_at)
            self._release(cursor, max(overdue, default=0))
            if cursor.held:
                self._overdue.set(min(came_at for _, came_at, _ in cursor.held) - due_at + 0.01)
