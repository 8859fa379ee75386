from itertools import combinations
from math import pi
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from overlay.core.geometry import distance
from overlay.core.link_rule import Site, expected_links, in_reach
from overlay.core.records import PeerRecord
from overlay.core.ring import position_of_id, theta_of


@given(st.floats(4, 60), st.floats(0, pi))
def test_peers_on_the_floor_are_linked_even_at_opposite_angles(disc, theta):
    a, b = (Site(PeerRecord("0" * 32, "a:1", disc / 2, t, disc)) for t in (theta, theta + pi))
    assert in_reach(a, b) and in_reach(b, a)


@pytest.mark.parametrize("size", [1, 2, 7, 8, 150])
def test_the_expected_links_are_those_of_the_rule_as_written(size):
    rng, records = Random(size), []
    for peer_id in sorted(f"{rng.getrandbits(128):032x}" for _ in range(size)):
        disc = rng.uniform(10, 16)
        r, theta = rng.uniform(disc / 2, disc), theta_of(position_of_id(peer_id))
        records.append(PeerRecord(peer_id, "a:1", r, theta, disc))
    plain = {record.id: set() for record in records}
    for (i, a), (j, b) in combinations(enumerate(records), 2):
        near = distance(a.coordinates, b.coordinates) <= max(a.disc_radius, b.disc_radius)
        if near or min(j - i, size - (j - i)) <= 3:
            plain[a.id].add(b.id)
            plain[b.id].add(a.id)
    assert expected_links(records) == plain
