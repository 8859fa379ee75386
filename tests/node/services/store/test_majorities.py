"""No key is served without a majority of its agreed replicas, except after a warning."""

from itertools import islice

import pytest

from overlay import Conditions, Conflict, InvalidInput, Timeout, Unavailable
from overlay.core.conditions import NetworkConditions
from overlay.core.limits import KIB
from overlay.sim import converge
from overlay.sim.disk import SimDisk
from tests.stories import (
    everyone_reads,
    expect_five_copies,
    fill,
    get,
    outcomes,
    owned_by,
    put,
    read_back,
    replicas,
    swarm,
)

NO_ANSWER = {Timeout, Unavailable}
WARNING = "goes on without a majority"


def partitions(simulation):
    return sum(peer.node.stats.partitions for peer in simulation.peers)


def power_up(simulation, peers, gap_s):
    for peer in peers:
        yield simulation.restart(peer)
        simulation.run_for(gap_s)


@pytest.mark.parametrize("fault", ["crash", "freeze", "partition"])
def test_a_waiting_minority_never_serves_and_the_majority_loses_nothing(fault, caplog):
    with swarm(3, persistent=True, on_partition="wait") as simulation:
        alone, *others = simulation.live
        put(simulation, alone, "k", b"agreed")
        getattr(simulation, fault)(others)
        for _ in range(4):
            simulation.run_for(30)
            calls = [alone.node.get("k", 2), alone.node.put("k", b"alone", None, 2)]
            assert set(outcomes(simulation, calls)) <= NO_ANSWER and alone.node.cut_off
        assert not partitions(simulation) and WARNING not in caplog.text
        simulation.crash([alone])
        simulation.heal()
        simulation.thaw(others)
        if fault == "crash":
            list(power_up(simulation, others, 0))
        assert converge(simulation, 60) == []
        assert everyone_reads(simulation, "k") == {b"agreed"}


def test_by_default_the_survivor_of_a_crash_goes_on_at_once_with_a_warning(caplog):
    with swarm(3) as simulation:
        alone, *others = simulation.live
        put(simulation, alone, "k", b"agreed")
        simulation.crash(others)
        assert outcomes(simulation, [alone.node.get("k", 1)]) == [b"agreed"]
        assert alone.node.stats.partitions == caplog.text.count(WARNING) > 0


def test_peers_that_come_back_without_their_disks_are_no_majority():
    with swarm(3, on_partition="wait") as simulation:
        keeper, *others = simulation.live
        put(simulation, keeper, "k", b"agreed")
        simulation.crash(others)
        for peer in others:
            simulation.start(peer_id=peer.id, address=peer.address)
        simulation.run_for(60)
        assert set(outcomes(simulation, [p.node.get("k", 2) for p in simulation.live])) <= NO_ANSWER


@pytest.mark.parametrize(("on_partition", "gap_s"), [("continue", 0.5), ("wait", 15)])
def test_after_a_power_cut_no_stored_key_is_taken_for_absent(on_partition, gap_s):
    with swarm(9, persistent=True, on_partition=on_partition) as simulation:
        values, peers, creating = fill(simulation, 20), simulation.live, []
        simulation.crash(peers)
        simulation.run_for(60)
        for peer in power_up(simulation, peers, gap_s):
            assert simulation.run_until(lambda peer=peer: peer.node.joined, 30, 0.05)
            calls = (peer.peer.compare_and_set(key, b"new", None) for key in values)
            creating += map(simulation.loop.create_task, calls)
        simulation.run_for(30)
        assert {type(each.exception()) for each in creating} <= {Conflict, *NO_ANSWER}
        assert read_back(simulation, values) == values and not partitions(simulation)


