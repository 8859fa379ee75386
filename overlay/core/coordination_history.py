"""Holds a record of watches against their promises, and hands conditional writes to `History`."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from math import inf, nextafter
from typing import Literal, NamedTuple

from overlay.core import history
from overlay.core.history import History, answered_read
from overlay.core.records import VersionedValue
from overlay.core.register import Operation

Anomaly = history.Anomaly | Literal["watch went backwards", "watch stayed behind"]


@dataclass(slots=True)
class ConditionalCall:
    """The value is None for a delete, and `expected` for a write that asked for no value."""

    key: bytes
    value: bytes | None
    expected: str | None
    began_s: float
    ttl_s: float | None = None
    outcome: Literal["won", "conflict", "unknown"] = "unknown"
    ended_s: float = inf
    version: str | None = None

    def as_operation(self) -> Operation:
        return Operation(
            self.key,
            self.value,
            self.began_s,
            inf if self.outcome == "unknown" else self.ended_s,
            self.ttl_s,
            self.version,
            conditional=True,
            expected=self.expected,
            conflict=self.outcome == "conflict",
        )


@dataclass(slots=True)
class Watch:
    key: bytes
    states: list[VersionedValue | None] = field(default_factory=list)
    is_running: bool = True
    """Only one that lasted to the end must have reached the last state."""


class Finding(NamedTuple):
    anomaly: Anomaly
    key: bytes
    detail: str

    def __str__(self) -> str:
        return f"{self.anomaly}: {self.key!r}: {self.detail}"


@dataclass(slots=True)
class CoordinationHistory:
    calls: list[ConditionalCall] = field(default_factory=list)
    """Nothing else writes to their keys."""
    watches: list[Watch] = field(default_factory=list)
    seen: dict[tuple[bytes, bytes], str] = field(default_factory=dict)
    """The version of each key and value that a read has returned."""
    last_states: dict[bytes, VersionedValue | None] = field(default_factory=dict)
    """What was read once all calls had ended, and the watches had had time."""
    reads: list[Operation] = field(default_factory=list)
    """Those whose times are known."""

    def note_read(self, key: bytes, state: VersionedValue | None) -> None:
        if state is not None:
            self.seen[key, state.value] = state.version

    def findings(self) -> list[Finding]:
        violations = self.history().violations()
        found = (Finding(each.anomaly, each.key, each.detail) for each in violations)
        return [*found, *self.watch_findings()]

    def history(self) -> History:
        """What was seen at no known time counts as a read that lasted for the whole run."""
        seen = {(key, value, version) for (key, value), version in self.seen.items()}
        seen |= {(w.key, s.value, s.version) for w in self.watches for s in w.states if s}
        seen -= {(read.key, read.value, read.version) for read in self.reads}
        times = [t for c in self.calls for t in (c.began_s, c.ended_s) if t < inf]
        end_s = max([0.0, *times, *(read.ended_s for read in self.reads)])
        untimed = [Operation(k, value, -inf, end_s, version=v) for k, value, v in sorted(seen)]
        if not self.reads:
            lasts = ((key, state) for key, state in self.last_states.items() if state)
            after_s = nextafter(end_s, inf)
            untimed += [answered_read(key, state, after_s, after_s) for key, state in lasts]
        return History([call.as_operation() for call in self.calls], self.reads + untimed)

    def watch_findings(self) -> list[Finding]:
        return [finding for watch in self.watches for finding in self._judge_watch(watch)]

    def _judge_watch(self, watch: Watch) -> Iterator[Finding]:
        versions = [state.version for state in watch.states if state is not None]
        for earlier, later in pairwise(versions):
            if later <= earlier:
                yield Finding("watch went backwards", watch.key, f"{later} came after {earlier}")
        if watch.is_running and watch.key in self.last_states:
            reached = [_version(state) for state in watch.states[-1:]]
            if reached != [last := _version(self.last_states[watch.key])]:
                yield Finding("watch stayed behind", watch.key, f"it has {reached}, not {last}")


def _version(state: VersionedValue | None) -> str | None:
    return None if state is None else state.version
