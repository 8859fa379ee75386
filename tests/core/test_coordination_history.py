"""The checker of conditional writes and watches finds each thing that it looks for."""

import pytest

from overlay import VersionedValue
from overlay.core.coordination_history import ConditionalCall, CoordinationHistory, Watch


def call(value, expected, outcome, version=None, at=0.0, ttl=None):
    return ConditionalCall(b"k", value, expected, at, ttl, outcome, at + 1, version)


def state(version):
    return VersionedValue(version.encode(), version, None)


FIRST = call(b"1", None, "won", "1")


@pytest.mark.parametrize(
    ("calls", "seen", "anomalies"),
    [
        ([FIRST, call(b"2", "1", "won", "2"), call(b"3", "1", "conflict")], "2", set()),
        ([FIRST, call(b"2", "1", "won", "2"), call(b"3", "1", "unknown")], "2", set()),
        ([FIRST, call(None, "1", "unknown"), call(b"2", None, "won", "2")], "2", set()),
        ([call(b"1", None, "won", "1", ttl=5), call(b"2", None, "won", "2", at=6)], "2", set()),
        ([FIRST, call(b"2", "1", "won", "2"), call(b"3", "1", "won", "3")], "3", {"double winner"}),
        ([FIRST, call(b"2", "1", "won", "2"), call(b"3", "1", "unknown")], "3", {"double winner"}),
        ([FIRST, call(None, "1", "won"), call(None, "1", "won")], None, {"double winner"}),
        ([FIRST, call(b"2", None, "won", "2")], "2", {"double winner"}),
        ([FIRST, call(b"2", "1", "conflict")], "2", {"effective loser"}),
        ([FIRST, call(b"2", "1", "conflict", at=2)], "1", {"false conflict"}),
    ],
)
def test_writes(calls, seen, anomalies):
    history = CoordinationHistory(calls, last_states={b"k": seen and state(seen)})
    history.note_read(b"k", seen and state(seen))
    assert {finding.anomaly for finding in history.findings()} == anomalies


@pytest.mark.parametrize(
    ("states", "is_running", "anomalies"),
    [
        (["1", None, "3"], True, set()),
        (["1"], False, set()),
        (["2", None, "1", "3"], True, {"watch went backwards"}),
        (["3", "3"], True, {"watch went backwards"}),
        (["1", "2"], True, {"watch stayed behind"}),
        ([], True, {"watch stayed behind"}),
    ],
)
def test_watches(states, is_running, anomalies):
    watch = Watch(b"k", [each and state(each) for each in states], is_running)
    history = CoordinationHistory(watches=[watch], last_states={b"k": state("3")})
    assert {finding.anomaly for finding in history.watch_findings()} == anomalies
