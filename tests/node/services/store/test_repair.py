"""Keys follow ownership with no reads and no republishing."""

import pytest

from overlay.core.limits import KIB
from overlay.sim import churn, converge, mixed_faults, replication
from tests.stories import expect_five_copies, fill, get, put, read_back, swarm


@pytest.mark.parametrize("persistent", [False, True])
@pytest.mark.slow
def test_keys_follow_joins_and_crashes(persistent):
    with swarm(3, persistent=persistent) as simulation:
        values = fill(simulation, 400)
        simulation.grow(25)
        expect_five_copies(simulation, 400)
        for _ in range(4):
            simulation.crash(simulation.rng.sample(simulation.live, 2))
            expect_five_copies(simulation, 400)
        assert read_back(simulation, values) == values


def test_a_swarm_that_leaves_one_by_one_passes_every_key_to_its_last_peer():
    with swarm(15) as simulation:
        values = fill(simulation, 200)
        for peer in sorted(simulation.live, key=lambda peer: peer.id)[:-1]:
            simulation.leave(peer)
            simulation.loop.advance(simulation.now + 2, lambda peer=peer: not peer.running)
            assert not peer.running
        assert len(simulation.live[0].node.holdings.items) == 200
        assert read_back(simulation, values) == values


@pytest.mark.parametrize("seed", [0, 5, 9])
def test_all_replicas_of_an_arc_can_leave_at_the_same_moment(seed, caplog):
    with swarm(20, seed) as simulation:
        values = fill(simulation, 200)
        for peer in sorted(simulation.live, key=lambda peer: peer.id)[:8]:
            simulation.leave(peer)
        simulation.run_for(10)
        expect_five_copies(simulation, 200)
        assert read_back(simulation, values) == values and not caplog.text


def test_large_values_are_handed_over_whole():
    with swarm(1) as simulation:
        values = fill(simulation, 6, size=700 * KIB)
        founder = simulation.live[0]
        simulation.grow(2)
        simulation.leave(founder)
        simulation.run_for(5)
        assert read_back(simulation, values) == values


@pytest.mark.slow
def test_repair_sends_only_the_differences():
    def bytes_to_come_back(keys):
        with swarm(5, persistent=True) as simulation:
            fill(simulation, keys, size=500)
            sleeper = simulation.live[2]
            simulation.run_for(2)
            contacts = sleeper.node.contacts()
            simulation.crash([sleeper])
            put(simulation, simulation.live[0], "key 7", b"changed")
            simulation.run_for(5)
            before = simulation.network.bytes
            simulation.start(contacts, peer_id=sleeper.id, disk=sleeper.disk)
            simulation.run_for(10)
            assert replication(simulation.live) == (keys, 0)
            return simulation.network.bytes - before

    assert bytes_to_come_back(2000) - bytes_to_come_back(10) < 2000 * 500 / 25


@pytest.mark.slow
def test_an_idle_swarm_with_many_keys_falls_back_to_heartbeats():
    with swarm(10) as simulation:
        fill(simulation, 1500)
        simulation.grow(25)
        expect_five_copies(simulation, 1500)
        simulation.run_for(30)
        sent = simulation.network.messages
        before, bytes_before = sent.copy(), simulation.network.bytes
        simulation.run_for(120)
        assert {kind for kind in sent - before if kind.islower()} == {"accept"}
        assert (sent - before)["accept"] / 25 < 5  # about once a minute
        assert (simulation.network.bytes - bytes_before) / 25 / 120 < 100


@pytest.mark.slow
def test_nothing_acknowledged_is_lost_or_reverts_under_churn():
    with swarm(40, seed=3) as simulation:
        values = fill(simulation, 200)
        for round_number in range(15):
            churn(simulation, 4, mean_lifetime_s=90)
            peer = simulation.rng.choice(simulation.live)
            for key in simulation.rng.sample(sorted(values), 5):
                assert get(simulation, peer, key) == values[key]
                values[key] = b"round %d" % round_number
                put(simulation, peer, key, values[key])
        assert read_back(simulation, values) == values
        expect_five_copies(simulation, 200)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_a_persistent_swarm_comes_back_whole_after_every_peer_crashed(seed):
    with swarm(20, seed, persistent=True) as simulation:
        values = fill(simulation, 200)
        for peer in simulation.live:
            simulation.restart(peer)
        assert converge(simulation, 60) == []
        assert read_back(simulation, values) == values


def test_an_arc_whose_replicas_all_crashed_becomes_usable_again():
    with swarm(20) as simulation:
        values = fill(simulation, 100)
        simulation.crash(sorted(simulation.live, key=lambda peer: peer.id)[:10])
        simulation.run_for(15)
        found = read_back(simulation, values)
        lost = [key for key, value in found.items() if value is None]
        assert 0 < len(lost) < 60
        assert all(found[key] == values[key] for key in values if key not in lost)
        put(simulation, simulation.live[0], lost[0], b"again")
        assert get(simulation, simulation.live[1], lost[0]) == b"again"


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_the_keys_that_outlive_mixed_faults_end_up_on_exactly_their_replicas(seed):
    with swarm(30, seed, persistent=True) as simulation:
        fill(simulation, 150)
        mixed_faults(simulation, rounds=8)
        assert converge(simulation, 180) == []
        expect_five_copies(simulation, replication(simulation.live)[0], within_s=120)


@pytest.mark.parametrize("size", [2, 6, 14])
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_peers_without_disks_can_crash_in_turn_as_fast_as_each_is_ready(size, seed):
    with swarm(size, seed) as simulation:
        values = fill(simulation, 100)
        simulation.run_for(1)
        for old in simulation.live:
            simulation.crash([old])
            new = simulation.start(address=old.address)
            simulation.loop.advance(simulation.now + 10, lambda new=new: new.node.ready)
        assert read_back(simulation, values) == values


def test_large_values_reach_a_newcomer_over_a_slow_link_before_it_is_ready():
    with swarm(2) as simulation:
        values = fill(simulation, 2, size=400 * KIB)
        newcomer = simulation.start()
        newcomer.bytes_per_s = 20_000
        assert simulation.run_until(lambda: newcomer.node.ready, 60)
        simulation.crash(simulation.live[:2])
        assert read_back(simulation, values) == values


@pytest.mark.parametrize(("stall_s", "least_s", "most_s"), [(0.001, 0, 0.5), (0.15, 0.9, 1.6)])
def test_repair_after_a_crash_waits_for_a_moment_only_on_a_busy_machine(stall_s, least_s, most_s):
    with swarm(12, latency_s=(0.001, 0.001)) as simulation:
        fill(simulation, 100)
        simulation.run_for(30)
        victim, *others = simulation.live
        crashed_at = simulation.now
        simulation.crash([victim])
        simulation.run_for(0.003)
        simulation.freeze(others)
        simulation.run_for(stall_s)
        simulation.thaw(others)
        assert simulation.run_until(lambda: replication(simulation.live) == (100, 0), 5, 0.01)
        assert least_s <= simulation.now - crashed_at <= most_s
