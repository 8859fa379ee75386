from hypothesis import given
from hypothesis import strategies as st

from overlay.core.arcs import (
    difference,
    includes,
    intersection,
    owned_by,
    replicas_of,
    split,
    under_replicated,
    union,
)
from overlay.core.ring import (
    CIRCLE,
    id_of_public_key,
    owner,
    position_of_id,
    position_of_key,
    ring_of,
)

positions = st.integers(0, CIRCLE - 1) | st.integers(-20, 20).map(lambda n: n % CIRCLE)
swarms = st.lists(positions, min_size=1, max_size=9, unique=True).map(
    lambda found: sorted(f"{position:016x}" + "0" * 16 for position in found)
)
small_arcs = st.lists(st.tuples(st.integers(0, 30), st.integers(0, 30))).map(lambda a: union(a, []))


def test_ids_and_positions_come_from_sha256():
    assert id_of_public_key(b"abc") == "ba7816bf8f01cfea414140de5dae2223"
    assert position_of_key(b"abc") == position_of_id(id_of_public_key(b"abc")) == 0xBA7816BF8F01CFEA


def test_the_owner_is_nearest_round_the_circle_and_a_tie_goes_to_the_lower_id():
    low, high = f"{10:016x}" + "f" * 16, f"{CIRCLE - 10:016x}" + "0" * 16
    assert [owner(p, [high, low]) for p in (1, 0, CIRCLE - 1)] == [low, low, high]


def test_a_ring_has_three_places_on_each_side_or_everyone():
    assert ring_of(0, "abcdefghi") == list("bichdg")
    assert ring_of(1, "abc") == list("ca")
    assert ring_of(0, "a") == []


@given(swarms, positions)
def test_arcs_agree_with_the_owner_and_the_replicas_even_at_their_edges(ids, somewhere):
    edges = [edge for index in range(len(ids)) for span in owned_by(index, ids) for edge in span]
    for position in [somewhere, *edges]:
        owners = [peer for i, peer in enumerate(ids) if includes(owned_by(i, ids), position)]
        holders = {peer for i, peer in enumerate(ids) if includes(owned_by(i, ids, 2), position)}
        assert owners == [owner(position, ids)] == replicas_of(position, ids)[:1]
        assert holders == set(replicas_of(position, ids))
        assert len(holders) == min(5, len(ids))


def members(arcs):
    return {position for first, last in arcs for position in range(first, last + 1)}


@given(small_arcs, small_arcs)
def test_arcs_behave_as_sets(a, b):
    assert members(union(a, b)) == members(a) | members(b)
    assert members(intersection(a, b)) == members(a) & members(b)
    assert members(difference(a, b)) == members(a) - members(b)
    assert union([part for span in a for part in split(span, 4)], []) == a


def test_a_missing_or_old_copy_makes_a_key_under_replicated():
    holdings = {digit * 32: [(5, 2, "w"), (6, 1, "w"), (7, 1, "w")] for digit in "123"}
    assert under_replicated(holdings) == (3, 0)
    holdings["2" * 32] = [(5, 1, "w"), (6, 1, "w")]
    assert under_replicated(holdings) == (3, 2)
