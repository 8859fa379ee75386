"""Chord and Kademlia."""

import shutil
from math import log2

import pytest

from overlay import NotRunning, PeerNotFound, make_topology
from overlay.core.ring import position_of_key
from overlay.sim import measure_lookups
from overlay.topologies import chord
from tests import sockets
from tests.stories import expect_one_correct_network, outcomes, swarm, together

PARAMS = {"k": 6}
OWNERS = {
    "chord": lambda ids, key: next((i for i in ids if int(i[:16], 16) >= key), ids[0]),
    "kademlia": lambda ids, key: min(ids, key=lambda i: int(i[:16], 16) ^ key),
}
each_topology = pytest.mark.parametrize("name", OWNERS)


@each_topology
@pytest.mark.parametrize("size", [1, 2, 3, 50])
def test_a_lookup_ends_at_the_owner_that_the_paper_names(name, size):
    with swarm(size, topology=make_topology(name, params=PARAMS)) as simulation:
        live, keys = simulation.live, [b"%d" % number for number in range(200)]
        routes = together(simulation, [simulation.rng.choice(live).peer.lookup(k) for k in keys])
        ids = sorted(peer.id for peer in live)
        assert [r.peer.id for r in routes] == [OWNERS[name](ids, position_of_key(k)) for k in keys]


@each_topology
def test_requests_reach_every_peer_and_no_dead_one(name):
    with swarm(40, topology=make_topology(name, params=PARAMS)) as simulation:
        caller, dead, *others = simulation.live
        simulation.crash([dead])
        simulation.run_for(700)  # by when the links of the joins are closed
        calls = [caller.peer.request(peer.id, "echo", b"hi") for peer in (dead, *others)]
        assert outcomes(simulation, calls) == [PeerNotFound, *[b"hi"] * len(others)]


@each_topology
@pytest.mark.parametrize("fault", ["crash", "freeze"])
def test_it_recovers_from_the_loss_of_a_fifth_and_takes_them_back(name, fault):
    with swarm(40, 1, topology=make_topology(name, params=PARAMS)) as simulation:
        getattr(simulation, fault)(victims := simulation.live[::5])
        simulation.run_for(60)
        assert measure_lookups(simulation, 200).delivered == 200
        for victim in victims:
            simulation.restart(victim, bootstrap=[simulation.live[0].address])
        expect_one_correct_network(simulation)


def test_chords_paths_are_as_long_as_in_its_paper():
    with swarm(256, topology=make_topology("chord")) as simulation:
        report = expect_one_correct_network(simulation, lookups=1000)
        assert abs(report.mean_hops - log2(256) / 2) < 1


def test_kademlia_counts_its_rounds_and_messages():
    with swarm(40, topology=make_topology("kademlia", params=PARAMS)) as simulation:
        sent, origin = simulation.network.messages, simulation.live[0]
        before = sent["topology-call"]
        route = simulation.run(origin.peer.lookup("key"))
        assert route.messages == 2 * (sent["topology-call"] - before) >= 2 * PARAMS["k"]
        assert [hop.mode for hop in route.trace] == ["origin", *["round"] * route.hops]
        assert origin.node.stats.traffic.workload_bytes > 0
        assert measure_lookups(simulation, 50).busiest_share == 0


def test_a_copy_of_a_built_in_file_is_the_same_topology(tmp_path):
    def paths(choice):
        with swarm(20, topology=make_topology(choice)) as simulation:
            return [simulation.run(peer.peer.lookup("key")).path for peer in simulation.live]

    assert paths(shutil.copy(chord.__file__, tmp_path)) == paths("chord")


@each_topology
async def test_it_runs_over_sockets(name):
    async with sockets.network(5, topology=make_topology(name)) as peers:
        owner = OWNERS[name](sorted(peer.id for peer in peers), position_of_key(b"key"))
        await sockets.until(lambda: all(peer._node.settled for peer in peers))
        assert [(await peer.lookup("key")).peer.id for peer in peers] == [owner] * 5
        assert await peers[0].request(peers[-1].id, "echo", b"hi") == b"hi"


@each_topology
def test_a_lookup_whose_peer_stops_raises_not_running(name):
    with swarm(10, topology=make_topology(name)) as simulation:
        origin = simulation.live[0]
        lookups = [simulation.loop.create_task(origin.peer.lookup(key)) for key in "abcdefgh"]
        simulation.run_for(0.001)
        simulation.crash([origin])
        simulation.run_for(1)
        assert {type(each.exception()) for each in lookups} - {type(None)} == {NotRunning}
