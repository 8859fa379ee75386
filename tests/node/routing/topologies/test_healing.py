"""The overlay heals itself, as stories in the simulator."""

from math import log, sqrt

import pytest

from overlay.core.messages import Promotion, encode
from overlay.core.radius import C
from overlay.sim import Simulation, converge, measure_lookups, mixed_faults, table_faults
from tests.stories import expect_one_correct_network, moves, swarm, together


def core(simulation):
    return [peer for peer in simulation.live if peer.node.record.in_core]


def expect_radii_to_suit(simulation):
    size = len(simulation.live)
    assert 0.7 * sqrt(size) <= len(core(simulation)) <= max(8, 2.5 * sqrt(size))
    for peer in simulation.live:
        assert peer.node.record.r > log(size / C) - 1.3


@pytest.mark.slow
def test_a_grown_swarm_routes_in_few_hops_and_spreads_its_load():
    with swarm(200) as simulation:
        report = expect_one_correct_network(simulation, lookups=1000)
        assert report.mean_hops <= 2.9
        assert report.busiest_share <= 0.2
        assert sum(len(peer.links) for peer in simulation.live) / 200 <= 19
        expect_radii_to_suit(simulation)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_the_founder_and_the_whole_core_are_killed_again_and_again(seed):
    with swarm(120, seed) as simulation:
        before = measure_lookups(simulation, 500).mean_hops
        simulation.crash(simulation.live[:1])
        for _ in range(3):
            simulation.crash(core(simulation))
            assert measure_lookups(simulation, 200).delivered == 200  # at once, before any repair
            simulation.grow(120)
            after = expect_one_correct_network(simulation, lookups=500)
            assert after.mean_hops <= before + 0.3
            expect_radii_to_suit(simulation)


@pytest.mark.parametrize("lag_s", [0.4, 1.2])
@pytest.mark.slow
def test_the_core_is_rebuilt_without_a_stampede_when_everything_is_slow(lag_s):
    with swarm(120) as simulation:
        for peer in simulation.peers:
            peer.lag_s = lag_s
        simulation.run_for(20)
        simulation.crash(core(simulation)[2:])
        for _ in range(90):
            simulation.run_for(1)
            assert len(core(simulation)) <= 30
        assert converge(simulation, 120) == []
        for peer in simulation.peers:
            peer.lag_s = 0  # at this lag, five hops each way take longer than a call may
        expect_one_correct_network(simulation)
        expect_radii_to_suit(simulation)


@pytest.mark.slow
def test_half_of_the_peers_crash_at_once():
    with swarm(100) as simulation:
        simulation.crash(simulation.rng.sample(simulation.live, 50))
        expect_one_correct_network(simulation)


@pytest.mark.slow
def test_a_swarm_that_shrinks_to_a_tenth_thins_its_core():
    with swarm(150) as simulation:
        keep = core(simulation)
        assert len(keep) > 12
        simulation.crash(peer for peer in simulation.live if peer not in keep)
        expect_one_correct_network(simulation)
        assert len(core(simulation)) <= max(8, 2 * sqrt(len(keep)) + 1)


@pytest.mark.slow
def test_a_core_that_has_grown_too_large_is_thinned_in_one_round():
    with swarm(80) as simulation:
        inviter = core(simulation)[0].node
        invitation = encode(Promotion(80, inviter.record))

        async def promote(peer):
            await inviter._router.call(peer.id, "promote", invitation, 5)

        together(simulation, [promote(peer) for peer in simulation.live[-25:]])
        assert len(core(simulation)) > 25
        expect_one_correct_network(simulation, within_s=15)
        assert 9 <= len(core(simulation)) <= 18
        assert sum(peer.node.stats.moves["demoted"] for peer in simulation.live) >= 10


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_lookups_go_round_frozen_peers_which_are_dropped_and_later_return(seed):
    with swarm(50, seed) as simulation:
        frozen = simulation.hubs(10) if seed == 0 else simulation.rng.sample(simulation.live, 10)
        simulation.freeze(frozen)
        report = measure_lookups(simulation, 300)
        assert report.answered == 300
        assert report.delivered >= 297
        assert sorted(report.latencies_s)[296] < 3
        expect_one_correct_network(simulation, within_s=45)
        simulation.thaw(frozen)
        expect_one_correct_network(simulation, within_s=30)
        assert len(simulation.live) == 50


