"""Starting, restarting and founding."""

import pytest

from overlay.core.errors import JoinFailed
from overlay.sim import Simulation
from tests.stories import expect_one_correct_network, swarm


@pytest.mark.parametrize("listed", [1, 3, 50])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_fifty_peers_that_start_at_once_with_one_list_form_one_network(seed, listed):
    with Simulation(seed) as simulation:
        addresses = [f"host-{number}:1" for number in range(50)]
        for address in addresses:
            simulation.start(addresses[:listed], address=address)
        expect_one_correct_network(simulation, lookups=50)
        assert len(simulation.live) == 50
        assert sum(len(peer.links) for peer in simulation.live) / 50 < 16


def test_peers_behind_one_name_form_one_network():
    with Simulation() as simulation:
        simulation.network.names["peers:1"] = [f"host-{number}:1" for number in range(20)]
        for address in simulation.network.names["peers:1"]:
            simulation.start(["peers:1"], address=address)
        expect_one_correct_network(simulation)
        assert len(simulation.live) == 20


@pytest.mark.parametrize("old_addresses", ["refuse", "stay silent"])
def test_one_peer_founds_when_a_cached_name_lists_them_all_at_last(old_addresses, caplog):
    """As when all of a cluster's pods get new addresses. The others used up their patience."""
    caplog.set_level("INFO")
    with Simulation() as simulation:
        old, names = simulation.start([]), simulation.network.names
        simulation.run_for(1)
        (simulation.crash if old_addresses == "refuse" else simulation.freeze)([old])
        names["peers:1"], peers = [old.address], []
        for number in range(5):
            peers.append(simulation.start(["peers:1", old.address], address=f"host-{number}:1"))
            simulation.run_for(1.3)
        simulation.run_for(24)
        assert caplog.text.count("is still looking for a way in: peers:1: ") == 5
        names["peers:1"] = [peer.address for peer in peers]
        simulation.run_until(lambda: all(peer.node.joined for peer in peers), 30)
        assert caplog.text.count("joined with 0 links") == 2, "the old peer, and one of the five"


def test_two_peers_that_name_only_each_other_form_a_network():
    with Simulation() as simulation:
        simulation.start(["b:1"], address="a:1")
        simulation.start(["a:1"], address="b:1")
        expect_one_correct_network(simulation, within_s=10)
        assert len(simulation.live) == 2


def test_a_peer_waits_for_a_bootstrap_peer_that_starts_late():
    with Simulation() as simulation:
        early = simulation.start(["seed:1"])
        simulation.run_for(20)
        assert not early.node.joined
        simulation.start([], address="seed:1")
        assert simulation.run_until(lambda: early.node.neighbors, 4)


def test_a_frozen_first_address_costs_a_fraction_of_a_second():
    with swarm(30) as simulation:
        frozen = simulation.start([])
        simulation.run_for(0)
        simulation.freeze([frozen])
        newcomer = simulation.start([frozen.address, simulation.live[0].address])
        assert simulation.run_until(lambda: newcomer.node.joined, 1.5, 0.1)


def test_a_failed_join_names_each_address_and_what_happened_there():
    with Simulation() as simulation:
        peer = simulation.start(["gone:1", "gone:2"])
        with pytest.raises(JoinFailed, match=r"within 2 s: gone:1: .*refused; gone:2: .*refused"):
            simulation.run(peer.node.join(2))


@pytest.mark.parametrize("same_address", [True, False])
@pytest.mark.slow
def test_a_restarted_peer_rejoins_through_its_contacts_when_the_founder_is_gone(same_address):
    with swarm(30) as simulation:
        simulation.crash(simulation.live[:1])
        returned = simulation.restart(simulation.hubs(1)[0], same_address=same_address)
        expect_one_correct_network(simulation)
        found = simulation.run(simulation.live[0].node.find_peer(returned.id, 5))
        assert found.peer.address == returned.address


