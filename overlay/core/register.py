"""One key as a register: the calls that were made on it, and what each does to its state."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

LIFETIME_TOLERANCE_S = 1.0
"""How far from its lifetime a value may expire."""


@dataclass(slots=True)
class Operation:
    """One call. The value is None for a delete, and for a get that found no such key."""

    key: bytes
    value: bytes | None
    began_s: float
    ended_s: float = inf
    """Stays infinite unless the call succeeds or ends in a conflict."""
    ttl_s: float | None = None
    version: str | None = None
    """That of the value, if the answer gave it."""
    conditional: bool = False
    expected: str | None = None
    """The version that a conditional write asks for. None asks for no value."""
    conflict: bool = False


class State(NamedTuple):
    """What the key holds. Empty text stands for a value or a version that no call has seen."""

    value: bytes | str | None
    version: str | None
    expires_s: float = inf
    """From when it may be gone."""
    gone_s: float = inf
    """From when it must be."""


ABSENT = State(None, None)
UNSEEN = State("", "")


@dataclass(slots=True, eq=False)
class Step:
    """A call that has to take effect by `due_s`. If that is infinite, it need not at all."""

    call: Operation
    due_s: float
    answer: Operation
    """The call that sets `due_s`: this one, or an earlier read of what it wrote."""
    result: State | None = None
    """None for a read and for a conflict, which change nothing."""


class Register:
    def __init__(self, writes: Sequence[Operation], reads: Sequence[Operation]) -> None:
        """The reads are answered ones, in the order of their answers."""
        self.reads_of: defaultdict[bytes | None, list[Operation]] = defaultdict(list)
        for read in reads:
            self.reads_of[read.value].append(read)
        effective = [write for write in writes if not write.conflict]
        counts = Counter(write.value for write in effective)
        self.written_once = {v for v, count in counts.items() if count == 1 and v is not None}
        self.expected = {write.expected for write in writes if write.conditional}
        versioned = {read.value for read in reads if read.version is not None}
        self.is_ambiguous = any(
            counts[write.value] > 1 and write.version is None and write.value in versioned
            for write in effective
        )
        """Whether a version was read that may belong to any of several writes."""
        self.steps = [Step(call, call.ended_s, call) for call in reads]
        self.steps += [Step(call, call.ended_s, call) for call in writes if call.conflict]
        self.steps += map(self._write, effective)
        self.steps.sort(key=lambda step: step.call.began_s)

    def _write(self, write: Operation) -> Step:
        if write.value is None:
            return Step(write, write.ended_s, write, ABSENT)
        reads, version, answer = self.reads_of.get(write.value, ()), write.version, write
        if write.value in self.written_once:
            version = version or next((read.version for read in reads if read.version), None)
            seen = (r for r in reads if r.ended_s >= write.began_s and r.version in (None, version))
            answer = min(write, next(seen, write), key=lambda call: call.ended_s)
        is_seen = reads or (version is not None and version in self.expected)
        result = State(write.value, version or "") if is_seen else UNSEEN
        if write.ttl_s is not None:
            result = result._replace(
                expires_s=write.began_s + write.ttl_s - LIFETIME_TOLERANCE_S,
                gone_s=write.ended_s + write.ttl_s + LIFETIME_TOLERANCE_S,
            )
        return Step(write, answer.ended_s, answer, result)
