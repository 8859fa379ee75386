"""Each topology does what it declares, and nothing else asks for its name."""

import re

import pytest

from overlay import Unsupported
from overlay.node.routing.topologies.declarations import abilities, make_topology
from tests.releases import PROJECT
from tests.stories import outcomes, swarm


@pytest.mark.parametrize("name", ["resilient", "paper", "chord", "kademlia"])
def test_a_topology_refuses_exactly_what_it_does_not_declare(name):
    topology = make_topology(name)
    with swarm(4, topology=topology) as simulation:
        one, other = (each.peer for each in simulation.live[:2])
        by_key, by_id = outcomes(simulation, [one.lookup("key"), one.find_peer(other.id)])
    assert (by_key is not Unsupported) == topology.has_keys
    assert (by_id is not Unsupported) == topology.routes_by_id


def test_a_topology_of_a_later_release_is_taken_to_offer_nothing():
    assert not (abilities("later").has_keys or abilities("later").routes_by_id)


def test_no_code_tests_a_topology_for_its_name_or_type():
    kind = "(Resilient|Paper|Map)Topology"
    test = re.compile(rf'[!=]= ("(resilient|paper|map)"|{kind})|isinstance\(.*{kind}')
    files = sorted((PROJECT / "overlay").rglob("*.py"))
    assert len(files) > 100 and [file.name for file in files if test.search(file.read_text())] == []