@pytest.mark.parametrize("loss", ["power while it joins", "its database"])
def test_a_peer_that_remembers_only_its_neighbours_takes_no_outage_for_an_empty_store(loss):
    with swarm(3, persistent=True, on_partition="wait") as simulation:
        put(simulation, simulation.live[0], "k", b"agreed")
        last = simulation.start()
        assert simulation.run_until(lambda: last.node.neighbors, 5, 0.001)
        simulation.crash([last, *simulation.peers])
        if loss == "its database":
            last.disk = SimDisk()
        last = simulation.restart(last)
        simulation.run_for(90)
        assert outcomes(simulation, [last.peer.compare_and_set("k", b"new", None)])[0] in NO_ANSWER


def test_a_first_joiner_that_loses_power_comes_back_as_the_same_replica():
    for after_s in (0.0, 0.002, 0.005, 0.01, 0.02, 0.04):
        with swarm(1, persistent=True, on_partition="wait") as simulation:
            put(simulation, first := simulation.live[0], "k", b"kept")
            second = simulation.start()
            assert simulation.run_until(lambda first=first: first.node.neighbors, 5, 0.001)
            simulation.run_for(after_s)
            member = second.node.store.record.member
            second = simulation.restart(second, bootstrap=[first.address])
            simulation.run_for(10)
            assert second.node.store.record.member == member
            assert get(simulation, first, "k") == b"kept"


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("size", [3, 12])
def test_a_founder_that_returns_empty_gives_way_to_the_network_that_finds_it(size, seed, caplog):
    with swarm(size, seed, on_partition="wait") as simulation:
        founder, *others = simulation.live
        values = dict.fromkeys(islice(owned_by(simulation, founder), 4), b"kept")
        for key, value in values.items():
            put(simulation, founder, key, value)
        simulation.crash([founder])
        founder = simulation.start([], peer_id=founder.id, address=founder.address)
        assert simulation.run_until(lambda: founder.node.joined, 1, 0.001)
        if seed % 2:
            put(simulation, founder, "written alone", b"kept")
        assert simulation.run_until(lambda: founder.node.neighbors, 60, 0.001)
        calls = []
        for _ in range(100):
            for peer in (founder, simulation.rng.choice(others)):
                key = simulation.rng.choice(list(values))
                calls.append(simulation.loop.create_task(peer.node.get(key, 10)))
            simulation.run_for(0.01)
        simulation.run_for(15)
        assert {call.result() for call in calls} == {b"kept"}
        assert everyone_reads(simulation, "written alone") == {b"kept" if seed % 2 else None}
        assert partitions(simulation) == caplog.text.count("founded a network") == seed % 2


def test_a_peer_that_restarts_alone_serves_its_keys_within_a_default_timeout(caplog):
    with swarm(3, persistent=True) as simulation:
        put(simulation, (peer := simulation.live[0]), "k", b"kept")
        simulation.crash(simulation.live)
        peer = simulation.restart(peer)
        assert simulation.run_until(lambda: peer.node.joined, 10, 0.05)
        assert get(simulation, peer, "k") == b"kept" and WARNING in caplog.text


def test_a_write_of_a_deposed_coordinator_undoes_no_later_one():
    with swarm(5, on_partition="wait") as simulation:
        owner, follower, *majority = replicas(simulation, "k")
        entry = simulation.run(owner.peer.compare_and_set("k", b"base", None))
        simulation.run_for(2)
        owner.clock_error_s = 3600  # so that its write has the greater version
        simulation.run_for(10)
        simulation.partition([owner, follower])
        lost = owner.peer.compare_and_set("k", b"lost", entry.version, timeout=2)
        assert outcomes(simulation, [lost])[0] in NO_ANSWER
        assert follower.node.holdings.items[b"k"].value == b"lost"
        simulation.run(majority[0].peer.compare_and_set("k", b"won", entry.version, timeout=30))
        simulation.heal()
        expect_five_copies(simulation, 1)
        assert everyone_reads(simulation, "k") == {b"won"}


