"""Peers on given links find coordinates on which greedy forwarding delivers, and mend them."""

from contextlib import contextmanager
from itertools import permutations

import networkx as nx
import pytest

from overlay import Limits, Route, make_topology
from overlay.sim import Simulation, converge
from tests.stories import outcomes

GRAPHS = {
    "hubs": nx.barabasi_albert_graph(40, 2, seed=1),
    "grid": nx.convert_node_labels_to_integers(nx.grid_2d_graph(6, 6)),
    "cycle": nx.cycle_graph(20),
}


@contextmanager
def mesh(graph):
    options = {"topology": make_topology("mesh"), "limits": Limits(max_hops=2048)}
    with Simulation(latency_s=(0.002, 0.005), **options) as simulation:
        peers = []
        for node in sorted(graph):
            peers.append(simulation.start([peers[n].address for n in graph[node] if n < node]))
        assert converge(simulation, 30) == []
        yield simulation, peers


def records(simulation):
    return {peer: peer.node.record for peer in simulation.live}


def routes(simulation, known, step=1):
    pairs = list(permutations(simulation.live, 2))[::step]
    return outcomes(simulation, [one.peer.find_peer(known[other]) for one, other in pairs])


def expect_greedy(simulation):
    found = routes(simulation, records(simulation))
    assert {hop.mode for route in found for hop in route.trace[1:]} == {"gravity"}


def root_of(simulation):
    (root,) = (peer for peer in simulation.live if peer.node.record.r == 0)
    return root


@pytest.mark.parametrize("name", GRAPHS)
def test_greedy_steps_alone_deliver_everything(name):
    with mesh(GRAPHS[name]) as (simulation, peers):
        assert len(root_of(simulation).links) == max(len(peer.links) for peer in peers)
        expect_greedy(simulation)


@pytest.mark.parametrize("name", GRAPHS)
def test_it_delivers_while_the_root_is_replaced(name):
    with mesh(GRAPHS[name]) as (simulation, _):
        before = records(simulation)
        simulation.crash([root_of(simulation)])
        assert all(isinstance(each, Route) for each in routes(simulation, before, 7))
        assert converge(simulation, 30) == []
        expect_greedy(simulation)


@pytest.mark.parametrize("refuse", [False, True])
def test_a_cut_link_moves_only_some_peers_and_healing_puts_them_back(refuse):
    with mesh(graph := GRAPHS["grid"]) as (simulation, peers):
        before = records(simulation)
        leaf = max(graph, key=lambda node: before[peers[node]].r)
        parent = min(graph[leaf], key=lambda node: before[peers[node]].r)
        simulation.cut(peers[leaf], peers[parent], refuse=refuse)
        assert all(isinstance(each, Route) for each in routes(simulation, before, 7))
        simulation.run_for(40)
        assert 0 < sum(before[peer] != peer.node.record for peer in peers) < len(peers) / 4
        expect_greedy(simulation)
        simulation.heal()
        simulation.run_for(40)
        assert peers[leaf].node.record == before[peers[leaf]]
        expect_greedy(simulation)


def test_two_sides_lay_themselves_out_and_merge_again():
    with mesh(GRAPHS["grid"]) as (simulation, peers):
        simulation.partition(peers[:18])
        simulation.run_for(40)
        assert sum(peer.node.record.r == 0 for peer in peers) == 2
        simulation.heal()
        simulation.run_for(40)
        expect_greedy(simulation)


def test_a_mesh_at_rest_sends_only_heartbeats():
    with mesh(GRAPHS["hubs"]) as (simulation, _):
        simulation.network.messages.clear()
        simulation.run_for(120)
        assert set(simulation.network.messages) == {"Ping", "Pong"}