@pytest.mark.slow
def test_a_peer_returns_while_its_old_links_still_look_open():
    with swarm(30) as simulation:
        old = simulation.hubs(1)[0]
        simulation.freeze([old])
        new = simulation.start(peer_id=old.id)
        simulation.run_until(lambda: new.node.joined, 30)
        expect_one_correct_network(simulation)
        assert new in simulation.live


def test_a_new_id_at_an_old_address_settles():
    with swarm(30) as simulation:
        (old,) = simulation.hubs(1)
        simulation.crash([old])
        simulation.start(address=old.address)
        expect_one_correct_network(simulation)
        assert len(simulation.live) == 30


@pytest.mark.parametrize("graceful", [True, False])
def test_a_seed_that_restarts_with_no_memory_is_found_by_the_others(graceful):
    with Simulation() as simulation:
        seed = simulation.start([], address="seed:1")
        for _ in range(20):
            simulation.start(["seed:1"])
        expect_one_correct_network(simulation)
        simulation.leave(seed) if graceful else simulation.crash([seed])
        simulation.run_for(100)
        simulation.start([], address="seed:1")
        expect_one_correct_network(simulation, within_s=30)
        assert len(simulation.live) == 21


@pytest.mark.parametrize("stale_s", [1, 300])
@pytest.mark.parametrize("sizes", [(1, 1, 1, 1, 1), (1, 30), (12, 12)])
@pytest.mark.slow
def test_networks_that_share_a_name_merge_within_half_a_minute(sizes, stale_s):
    with Simulation() as simulation:
        names = simulation.network.names
        for side, size in enumerate(sizes):
            names[f"view-{side}:1"] = [f"host-{side}-{number}:1" for number in range(size)]
            for address in names[f"view-{side}:1"]:
                simulation.start([f"view-{side}:1"], address=address)
        simulation.run_for(stale_s)
        names.update({key: [peer.address for peer in simulation.peers] for key in names})
        expect_one_correct_network(simulation, within_s=30)
        assert len(simulation.live) == sum(sizes)


def test_a_listed_address_that_was_long_dead_is_found_within_half_a_minute():
    with Simulation() as simulation:
        simulation.start(["a:1", "b:1"], address="a:1")
        simulation.grow(10)
        simulation.crash(simulation.live[3:])
        simulation.run_for(400)
        simulation.start([], address="b:1")
        expect_one_correct_network(simulation, within_s=30)


@pytest.mark.parametrize("through", ["another peer", "the holder"])
@pytest.mark.parametrize("size", [2, 20])
def test_a_second_holder_of_an_id_is_refused_and_disturbs_no_link(size, through):
    with swarm(size) as simulation:
        holder = simulation.live[-1]
        links, entry = list(holder.links), simulation.live[-(through == "the holder")]
        copy = simulation.start([entry.address], peer_id=holder.id)
        simulation.run_for(5)
        assert not copy.running and list(holder.links) == links
        assert holder.address in str(copy.node.failure) and "identity.json" in str(
            copy.node.failure
        )


@pytest.mark.parametrize("meeting", ["start together", "thaw", "heal"])
def test_of_two_running_holders_of_an_id_exactly_the_later_stops(meeting):
    with swarm(8) as simulation:
        first = simulation.start()
        simulation.run_for(0.002 if meeting == "start together" else 5)
        if meeting == "thaw":
            simulation.freeze([first])
        elif meeting == "heal":
            simulation.partition([first, *simulation.live[:3]])
        simulation.run_for(0 if meeting == "start together" else 40)
        second = simulation.start(peer_id=first.id)
        simulation.run_for(10)
        simulation.thaw([first])
        simulation.heal()
        assert simulation.run_until(lambda: not (first.running and second.running), 60)
        expect_one_correct_network(simulation)
        assert len(simulation.live) == 9
        assert first.running or meeting == "start together"
