"""The table's short cuts, held equal to the plain rules."""

from random import Random
from types import SimpleNamespace

import pytest

from overlay.core.forwarding import gpgf_step, ogf_step
from overlay.core.geometry import cosh_distance
from overlay.core.link_rule import in_reach
from overlay.core.messages import Forward, Hello, Vitals
from overlay.core.records import PeerRecord
from overlay.core.ring import CIRCLE, owner, position_of_id, ring_of, theta_of
from overlay.node.routing.forwarding.next_hop import Onward
from overlay.node.routing.neighbors.table import RESPONSIVE, Neighbor, Table
from overlay.node.routing.topologies.resilient.next_hop import GpgfThenRing


def random_record(rng, near=None):
    position = rng.getrandbits(64) if near is None else (near + rng.randint(-9, 9) * 2**50) % CIRCLE
    peer_id, disc = f"{position:016x}{rng.getrandbits(64):016x}", rng.uniform(14, 20)
    return PeerRecord(peer_id, "a:1", rng.uniform(disc / 2, disc), theta_of(position), disc)


def random_table(rng):
    """A table that has seen additions, moves and removals, with neighbours crowded near zero."""
    table = Table(random_record(rng))
    for _ in range(rng.choice([0, 1, 5, 9, 200])):
        record = random_record(rng, rng.choice([None, None, 0]))
        table.add(Neighbor(None, Hello(record, Vitals(0, 0, 1), 0), 0))
        assert len(table.ring) == min(6, len(table))
    for neighbor in rng.sample(table.neighbors, len(table) // 4):
        table.remove(neighbor)
    return table


@pytest.mark.parametrize("seed", range(40))
def test_the_pruned_searches_agree_with_looking_at_every_neighbour(seed):
    rng = Random(seed)
    table = random_table(rng)
    latency_s = {n: rng.uniform(0, 0.3) for n in table.neighbors if rng.random() < 0.5}
    plain, by_delay = (
        GpgfThenRing(table, None, SimpleNamespace(round_trips=each, owned_arcs={}))
        for each in (SimpleNamespace(typical_s=s, latency_s=latency_s) for s in (0.0, 0.1))
    )
    ids = sorted([table.id, *(neighbor.id for neighbor in table.neighbors)])
    assert {n.id for n in table.ring} == set(ring_of(ids.index(table.id), ids))
    for _ in range(30):
        target = random_record(rng, rng.choice([None, 0, table.position]))
        position = position_of_id(target.id)
        own, *distances = (
            cosh_distance(site.r, site.record.theta, target.r, target.theta)
            for site in (table.own, *table.neighbors)
        )
        expected = ogf_step(own, None, table.neighbors, distances)
        frame = Forward(0, "", 0, 0, 0, "id", target.id, target.r, target.theta, "gravity", "", b"")
        assert plain._gpgf(frame, position) == (expected and Onward(expected, "gravity"))
        quickest = (step := by_delay._gpgf(frame, position)) and step.neighbor
        frame.aim = "address"
        ids_there = [neighbor.id for neighbor in table.neighbors]
        chosen, pressure = gpgf_step(table.id, own, target.id, ids_there, distances, None)
        step = plain._gpgf(frame, position)
        assert (step and step.neighbor.id) == chosen
        assert step is None or (step.mode == "pressure") == (pressure is not None)
        assert (quickest is None) == (expected is None)
        assert quickest is None or distances[table.neighbors.index(quickest)] < own
        nearest = table.nearest_in_angle(position, RESPONSIVE)
        assert (nearest or table).id == owner(position, ids)
    for other in table.neighbors[:20]:
        expected = {n for n in table.neighbors if n is not other and in_reach(n, other)}
        assert set(table.in_reach_of(other)) == expected