@pytest.mark.parametrize("lag_s", [0.3, 1.5])
@pytest.mark.slow
def test_a_slow_hub_keeps_its_links_and_no_radius_flaps(lag_s):
    with swarm(50) as simulation:
        simulation.run_for(20)
        (hub,) = simulation.hubs(1)
        hub.lag_s, before = lag_s, moves(simulation)
        simulation.run_for(20)
        for _ in range(5):
            assert measure_lookups(simulation, 100).delivered == 100
            simulation.run_for(10)
        assert moves(simulation) == before
        assert sum(peer.node.stats.evictions for peer in simulation.peers) == 0


@pytest.mark.parametrize("cut_off", [1, 4, 20])
@pytest.mark.slow
def test_the_sides_of_a_long_partition_work_alone_and_then_merge_unaided(cut_off):
    with swarm(40, seed=cut_off) as simulation:
        far, near = simulation.live[:cut_off], simulation.live[cut_off:]
        simulation.partition(far)
        simulation.run_for(300)
        for side in (far, near):
            assert table_faults(side) == []
            assert measure_lookups(simulation, 50, side).delivered == 50
        simulation.heal()
        expect_one_correct_network(simulation)
        expect_radii_to_suit(simulation)


def test_a_pause_of_the_whole_machine_evicts_nobody():
    with swarm(40) as simulation:
        simulation.run_for(20)
        before = moves(simulation)
        for pause_s in (2, 9, 120):
            lookups = [
                simulation.loop.create_task(p.node.lookup("k", 600)) for p in simulation.live
            ]
            simulation.run_for(0.06)
            simulation.freeze(simulation.peers)
            simulation.run_for(pause_s)
            simulation.thaw(simulation.peers)
            simulation.run_for(10)
            assert len({lookup.result().peer.id for lookup in lookups}) == 1
        assert sum(peer.node.stats.evictions for peer in simulation.peers) == 0
        assert moves(simulation) == before


def test_a_starved_machine_that_runs_each_peer_now_and_then_evicts_nobody():
    with swarm(30) as simulation:
        for _ in range(60):
            waiting = simulation.rng.sample(simulation.peers, 20)
            simulation.freeze(waiting)
            simulation.run_for(0.4)
            simulation.thaw(waiting)
        assert sum(peer.node.stats.evictions for peer in simulation.peers) == 0
        expect_one_correct_network(simulation)


def test_a_peer_that_was_paused_blames_nobody_for_it():
    with swarm(30) as simulation:
        (hub,) = simulation.hubs(1)
        simulation.freeze([hub])
        simulation.run_for(60)
        simulation.thaw([hub])
        expect_one_correct_network(simulation, within_s=20)
        assert hub.node.stats.evictions == 0


def test_a_quiet_swarm_moves_no_radius_and_sends_only_heartbeats_and_slow_upkeep():
    with swarm(60) as simulation:
        simulation.run_for(30)
        before, sent = moves(simulation), simulation.network.messages.copy()
        simulation.run_for(120)
        per_peer_per_s = {k: n / 60 / 120 for k, n in (simulation.network.messages - sent).items()}
        assert moves(simulation) == before
        assert per_peer_per_s.pop("Ping") + per_peer_per_s.pop("Pong") < 1.3
        assert sum(per_peer_per_s.values()) < 0.15
        assert "Hello" not in per_peer_per_s


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_mixed_random_faults_converge(seed):
    """`benchmarks.simulator faults` is the campaign, with 200 seeds."""
    with Simulation(seed) as simulation:
        simulation.grow(60)
        story = mixed_faults(simulation)
        assert converge(simulation, 180) == [], f"seed {seed}: {story}"
        expect_one_correct_network(simulation)


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 17, 21, 49])
def test_the_core_grows_although_its_widest_gap_holds_no_peer(seed):
    with Simulation(seed) as simulation:
        for start in ("00", "40", "01", "3f", *(f"{n:02x}" for n in range(0x10, 0x30, 2))):
            simulation.start(peer_id=start.ljust(32, "5"))
            simulation.run_for(0.5)
        assert converge(simulation, 60) == []