@pytest.mark.parametrize("seed", range(2))
def test_a_network_that_shrinks_all_at_once_keeps_its_keys_and_its_majorities(seed, caplog):
    with swarm(20, seed, on_partition="wait") as simulation:
        values = fill(simulation, 60)
        for peer in simulation.rng.sample(simulation.live, 18):
            simulation.leave(peer)
        assert simulation.run_until(lambda: len(simulation.peers) == 2, 20)
        assert converge(simulation, 60) == []
        assert read_back(simulation, values) == values and "at risk" not in caplog.text


def test_a_leaver_goes_on_for_as_long_as_a_slow_link_needs():
    with swarm(6) as simulation:
        values = fill(simulation, 40, size=64 * KIB)
        simulation.network.conditions = NetworkConditions(everyone=Conditions(bandwidth_bps=2e5))
        began, leaver = simulation.now, simulation.live[0]
        simulation.run(leaver.peer.close())
        assert simulation.now - began > 10
        simulation.network.conditions = None
        assert all(len(peer.node.holdings.items) == len(values) for peer in simulation.live)


def test_a_leaver_that_nobody_can_relieve_says_how_many_keys_are_at_risk(caplog):
    with swarm(3, on_partition="wait") as simulation:
        fill(simulation, 7)
        leaver, began = simulation.live[0], simulation.now
        simulation.partition([leaver])
        simulation.run(leaver.peer.close())
        assert "leaves with 7 keys at risk" in caplog.text and simulation.now - began < 10


@pytest.mark.parametrize("seed", [0, 1, 2, 22])
def test_a_leaver_beside_silent_peers_stays_until_they_are_replaced(seed, caplog):
    """With seeds 0 and 22, their stand-in drops them long after the leaver has."""
    with swarm(12, seed, on_partition="wait") as simulation:
        values = fill(simulation, 60)
        owner, other, *_, leaver = replicas(simulation, "key 0")
        simulation.freeze([owner, other])
        simulation.run_for(1)
        simulation.run(leaver.peer.close())
        simulation.crash([owner, other])
        simulation.run_for(10)
        assert read_back(simulation, values) == values and "at risk" not in caplog.text


@pytest.mark.parametrize("size", [1, 4, 30])
def test_a_whole_network_closes_quickly(size, caplog):
    with swarm(size) as simulation:
        fill(simulation, 50)
        for peer in simulation.live:
            simulation.leave(peer)
        assert simulation.run_until(lambda: not simulation.peers, 2, 0.1)
        assert size > 4 or "at risk" not in caplog.text


@pytest.mark.parametrize("gone", [3, 5])
def test_forgetting_a_lost_majority_brings_its_keys_back_into_service(gone, caplog):
    with swarm(12, on_partition="wait") as simulation:
        holders = replicas(simulation, "k")
        put(simulation, holders[0], "k", b"v")
        simulation.run_for(2)
        simulation.crash(holders[:gone])
        simulation.run_for(60)
        caller = simulation.live[0]
        assert outcomes(simulation, [caller.node.get("k", 2)])[0] in NO_ANSWER
        for peer in holders[:gone]:
            simulation.run(caller.peer.forget(peer.id))
        assert get(simulation, caller, "k") == (b"v" if gone < 5 else None)
        assert WARNING in caplog.text
        put(simulation, caller, "k", b"again")


def test_forgetting_a_peer_that_came_back_empty_forgets_the_copy_that_it_had():
    with swarm(3, on_partition="wait") as simulation:
        keeper, *others = simulation.live
        put(simulation, keeper, "k", b"v")
        others = list(power_up(simulation, others, 0))
        simulation.run_for(30)
        assert outcomes(simulation, [keeper.node.get("k", 2)])[0] in NO_ANSWER
        assert outcomes(simulation, [others[0].peer.forget(keeper.id)]) == [InvalidInput]
        for peer in others:
            simulation.run(keeper.peer.forget(peer.id))
        assert everyone_reads(simulation, "k") == {b"v"}
