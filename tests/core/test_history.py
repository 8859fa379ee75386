"""The history checker, on histories that are written out by hand."""

import sys
from math import inf

import pytest

from overlay.core.history import History
from overlay.core.register import Operation


def anomalies(writes, *reads, partitions=()):
    history = History(
        [Operation(b"k", *write) for write in writes], [Operation(b"k", *read) for read in reads]
    )
    return [violation.anomaly for violation in history.violations(partitions)]


OVERWRITTEN = [(b"a", 0, 1), (b"b", 2, 3)]


@pytest.mark.parametrize(
    ("writes", "read"),
    [
        ([], (None, 0, 1)),
        (OVERWRITTEN, (None, 0.5, 4)),
        (OVERWRITTEN, (b"a", 2.5, 4)),
        (OVERWRITTEN, (b"b", 1.5, 2.5)),
        (OVERWRITTEN, (b"b", 4, 5)),
        (OVERWRITTEN, (b"never answered", 4, inf)),
        ([(b"a", 0, 2), (b"b", 1, 3)], (b"a", 4, 5)),
        ([(b"failed", 0, inf), (b"b", 2, 3)], (b"failed", 4, 5)),
        ([(b"a", 0, 1), (b"failed", 2, inf)], (b"a", 4, 5)),
        ([(b"a", 0, 1), (None, 2, 3)], (None, 4, 5)),
        ([(b"a", 0, 1, 10)], (b"a", 10, 11)),
        ([(b"a", 0, 1, 10)], (None, 10, 11)),
    ],
)
def test_a_read_that_some_write_explains_is_right(writes, read):
    assert anomalies(writes, read) == []


@pytest.mark.parametrize(
    ("writes", "read", "anomaly"),
    [
        (OVERWRITTEN, (b"a", 4, 5), "lost write"),
        (OVERWRITTEN, (None, 1.5, 1.6), "lost write"),
        (OVERWRITTEN, (b"b", 1, 1.5), "phantom value"),
        ([(b"a", 0, 1), (None, 2, 3)], (b"a", 4, 5), "lost write"),
        ([(None, 0, 1), (b"a", 2, 3)], (None, 4, 5), "lost write"),
        ([(b"a", 0, 1, 10)], (None, 5, 6), "lost write"),
        ([(b"a", 0, 1, 10)], (b"a", 13, 14), "late value"),
    ],
)
def test_any_other_read_is_named(writes, read, anomaly):
    assert anomalies(writes, read) == [anomaly]


def test_a_write_that_shows_in_the_end_was_not_lost():
    assert anomalies(OVERWRITTEN, (b"a", 4, 5), (b"b", 6, 7)) == ["stale read"]


def test_reads_may_not_go_back_and_forth():
    writes = [(b"1", 0, 2), (b"2", 1, 3)]
    reads = [(value, at, at + 1) for at, value in ((4, b"1"), (6, b"2"), (8, b"1"))]
    assert anomalies(writes, *reads) == ["stale read"]


def test_a_write_without_an_answer_takes_effect_at_most_once():
    writes = [(b"a", 0, inf), (b"b", 3, 4)]
    assert anomalies(writes, (b"a", 1, 2), (b"a", 5, 6), (b"b", 7, 8)) == ["stale read"]


def test_a_write_has_one_version():
    reads = (b"a", 2, 3, None, "v1"), (b"a", 4, 5, None, "v2")
    assert anomalies([(b"a", 0, 1)], *reads) == ["changed version"]


def test_a_version_that_may_be_of_either_of_two_writes_is_undecided():
    assert anomalies([(b"a", 0, 1), (b"a", 2, 3)], (b"a", 4, 5, None, "v")) == ["undecided"]


def test_a_violation_names_the_key_the_time_and_the_calls():
    history = History([Operation(b"k", *w) for w in OVERWRITTEN], [Operation(b"k", b"a", 4, 5)])
    assert list(map(str, history.violations())) == [
        "lost write: b'k': at 5.000 s, read b'a' from 4.000 to 5.000 s; against "
        "put b'a' from 0.000 to 1.000 s; put b'b' from 2.000 to 3.000 s"
    ]


def test_a_partition_excuses_only_the_calls_within_it():
    assert anomalies(OVERWRITTEN, (b"a", 4, 5), partitions=[(3.5, 4.5)]) == []
    assert anomalies(OVERWRITTEN, (b"a", 4, 5), partitions=[(1.5, 2.5)]) == []
    assert anomalies(OVERWRITTEN, (b"a", 4, 5), partitions=[(3.2, 3.8)]) == ["lost write"]
    assert anomalies(OVERWRITTEN, (None, 4, 5), partitions=[(1.5, 2.5)]) == ["lost write"]


def test_a_history_ten_times_as_long_takes_about_ten_times_the_steps():
    def steps(count):
        writes = [Operation(b"k", b"%d" % n, n, n + 0.2, 0.1) for n in range(count)]
        seen = [b"%d" % n if n % 2 else None for n in range(count)]
        reads = [Operation(b"k", value, n + 0.5, n + 0.7) for n, value in enumerate(seen)]
        partitions = [(n + 0.8, n + 0.9) for n in range(0, count, 10)]
        taken, outer = [], sys.gettrace()

        def trace(*_):
            taken.append(None)
            return trace

        sys.settrace(trace)
        try:
            assert History(writes, reads).violations(partitions) == []
        finally:
            sys.settrace(outer)
        return len(taken)

    assert steps(500) < 11 * steps(50)
