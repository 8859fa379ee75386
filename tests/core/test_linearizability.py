"""The search against one that tries every order, and on histories that would make that explode."""

from math import inf
from random import Random

import pytest

from benchmarks.checker import generated_history
from overlay.core import linearizability
from overlay.core.history import History
from overlay.core.register import Operation


def has_order(history, versions):
    """By brute force. A call takes effect at the earliest moment that the order allows."""

    def goes_on(left, holder, now):
        due = min((call.ended_s for call, _ in left), default=inf)
        if due == inf:
            return True
        ttl = inf if holder is None or holder.ttl_s is None else holder.ttl_s
        if ttl < inf:
            due = min(due, holder.ended_s + ttl + 1)
            if (at := max(now, holder.began_s + ttl - 1)) <= due and goes_on(left, None, at):
                return True
        value, version = (holder.value, versions(holder)) if holder else (None, None)
        for place, (call, is_write) in enumerate(left):
            if not is_write:
                fits = call.value == value and call.version in (None, version)
            else:
                fits = not call.conditional or (call.expected != version) == call.conflict
            after = (call if call.value else None) if is_write and not call.conflict else holder
            at, rest = max(now, call.began_s), left[:place] + left[place + 1 :]
            if fits and at <= due and goes_on(rest, after, at):
                return True
        return False

    calls = [(each, True) for each in history.writes] + [(each, False) for each in history.reads]
    return goes_on(calls, None, -inf)


def version_of(call):
    return call.value and call.value.decode()


def random_history(rng):
    """Calls that were made on a true register, of which some are then falsified."""
    history, value, repeats, spread = History(), None, rng.random() < 0.3, rng.choice([1, 3, 6])
    known = [None]
    for now in range(rng.randint(2, 9)):
        call = Operation(b"k", value, now - rng.randint(0, spread), now + rng.randint(0, spread))
        if rng.random() < 0.45:
            if rng.random() < 0.35:
                call.value = rng.choice([None, *(write.value for write in history.writes)])
            if rng.random() < 0.7:
                known.append(version_of(call))
                call.version = known[-1]
            history.reads.append(call)
            continue
        call.value = None if rng.random() < 0.25 else b"%d" % (now % 2 if repeats else now)
        call.version = version_of(call) if repeats else None
        if call.value and rng.random() < 0.25:
            call.ttl_s = rng.randint(1, 4)
        if rng.random() < 0.5:
            call.conditional, call.expected = True, rng.choice(known[-2:])
            call.conflict = (call.expected != (value and value.decode())) ^ (rng.random() < 0.3)
        if not call.conflict:
            value = call.value
        if rng.random() < 0.25:
            call.ended_s, call.conflict = inf, False
        history.writes.append(call)
    return history


def test_the_verdict_is_that_of_trying_every_order():
    verdicts = []
    for seed in range(3000):
        history = random_history(Random(seed))
        found = [each.anomaly for each in history.violations()]
        assert "undecided" not in found
        assert has_order(history, version_of) == (not found), seed
        verdicts.append(not found)
    assert 0.15 < verdicts.count(False) / len(verdicts) < 0.85


@pytest.mark.parametrize(("at_once", "unknown"), [(1, 0.5), (10, 0.3)])
def test_planted_stale_reads_are_each_found_among_many_unknown_outcomes(at_once, unknown):
    history = generated_history(1000, at_once, unknown, Random(1))
    assert history.violations() == []
    old = next(read for read in history.reads if read.value)
    planted = [Operation(b"k", old.value, at, at + 1) for at in (300, 600)]
    history.reads += planted
    assert [each.read for each in history.violations()] == planted


def test_hundreds_of_writes_and_reads_at_once_are_decided():
    writes = [Operation(b"k", b"%d" % n, 0, 10 + n) for n in range(200)]
    reads = [Operation(b"k", b"%d" % (n % 200), 1, 500 - n / 10) for n in range(1000)]
    late = [Operation(b"k", b"7", 600, 601), Operation(b"k", b"8", 602, 603)]
    assert History(writes, reads + late[:1]).violations() == []
    assert [each.read for each in History(writes, reads + late).violations()] == late[1:]


def test_a_search_that_is_cut_short_never_gives_a_wrong_verdict(monkeypatch):
    monkeypatch.setattr(linearizability, "MOST_CONFIGURATIONS", 1)
    undecided = 0
    for seed in range(600):
        history = random_history(Random(seed))
        found = [each.anomaly for each in history.violations()]
        undecided += found[:1] == ["undecided"]
        assert found[:1] == ["undecided"] or has_order(history, version_of) == (not found), seed
    assert undecided
