"""A topic's recent messages at one peer, and the numbers of all that it has had."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from overlay.core.arcs import Arcs, difference, includes, union
from overlay.core.coordination import MAX_PUBLISHERS, Publication, StreamSummary
from overlay.node.routing.interface import Neighbor

REPLAY_S = 30.0
MAX_REPLAYED = 8192

_REMEMBER_S = 600.0
_MAX_GAPS = 32
_OVERHEAD_BYTES = 400

StreamId = tuple[str, int]


class Logged(NamedTuple):
    publication: Publication
    source: Neighbor | None
    published_at: float


@dataclass(slots=True)
class _Stream:
    numbers: Arcs
    active_at: float


class ReplayLog:
    """Messages have rising indices, from `start` up to `end`."""

    def __init__(self, now: Callable[[], float]) -> None:
        self._now = now
        self.entries: dict[int, Logged] = {}
        self.start = self.end = 0
        self.bytes = 0
        self._streams: dict[StreamId, _Stream] = {}

    def add(self, publication: Publication, source: Neighbor | None) -> bool:
        """False if it has been here before."""
        number, published_at = publication.number, self._now() - publication.age_ms / 1000
        stream = self._stream((publication.sender, publication.stream), published_at)
        numbers = stream.numbers
        if numbers and numbers[-1][1] + 1 == number:
            numbers[-1] = numbers[-1][0], number
        elif includes(numbers, number):
            return False
        else:
            _include(stream, [(number, number)])
        self.entries[self.end] = Logged(publication, source, published_at)
        self.end += 1
        self.bytes += len(publication.payload) + _OVERHEAD_BYTES
        return True

    def merge(self, summary: StreamSummary) -> Arcs:
        """Give up on the numbers that another peer has had, and this one has not. Returns them."""
        active_at = self._now() - summary.idle_ms / 1000
        stream = self._stream((summary.sender, summary.stream), active_at)
        if lost := difference(union(summary.numbers, []), stream.numbers):
            _include(stream, lost)
        return lost

    def summaries(self) -> list[StreamSummary]:
        now = self._now()
        self._streams = {k: s for k, s in self._streams.items() if now - s.active_at < _REMEMBER_S}
        return [
            StreamSummary(*name, list(stream.numbers), max(0, int(1000 * (now - stream.active_at))))
            for name, stream in self._streams.items()
            if stream.numbers
        ]

    def trim(self, max_bytes: float, max_count: float = MAX_REPLAYED) -> None:
        """Drop the oldest messages: those past their time, and those beyond the bounds."""
        expired_at = self._now() - REPLAY_S
        while self.entries and (
            len(self.entries) > max_count
            or self.bytes > max_bytes
            or self.entries[self.start].published_at < expired_at
        ):
            self.bytes -= len(self.entries.pop(self.start).publication.payload) + _OVERHEAD_BYTES
            self.start += 1

    def _stream(self, name: StreamId, active_at: float) -> _Stream:
        streams = self._streams
        if (stream := streams.get(name)) is None:
            if len(streams) >= MAX_PUBLISHERS:
                del streams[min(streams, key=lambda each: streams[each].active_at)]
            stream = streams[name] = _Stream([], active_at)
        elif active_at > stream.active_at:
            stream.active_at = active_at
        return stream


def _include(stream: _Stream, numbers: Arcs) -> None:
    stream.numbers = spans = union(stream.numbers, numbers)
    if len(spans) > _MAX_GAPS:
        spans[: -_MAX_GAPS + 1] = [(spans[0][0], spans[-_MAX_GAPS][1])]
