"""The interface through which a topology is written as a class."""

from dataclasses import dataclass

import pytest

from overlay import (
    BaseTopology,
    InvalidInput,
    PeerNotFound,
    PeerRecord,
    ProtocolError,
    RoutingError,
    Unreachable,
    Unsupported,
    make_topology,
    remote,
    strategies,
)
from overlay.sim import Simulation
from tests.stories import outcomes, swarm


class Star(BaseTopology):
    """Every peer links to the founder, which relays everything."""

    @dataclass
    class Settings:
        greeting: str = "hello"

    def __init__(self, node):
        super().__init__(node)
        self.centre, self.events = node.record, []

    async def join(self, contact):
        if contact is not None:
            self.centre = await self.node.call(contact, self.where)
            self.node.keep([self.centre])

    def next_hop(self, message):
        known = {peer.id: peer for peer in self.node.neighbors}
        return known.get(message.target, self.centre)

    def linked(self, peer):
        self.events.append(("linked", peer.id))

    def lost(self, peer):
        self.events.append(("lost", peer.id))

    @remote
    def where(self, sender) -> PeerRecord:
        return self.centre

    @remote
    async def greet(self, sender, times: int) -> str:
        await self.node.sleep(1)
        return f"{self.settings.greeting} {sender.id}" * times


def star_of(peer):
    return peer.node._membership._topology


def call(peer, *arguments):
    async def calling():
        return await star_of(peer).node.call(*arguments)

    return calling()


def test_it_serves_requests_by_id_and_says_what_it_lacks():
    with swarm(6, topology=make_topology(Star)) as simulation:
        one, other = (each.peer for each in simulation.live[-2:])
        calls = [
            one.request(other.id, "echo", b"plain"),
            one.request(other.id, "echo", b"secret", private=True),
            one.find_peer("0" * 32),
            one.lookup("key"),
            one.put("key", b""),
        ]
        expected = [b"plain", b"secret", PeerNotFound, Unsupported, Unsupported]
        assert outcomes(simulation, calls) == expected


def test_a_call_dials_and_is_checked_by_its_annotations():
    with swarm(6, topology=make_topology(Star, params={"greeting": "hi"})) as simulation:
        simulation.run_for(90)
        one, other, dead = simulation.live[-3:]
        simulation.crash([dead])
        calls = [
            call(one, other.node.record, star_of(one).greet, 1),
            call(one, other.node.record, star_of(one).greet, "twice"),
            call(one, dead.node.record, star_of(one).greet, 1),
        ]
        assert outcomes(simulation, calls) == [f"hi {one.id}", ProtocolError, Unreachable]
        assert star_of(one).events[-1] in {("lost", dead.id), ("linked", other.id)}
        assert ("lost", dead.id) in star_of(one).events


def test_only_kept_links_last_and_the_end_of_another_is_no_loss():
    with swarm(8, topology=make_topology(Star)) as simulation:
        assert sum(len(peer.links) for peer in simulation.live) > 2 * 7
        simulation.run_for(90)
        assert [len(peer.links) for peer in simulation.live] == [7, *[1] * 7]
        assert all(what == "linked" for p in simulation.live for what, _ in star_of(p).events)


def test_a_kept_peer_is_lost_while_it_is_silent_and_linked_when_it_is_back():
    with swarm(2, topology=make_topology(Star)) as simulation:
        centre, leaf = simulation.live
        simulation.freeze([centre])
        assert simulation.run_until(lambda: star_of(leaf).events[-1] == ("lost", centre.id), 40)
        simulation.run_for(20)
        simulation.thaw([centre])
        assert simulation.run_until(lambda: star_of(leaf).events[-1] == ("linked", centre.id), 30)


class Faulty(Star):
    def __init__(self, node):
        super().__init__(node)
        self.fail_in("timer", lambda: node.every(1, lambda: 1 / 0))

    def fail_in(self, place, how=lambda: 1 / 0):
        return how() if self.node.params["place"] == place else None

    async def join(self, contact):
        self.fail_in("join")
        await super().join(contact)

    def linked(self, peer):
        self.fail_in("linked")

    def next_hop(self, message):
        self.fail_in("next_hop")
        return self.fail_in("answer", lambda: message.target) or super().next_hop(message)


@pytest.mark.parametrize("place", ["timer", "linked", "next_hop", "answer"])
def test_a_failure_is_reported_with_its_peer_and_its_traceback(place, caplog):
    with swarm(2, topology=make_topology(Faulty, params={"place": place})) as simulation:
        one, other = simulation.live
        (outcome,) = outcomes(simulation, [one.peer.find_peer(other.id)])
        simulation.run_for(2)
        assert (outcome is RoutingError) == (place in ("next_hop", "answer"))
        cause = "no peer's record" if place == "answer" else "ZeroDivisionError"
        assert cause in simulation.routing_errors[one.id]
    assert f"the topology of {one.id} failed" in caplog.text
    assert place == "answer" or f'File "{__file__}"' in caplog.text


def test_a_join_that_raises_is_not_tried_again():
    with Simulation(topology=make_topology(Faulty, params={"place": "join"})) as simulation:
        peer = simulation.start()
        simulation.run_for(1)
        assert isinstance(peer.failure, RoutingError)


@pytest.mark.parametrize(
    ("choice", "options", "problem"),
    [
        ("ring", {}, "one of resilient, .* or a Python file that exists"),
        (dict, {}, "must derive from overlay.BaseTopology"),
        ("chord", {"params": {"successors": 0}}, "params.successors"),
        ("kademlia", {"params": {"k": "many"}}, "params.k"),
        ("kademlia", {"forwarding": strategies.ogf}, "nothing to steer"),
        ("chord", {"forwarding": "ogf"}, "has a rule of its own"),
        ("mesh", {"params": {"when": object()}}, "parameter when must be"),
    ],
)
def test_a_wrong_choice_is_refused(choice, options, problem):
    with pytest.raises(InvalidInput, match=problem):
        make_topology(choice, **options)


def test_a_file_must_define_one_topology(tmp_path):
    (file := tmp_path / "none.py").write_text("from overlay.topologies.chord import Chord\n")
    with pytest.raises(InvalidInput, match=r"must define one class .* and has 0"):
        make_topology(file)
