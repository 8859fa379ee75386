"""Whoever is cut off finds the others again where that is possible, and says so meanwhile."""

import pytest

from overlay import PaperTopology
from overlay.sim import converge
from tests.stories import Member, outbound, put, swarm, traffic


def warnings_of(caplog, peer):
    said = (record.getMessage() for record in caplog.records if record.levelname == "WARNING")
    return [text for text in said if text.startswith(f"{peer.id} has no ")]


def all_that_it_was_linked_to_or_joined_through(simulation, peers):
    nodes = [peer.node for peer in peers]
    known = {record.address for node in nodes for record in node.neighbors}
    known |= {address for node in nodes for address in node._base.bootstrap.addresses}
    return [each for each in simulation.live if each.address in known and each not in peers]


@pytest.mark.parametrize("failure", ["crash", "freeze"])
def test_survivors_of_an_80_percent_failure_find_the_rest(failure):
    """One loses all its neighbours, two keep only each other, and one loses its gateways."""
    with swarm(60, seed=3) as simulation:
        (client,) = outbound(simulation, 1)
        simulation.run_for(3)
        rim = sorted(simulation.live[30:], key=lambda peer: len(peer.links))
        lone, one = rim[0], next(p for p in rim[1:] if p.node.record not in rim[0].node.neighbors)
        other = next(p for p in rim[1:] if p.node.record in one.node.neighbors)
        spared = [lone, one, other, client]
        victims = all_that_it_was_linked_to_or_joined_through(simulation, spared)
        rest = [peer for peer in simulation.live if peer not in victims + spared]
        victims += simulation.rng.sample(rest, 48 - len(victims))
        getattr(simulation, failure)(victims)
        assert converge(simulation, 90) == []
        assert simulation.run(client.peer.request(lone.id, "echo", b"hi")) == b"hi"


def test_a_restart_finds_the_network_although_all_former_neighbours_are_gone():
    with swarm(40) as simulation:
        simulation.run_for(3)
        peer = min(simulation.live[20:], key=lambda peer: len(peer.links))
        contacts = peer.node.contacts()
        simulation.crash([*all_that_it_was_linked_to_or_joined_through(simulation, [peer]), peer])
        assert converge(simulation, 60) == []
        again = simulation.start([], peer_id=peer.id, remembered=contacts)
        assert simulation.run_until(lambda: again.node.joined, 30) and again.node.neighbors


def test_the_contacts_follow_churn_and_cost_little_at_rest():
    with swarm(25) as simulation:
        (client,) = outbound(simulation, 1)
        for old in simulation.live:
            simulation.start()
            simulation.crash([old])
            simulation.run_for(8)
        live = {peer.address for peer in simulation.live}
        assert len(live & {*client.node.contacts()}) >= 10
        simulation.run_for(40)
        messages = traffic(simulation, 100)
        assert (messages["survey"] + messages["contacts"]) / len(live) < 2


@pytest.mark.parametrize("failure", ["crash", "freeze"])
@pytest.mark.parametrize("topology", [None, PaperTopology()], ids=["resilient", "paper"])
def test_a_full_peer_that_is_left_alone_warns_once_and_stays_ready(caplog, failure, topology):
    with swarm(1, topology=topology) as simulation:
        (survivor,) = simulation.live
        others = [simulation.start() for _ in range(3)]
        assert simulation.run_until(lambda: survivor.node.neighbors and others[2].node.joined, 30)
        getattr(simulation, failure)(others)
        assert not simulation.run_until(lambda: not survivor.peer.ready, 120)
        assert survivor.node.isolated and survivor.peer.stats.isolations == 1
        assert len(warnings_of(caplog, survivor)) == 1
        if topology is None:
            put(simulation, survivor, "key", b"still served")
            simulation.start([survivor.address])
            assert simulation.run_until(lambda: not survivor.node.isolated, 10)


def test_a_founder_and_the_last_peer_after_goodbyes_are_not_cut_off(caplog):
    with swarm(1) as simulation:
        (founder,) = simulation.live
        simulation.run_for(30)
        simulation.grow(4)
        for other in simulation.live[1:]:
            simulation.run(other.peer.close())
        simulation.run_for(60)
        assert founder.peer.neighbors == [] and not founder.node.isolated
        assert founder.peer.stats.isolations == 0 and warnings_of(caplog, founder) == []


@pytest.mark.parametrize("outage", ["partition", "restart"])
def test_an_outbound_only_peer_without_a_gateway_is_not_ready_and_then_catches_up(caplog, outage):
    with swarm(4, persistent=True) as simulation:
        (client,), servers = outbound(simulation, 1), simulation.live
        watcher = Member(simulation, client.peer.watch("key"))
        subscriber = Member(simulation, client.peer.subscribe("topic"))
        Member(simulation, client.peer.announce("name"))
        simulation.partition([client]) if outage == "partition" else simulation.crash(servers)
        assert simulation.run_until(lambda: not client.peer.ready, 10)
        simulation.run_for(120)
        (warning,) = warnings_of(caplog, client)
        assert "watches (1), subscriptions (1), announcements (1)" in warning
        stats = client.peer.stats
        assert (client.peer.ready, stats.isolations, stats.announcements_lapsed) == (False, 1, 1)

        simulation.heal()
        if outage == "restart":
            servers = list(map(simulation.restart, servers))
        assert converge(simulation, 60) == [] and client.peer.ready
        put(simulation, servers[0], "key", b"new")
        simulation.run(servers[0].peer.publish("topic", b"news"))
        simulation.run_for(10)
        assert watcher.items[-1].value == b"new"
        assert [message.payload for message in subscriber.items] == [b"news"]
        assert [each.peer for each in simulation.run(servers[0].peer.discover("name"))] == [
            client.id
        ]


def test_the_loss_of_one_gateway_is_no_cause_for_alarm(caplog):
    with swarm(5) as simulation:
        (client,) = outbound(simulation, 1)
        simulation.freeze(p for p in simulation.live if p.id == client.peer.neighbors[0].id)
        assert not simulation.run_until(lambda: not client.peer.ready, 30, 0.1)
        assert warnings_of(caplog, client) == []
