"""Holds a record of calls against what the store promises. It sees only what the callers saw.

A read is right if some write explains it that no acknowledged write had replaced when the read
began. A write that failed may take effect at any later time. Every put to a key must have a value
of its own, so that a read names its write.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from math import inf
from typing import Literal

Interval = tuple[float, float]
Anomaly = Literal["lost write", "stale read", "late value", "phantom value"]

LIFETIME_TOLERANCE_S = 1.0
"""How far from its lifetime a value may expire."""


@dataclass(slots=True)
class Operation:
    """One call. The value is None for a delete, and for a get that found no such key."""

    key: bytes
    value: bytes | None
    began_s: float
    ended_s: float = inf
    """Stays infinite unless the call succeeds."""
    ttl_s: float | None = None


@dataclass(frozen=True, slots=True)
class Violation:
    anomaly: Anomaly
    read: Operation

    def __str__(self) -> str:
        read = self.read
        return (
            f"{self.anomaly}: {read.key!r} read {read.value and read.value[:20]!r} "
            f"from {read.began_s:.3f} to {read.ended_s:.3f} s"
        )


@dataclass(slots=True)
class History:
    writes: list[Operation] = field(default_factory=list)
    reads: list[Operation] = field(default_factory=list)

    def judged_reads(self, partitions: Sequence[Interval] = ()) -> list[Operation]:
        """The reads that gave an answer, outside these intervals."""
        latest_end = _Greatest(partitions)
        answered = (read for read in self.reads if read.ended_s < inf)
        return [read for read in answered if _end_of_partition(read, latest_end) is None]

    def violations(self, partitions: Sequence[Interval] = ()) -> list[Violation]:
        """A key that is still stale at its last read has lost a write.

        Within `partitions`, reads are not judged, and a write may or may not last.
        """
        latest_end = _Greatest(partitions)
        writes: defaultdict[bytes, list[_Write]] = defaultdict(list)
        for write in self.writes:
            writes[write.key].append(_Write(write, _end_of_partition(write, latest_end)))
        reads = sorted(self.judged_reads(partitions), key=lambda read: read.began_s)
        last_reads = {read.key: read for read in reads}
        registers = {key: _Register(writes[key]) for key in last_reads}
        found = []
        for read in reads:
            anomaly = registers[read.key].anomaly(read)
            if anomaly == "stale read" and read is last_reads[read.key]:
                anomaly = "lost write"
            if anomaly is not None:
                found.append(Violation(anomaly, read))
        return found


class _Greatest:
    """Of pairs of a time and a number, the greatest number up to any time, by binary search."""

    def __init__(self, pairs: Iterable[tuple[float, float]]) -> None:
        ordered = sorted(pairs)
        self._times = [time_s for time_s, _ in ordered]
        self._greatest = list(accumulate((number for _, number in ordered), max, initial=-inf))

    def before(self, time_s: float) -> float:
        return self._greatest[bisect_left(self._times, time_s)]

    def until(self, time_s: float) -> float:
        return self._greatest[bisect_right(self._times, time_s)]


class _Write:
    def __init__(self, call: Operation, partition_ended_s: float | None) -> None:
        self.value = call.value
        self.began_s = call.began_s
        self.ended_s = max(call.ended_s, partition_ended_s or -inf)
        self.binds = partition_ended_s is None
        ttl_s = inf if call.ttl_s is None else call.ttl_s
        expires_s = self.began_s + ttl_s - LIFETIME_TOLERANCE_S
        self.absent_from_s = self.began_s if self.value is None else max(self.began_s, expires_s)
        """From when it can explain a read that finds no value."""
        self.gone_by_s = self.ended_s + ttl_s + LIFETIME_TOLERANCE_S


class _Register:
    """The writes to one key."""

    def __init__(self, writes: Sequence[_Write]) -> None:
        self._by_value = {write.value: write for write in reversed(writes)}
        self._last_begun = _Greatest((w.ended_s, w.began_s) for w in writes if w.binds)
        self._last_absence = _Greatest((w.absent_from_s, w.ended_s) for w in writes)

    def anomaly(self, read: Operation) -> Anomaly | None:
        # Whatever had ended before this moment was replaced before the read began.
        horizon_s = self._last_begun.before(read.began_s)
        if read.value is None:
            return None if self._last_absence.until(read.ended_s) >= horizon_s else "stale read"
        source = self._by_value.get(read.value)
        if source is None or source.began_s > read.ended_s:
            return "phantom value"
        if source.ended_s < horizon_s:
            return "stale read"
        return "late value" if read.began_s > source.gone_by_s else None


def _end_of_partition(call: Operation, latest_end: _Greatest) -> float | None:
    end_s = latest_end.until(call.ended_s)
    return end_s if call.began_s <= end_s else None
