"""Holds a record of calls against what the store promises. It sees only what the callers saw.

A read is right if some write explains it that no acknowledged write had replaced when the read
began. A write that failed may take effect at any later time. Every put to a key must have a value
of its own, so that a read names its write.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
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
        answered = (read for read in self.reads if read.ended_s < inf)
        return [read for read in answered if _end_of_partition(read, partitions) is None]

    def violations(self, partitions: Sequence[Interval] = ()) -> list[Violation]:
        """A key that is still stale at its last read has lost a write.

        Within `partitions`, reads are not judged, and a write may or may not last.
        """
        writes: defaultdict[bytes, list[_Write]] = defaultdict(list)
        for write in self.writes:
            writes[write.key].append(_Write(write, _end_of_partition(write, partitions)))
        reads = sorted(self.judged_reads(partitions), key=lambda read: read.began_s)
        last_reads = {read.key: read for read in reads}
        found = []
        for read in reads:
            anomaly = _anomaly(read, writes[read.key])
            if anomaly == "stale read" and read is last_reads[read.key]:
                anomaly = "lost write"
            if anomaly is not None:
                found.append(Violation(anomaly, read))
        return found


class _Write:
    def __init__(self, call: Operation, partition_ended_s: float | None) -> None:
        self.value = call.value
        self.began_s = call.began_s
        self.ended_s = max(call.ended_s, partition_ended_s or -inf)
        self.binds = partition_ended_s is None
        ttl_s = inf if call.ttl_s is None else call.ttl_s
        self.lasts_until_s = self.began_s + ttl_s - LIFETIME_TOLERANCE_S
        self.gone_by_s = self.ended_s + ttl_s + LIFETIME_TOLERANCE_S


def _anomaly(read: Operation, writes: list[_Write]) -> Anomaly | None:
    # Whatever had ended before this moment was replaced before the read began.
    horizon_s = max(
        (write.began_s for write in writes if write.binds and write.ended_s < read.began_s),
        default=-inf,
    )
    begun = [write for write in writes if write.began_s <= read.ended_s]
    current = [write for write in begun if write.ended_s >= horizon_s]
    if read.value is None:
        absent = any(w.value is None or w.lasts_until_s <= read.ended_s for w in current)
        return None if absent or horizon_s == -inf else "stale read"
    source = next((write for write in begun if write.value == read.value), None)
    if source is None:
        return "phantom value"
    if source not in current:
        return "stale read"
    return "late value" if read.began_s > source.gone_by_s else None


def _end_of_partition(call: Operation, partitions: Sequence[Interval]) -> float | None:
    ends = [end for start, end in partitions if call.began_s <= end and start <= call.ended_s]
    return max(ends, default=None)
