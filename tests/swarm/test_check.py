"""The check must be able to fail, so it is shown the truth with one thing altered."""

import random

import networkx
import pytest
from msgspec.structs import replace

from overlay.model import read_map
from overlay.swarm.check import check
from overlay.swarm.check.reference_routes import shortest_hops
from overlay.swarm.maps import nodes_of
from overlay.swarm.survey import Access, Survey
from tests.swarm.support import TRAP, running_swarm

on_one_worker = pytest.mark.xdist_group("survey")
"""For the tests that share a swarm, so that it is started once."""


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    with running_swarm(tmp_path_factory.mktemp("home"), 8, processes=1, seed=1) as swarm:
        yield swarm.wait_until_ready()


@on_one_worker
def test_a_missing_link_is_a_wrong_table(survey):
    first, *others = survey.peers
    altered = Survey([replace(first, neighbors=first.neighbors[1:]), *others], [])
    report = check(altered, Access(), lookups=10, rng=random.Random(1))
    assert altered.wrong_tables == [first.id]
    assert (report.ok, report.problems) == (False, ["wrong tables: 1"])


@on_one_worker
def test_a_lookup_that_ends_at_another_peer_is_not_delivered(survey):
    report = check(Survey(survey.peers[1:], []), Access(), lookups=200, rng=random.Random(1))
    assert report.failures["wrong_owner"] == 200 - report.delivered > 0
    assert not report.ok


def test_paths_of_another_map_are_noticed(tmp_path):
    def nodes_in(text):
        (tmp_path / "map.conf").write_text(text)
        return nodes_of(read_map(tmp_path / "map.conf"))

    with running_swarm(tmp_path, 6, topology="map", nodes=nodes_in(TRAP), processes=1) as swarm:
        moved = nodes_in(TRAP.replace("twin: _ radius=6", "twin: _ radius=5"))
        altered = Survey(swarm.status().peers, [], moved)
        report = check(altered, Access(), lookups=1, all_pairs=True, rng=random.Random(1))
    assert report.delivered == 30
    assert report.offline_differences > 0
    assert not report.ok


@pytest.mark.parametrize("seed", range(5))
def test_shortest_hops_equal_those_of_networkx(seed):
    graph = networkx.gnm_random_graph(40, 45, seed=seed)
    links = {node: set(graph[node]) for node in graph}
    for source, lengths in networkx.all_pairs_shortest_path_length(graph):
        for destination in graph:
            assert shortest_hops(links, source, destination) == lengths.get(destination)
