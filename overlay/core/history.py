"""Checks that a record of calls on the store is linearizable. It sees only what the callers saw.

Each key is judged alone. A write that got no answer may take effect once at any later time, or
never. A version is known only from the answers that give it.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate
from math import inf
from operator import attrgetter
from typing import Literal

from overlay.core.linearizability import Failure, failures
from overlay.core.records import VersionedValue
from overlay.core.register import LIFETIME_TOLERANCE_S, Register, Step
from overlay.core.register import Operation as Operation

Interval = tuple[float, float]
Anomaly = Literal[
    "lost write",
    "stale read",
    "late value",
    "phantom value",
    "changed version",
    "double winner",
    "effective loser",
    "false conflict",
    "undecided",
]

_BEGAN, _ENDED = attrgetter("began_s"), attrgetter("ended_s")


@dataclass(frozen=True, slots=True)
class Violation:
    anomaly: Anomaly
    read: Operation
    """The call whose answer no order explains. It may be a conditional write."""
    against: tuple[str, ...] = ()
    """The calls that it is at odds with."""

    @property
    def key(self) -> bytes:
        return self.read.key

    @property
    def time_s(self) -> float:
        return self.read.ended_s

    @property
    def detail(self) -> str:
        call = described(self.read, is_write=self.read.conditional)
        against = f"; against {'; '.join(self.against)}" if self.against else ""
        return f"at {self.time_s:.3f} s, {call}{against}"

    def __str__(self) -> str:
        return f"{self.anomaly}: {self.key!r}: {self.detail}"


@dataclass(slots=True)
class History:
    writes: list[Operation] = field(default_factory=list)
    reads: list[Operation] = field(default_factory=list)

    def judged_reads(self, partitions: Sequence[Interval] = ()) -> list[Operation]:
        """The reads that gave an answer, outside these intervals."""
        intervals = _Intervals(partitions)
        return [read for read in self.reads if read.ended_s < inf and not intervals.touch(read)]

    def violations(self, partitions: Sequence[Interval] = ()) -> list[Violation]:
        """The answers that no order of the calls explains, earliest first.

        The answers of calls that touch one of `partitions` are set aside.
        """
        intervals = _Intervals(partitions)
        keys: defaultdict[bytes, History] = defaultdict(History)
        for write in self.writes:
            unknown = intervals.touch(write) and replace(write, ended_s=inf, conflict=False)
            keys[write.key].writes.append(unknown or write)
        for read in sorted(self.judged_reads(partitions), key=_ENDED):
            keys[read.key].reads.append(read)
        found = (violation for calls in keys.values() for violation in _violations(calls))
        return sorted(found, key=lambda violation: violation.time_s)


def answered_read(
    key: bytes, state: VersionedValue | None, began_s: float, ended_s: float
) -> Operation:
    value, version = (None, None) if state is None else (state.value, state.version)
    return Operation(key, value, began_s, ended_s, version=version)


def described(call: Operation, *, is_write: bool) -> str:
    value = repr(call.value and call.value[:20].rstrip())
    text = f"read {value}" if not is_write else "delete" if call.value is None else f"put {value}"
    if call.ttl_s is not None:
        text += f" for {call.ttl_s:g} s"
    if call.conditional:
        text += f" if {call.expected or 'absent'}"
    if call.version is not None:
        text += f" as {call.version}"
    ending = "with no answer" if call.ended_s == inf else f"to {call.ended_s:.3f} s"
    return f"{text} from {call.began_s:.3f} {ending}{', a conflict' if call.conflict else ''}"


class _Intervals:
    def __init__(self, intervals: Sequence[Interval]) -> None:
        ordered = sorted(intervals)
        self._starts = [start for start, _ in ordered]
        self._latest_ends = list(accumulate((end for _, end in ordered), max))

    def touch(self, call: Operation) -> bool:
        begun = bisect_right(self._starts, call.ended_s)
        return begun > 0 and call.began_s <= self._latest_ends[begun - 1]


def _violations(calls: History) -> Iterator[Violation]:
    register = Register(calls.writes, calls.reads)
    found = failures(register)
    if register.is_ambiguous and not found:
        yield Violation("undecided", calls.reads[-1])
    if found:
        yield from map(_Diagnosis(register, found).violation, found)


def _later(one: Step, other: Step) -> Step:
    return one if one.call.began_s > other.call.began_s else other


class _Diagnosis:
    """Names the failures of one key, and finds the calls that each is at odds with."""

    def __init__(self, register: Register, found: Sequence[Failure]) -> None:
        self._writers: defaultdict[bytes | None, list[Step]] = defaultdict(list)
        self._holders: dict[str | None, Step] = {}
        self._winners: defaultdict[str | None, list[Step]] = defaultdict(list)
        reads = []
        for step in register.steps:
            call = step.call
            if step.result or call.conflict:
                self._writers[call.value].append(step)
            else:
                reads.append(call)
            if step.result and step.result.version:
                self._holders[step.result.version] = step
            if step.result and call.expected and step.due_s < inf:
                self._winners[call.expected].append(step)
        self._last_read = max(reads, key=_BEGAN, default=None)
        failed = {failure.step for failure in found if not failure.step.result}
        sound = (
            s for s in register.steps if s.due_s < inf and not (s in failed or s.call.conflict)
        )
        self._sound = sorted(sound, key=lambda step: step.due_s)
        self._latest = list(accumulate(self._sound, _later))

    def violation(self, failure: Failure) -> Violation:
        step, call = failure.step, failure.step.call
        if not failure.is_certain:
            return Violation("undecided", step.answer)
        anomaly: Anomaly
        if call.conditional:
            anomaly = "false conflict" if call.conflict else "double winner"
            rival = next((each for each in self._winners[call.expected] if each is not step), None)
            causes = [self._holders.get(call.expected), rival or self._before(call), step]
        else:
            anomaly, source = self._of_read(call)
            is_stale = anomaly in ("stale read", "lost write")
            causes = [source, self._before(call) if is_stale else None]
        texts = (text for cause in causes if cause for text in self._evidence(cause, step.answer))
        return Violation(anomaly, step.answer, tuple(dict.fromkeys(texts)))

    def _of_read(self, read: Operation) -> tuple[Anomaly, Step | None]:
        """The anomaly, and the write that was read."""
        stale: Anomaly = "lost write" if read is self._last_read else "stale read"
        if read.value is None:
            return stale, None
        writers = (s for s in self._writers[read.value] if s.call.began_s <= read.ended_s)
        source = max(writers, key=lambda s: (bool(s.result), s.call.began_s), default=None)
        if source is None:
            return "phantom value", None
        if source.result is None:
            return "effective loser", source
        if read.version not in (None, source.result.version):
            return "changed version", source
        is_late = (
            read.began_s > source.call.ended_s + (source.call.ttl_s or inf) + LIFETIME_TOLERANCE_S
        )
        return "late value" if is_late else stale, source

    def _before(self, call: Operation) -> Step | None:
        """Of the calls that had ended when this one began, the last one with another value."""
        count = bisect_left(self._sound, call.began_s, key=lambda step: step.due_s)
        lasts = (self._latest[count - 1], self._sound[count - 1]) if count else ()
        return next((step for step in lasts if step.call.value != call.value), None)

    def _evidence(self, step: Step, blamed: Operation) -> Iterator[str]:
        """A call, with the write that it read or the read that first showed it."""
        is_write = bool(step.result or step.call.conflict)
        if not is_write and len(writers := self._writers[step.call.value]) == 1:
            yield described(writers[0].call, is_write=True)
        if step.call is not blamed:
            yield described(step.call, is_write=is_write)
        if step.answer is not step.call and step.answer is not blamed:
            yield described(step.answer, is_write=False)
