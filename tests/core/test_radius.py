from math import sqrt
from random import Random

import pytest

from overlay.core.link_rule import Site
from overlay.core.radius import (
    core_change,
    draw,
    estimate_size,
    has_uplinks,
    is_outdated,
    most_crowded,
    on_floor,
    widest_gaps,
)
from overlay.core.records import PeerRecord
from overlay.core.ring import CIRCLE


def at(theta):
    return PeerRecord("0" * 32, "a:1", 0, theta, 0)


def test_a_draw_ends_in_the_core_or_with_two_uplinks():
    rng = Random(0)
    core = [Site(on_floor(at(step / 7), 1000)) for step in range(44)]
    drawn = [draw(at(rng.uniform(0, 6)), 1000, core, rng) for _ in range(300)]
    assert all(record.in_core or has_uplinks(Site(record), core) for record in drawn)
    assert 0 < sum(record.in_core for record in drawn) < 90
    assert not any(draw(at(1), 1000, core, rng, core=False).in_core for _ in range(100))
    assert draw(at(1), 1000, core[:1], rng).in_core


def test_a_core_members_radius_lasts_from_a_third_of_the_size_to_double():
    record = on_floor(at(0), 900)
    assert [is_outdated(record, size) for size in (290, 310, 1790, 1830)] == [1, 0, 0, 1]


@pytest.mark.parametrize("size", [1, 2, 10, 50, 1000, 10_000])
def test_one_change_brings_the_core_to_a_size_at_which_it_stays(size):
    for members in range(1, min(size, 400) + 1):
        after = members + core_change(members, size)
        assert sqrt(size) <= after <= max(8, 2 * sqrt(size))
        assert core_change(after, size) == 0


def test_the_core_is_filled_where_it_is_thin_and_thinned_where_it_is_crowded():
    eighth = CIRCLE // 8
    assert sorted(widest_gaps([0, 2 * eighth], 2)) == [4 * eighth, 6 * eighth]
    assert widest_gaps([7 * eighth], 1) == [3 * eighth]
    assert most_crowded([0, 5, 10, 3 * eighth, 6 * eighth], 1) == [5]


def test_a_stray_from_a_tiny_network_does_not_spoil_the_estimate():
    assert estimate_size([0.0008, 0.001, 0.0012, 0.5]) == pytest.approx(1000)
