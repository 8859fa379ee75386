from random import Random
from statistics import fmean

import pytest
from hypothesis import given
from hypothesis import strategies as st

from overlay import Conditions
from overlay.core.conditions import NetworkConditions, Pacer

MATRIX = {0: (0.0, 100.0), 1: (100.0, 20.0)}


def test_a_peers_own_conditions_replace_everyones_and_the_worse_of_two_holds():
    network = NetworkConditions(everyone=Conditions(delay_s=0.05, loss=0.01))
    network = network.changed({"delay_s": 0.01}, [1]).changed({"bandwidth_bps": 1e6}, [2])
    assert network.between(0, 3) == Conditions(delay_s=0.05, loss=0.01)
    assert network.between(0, 1) == network.between(1, None) == Conditions(delay_s=0.01, loss=0.01)
    assert network.between(1, 2) == Conditions(delay_s=0.05, loss=0.01, bandwidth_bps=1e6)
    assert list(network.changed({"delay_s": 0.0}).peers) == [2]


@pytest.mark.parametrize(("sender", "receiver", "delay_s"), [(0, 1, 0.051), (3, 5, 0.011)])
def test_a_peer_needs_only_its_row_of_the_matrix_which_wraps_round(sender, receiver, delay_s):
    network = NetworkConditions(everyone=Conditions(delay_s=0.001), round_trips_ms=MATRIX)
    for view in (network, network.for_site(receiver)):
        assert view.between(sender, receiver).delay_s == pytest.approx(delay_s)
    assert len(network.for_site(receiver).round_trips_ms) == 1


@given(st.lists(st.tuples(st.floats(0, 0.1), st.integers(0, 20_000)), min_size=1), st.randoms())
def test_messages_keep_their_order_and_never_beat_the_bandwidth(messages, rng):
    conditions = Conditions(delay_s=0.01, jitter_s=0.02, loss=0.05, bandwidth_bps=1e6)
    pacer, now, last_at, sent = Pacer(Random(rng.random())), 0.0, 0.0, 0
    for gap_s, size in messages:
        now, sent = now + gap_s, sent + size
        first_at, arrives_at = pacer.schedule(now, size, conditions)
        assert max(now, last_at) <= first_at <= arrives_at >= 8 * sent / 1e6 - 1e-9
        last_at = arrives_at


def delays(conditions, size=10):
    rng = Random(1)
    return [Pacer(rng).schedule(0, size, conditions)[1] for _ in range(5000)]


def test_jitter_spreads_evenly_round_the_delay():
    found = delays(Conditions(delay_s=0.05, jitter_s=0.01))
    assert (min(found), fmean(found), max(found)) == pytest.approx((0.04, 0.05, 0.06), abs=3e-4)


def test_a_lost_segment_costs_a_timeout_alone_and_a_round_trip_within_a_long_message():
    lossy = Conditions(delay_s=0.01, loss=0.02)
    late = [each for each in delays(lossy) if each > 0.01]
    assert len(late) == pytest.approx(100, rel=0.25) and min(late) == pytest.approx(0.23)
    assert sorted(delays(lossy, 100_000))[2500] == pytest.approx(0.03)
