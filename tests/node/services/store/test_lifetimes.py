"""No step of a clock and no sleep expires a value early or keeps it late."""

import pytest

from overlay.sim import converge
from tests.stories import everyone_reads, get, owned_by, put, read_back, swarm, together

HOUR_S = 3600
ERRORS_S = [-2 * HOUR_S, 2 * HOUR_S]


def expect_expiry_at(simulation, key, when):
    simulation.run_for(when - 2 - simulation.now)
    assert everyone_reads(simulation, key) == {b"v"}
    simulation.run_for(4)
    assert everyone_reads(simulation, key) == {None}


def put_for(simulation, owner, ttl):
    key = next(owned_by(simulation, owner))
    put(simulation, owner, key, b"v", ttl)
    return key, simulation.now + ttl


def restart(simulation, peer, **options):
    peer = simulation.restart(peer, **options)
    assert converge(simulation, 30) == []
    return peer


@pytest.mark.parametrize("error_s", ERRORS_S)
@pytest.mark.parametrize("size", [1, 5])
def test_a_clock_that_is_put_right_before_a_restart(size, error_s):
    with swarm(size, persistent=True) as simulation:
        odd = restart(simulation, simulation.live[0], clock_error_s=error_s)
        key, expires_at = put_for(simulation, odd, 40)
        odd.clock_error_s = 0
        simulation.run_for(2)
        restart(simulation, odd)
        expect_expiry_at(simulation, key, expires_at)


@pytest.mark.parametrize("error_s", ERRORS_S)
@pytest.mark.parametrize("size", [2, 7])
def test_a_clock_that_moves_while_its_peer_is_down(size, error_s, caplog):
    with swarm(size, persistent=True) as simulation:
        simulation.run_for(2)
        odd = simulation.live[0]
        key, expires_at = put_for(simulation, odd, 40)
        odd = restart(simulation, odd, clock_error_s=error_s)
        assert f"the clock moved by {error_s} s" in caplog.text
        simulation.crash(peer for peer in simulation.live if peer is not odd)
        restart(simulation, odd, clock_error_s=error_s)  # with nobody left to ask
        expect_expiry_at(simulation, key, expires_at)


@pytest.mark.parametrize("error_s", ERRORS_S)
def test_every_clock_is_stepped_while_the_peers_run(error_s):
    with swarm(5, persistent=True) as simulation:
        key, expires_at = put_for(simulation, simulation.live[0], 40)
        for peer in simulation.live:
            peer.clock_error_s = error_s
        expect_expiry_at(simulation, key, expires_at)


@pytest.mark.parametrize("away_s", [8, 200])
@pytest.mark.parametrize("how", ["freeze", "suspend", "stop with the clock set back"])
@pytest.mark.parametrize("arrived", [True, False])
def test_a_value_stays_expired_for_a_replica_that_was_away(arrived, how, away_s):
    with swarm(5, persistent=True) as simulation:
        simulation.run_for(2)
        sleeper, writer = simulation.live[:2]
        key = next(owned_by(simulation, sleeper))
        if arrived:
            put(simulation, writer, key, b"v", ttl=5)
        if how in ("freeze", "suspend"):
            getattr(simulation, how)([sleeper])
        else:
            simulation.crash([sleeper])
        if not arrived:  # the request waits in the sleeper's socket
            put(simulation, writer, key, b"v", ttl=5)
        simulation.run_for(away_s)
        simulation.thaw([sleeper])
        if not sleeper.running:
            sleeper = simulation.start(peer_id=sleeper.id, disk=sleeper.disk, clock_error_s=-HOUR_S)
            assert simulation.run_until(lambda: sleeper.node.joined, 5, 0.01)
        for _ in range(12):
            assert get(simulation, sleeper, key) is None
            assert get(simulation, writer, key) is None
            simulation.run_for(0.3)


@pytest.mark.parametrize("hidden", [True, False])
def test_a_value_that_outlasts_a_suspend_expires_on_time(hidden):
    with swarm(3) as simulation:
        sleeper = simulation.live[0]
        key, expires_at = put_for(simulation, sleeper, 100)
        simulation.suspend([sleeper], hidden=hidden)
        simulation.run_for(50)
        simulation.thaw([sleeper])
        assert converge(simulation, 30) == []
        simulation.crash(simulation.live[1:])
        expect_expiry_at(simulation, key, expires_at)


@pytest.mark.parametrize("seed", range(4))
def test_a_lifetime_that_one_replica_has_stretched_is_not_copied_to_a_majority(seed):
    """The owner's witnesses have both restarted, so it takes its sleep for a step of its clock."""
    with swarm(3, seed, persistent=True, on_partition="wait") as simulation:
        owner, *others = simulation.live
        key, expires_at = put_for(simulation, owner, 90)
        simulation.run_for(1)
        simulation.suspend([owner], hidden=True)
        simulation.crash(others)
        simulation.run_for(20)
        simulation.thaw([owner])
        for peer in others:
            simulation.restart(peer)
        assert converge(simulation, 30) == []
        for peer in others:  # They come in beside these, so the key keeps its owner.
            simulation.start(peer_id=f"{int(peer.id, 16) + (1 << 70):032x}")
        assert converge(simulation, 20) == []
        expect_expiry_at(simulation, key, expires_at)


def test_a_late_copy_on_disk_does_not_stretch_a_lifetime():
    with swarm(5, persistent=True) as simulation:
        owner, writer = simulation.live[:2]
        key = next(owned_by(simulation, owner))
        owner.lag_s = 5
        put(simulation, writer, key, b"v", ttl=20)
        expires_at, owner.lag_s = simulation.now + 20, 0
        expect_expiry_at(simulation, key, expires_at)


def test_after_a_partition_the_later_write_wins_by_the_clocks_as_they_are_now():
    with swarm(2) as simulation:
        right = simulation.live[0]
        odd = restart(simulation, simulation.live[1], clock_error_s=-HOUR_S)
        odd.clock_error_s = 0
        simulation.partition([odd])
        simulation.run_for(40)
        put(simulation, right, "k", b"earlier")
        simulation.run_for(1)
        put(simulation, odd, "k", b"later")
        simulation.heal()
        assert converge(simulation, 60) == []
        assert everyone_reads(simulation, "k") == {b"later"}


@pytest.mark.parametrize("seed", range(4))
def test_two_peers_that_slept_together_do_not_tell_each_other_that_no_time_has_passed(seed):
    with swarm(9, seed) as simulation:
        ring = sorted(simulation.live, key=lambda peer: peer.id)
        sleepers, keys = ring[:2], [f"key {number}" for number in range(20)]
        simulation.run_for(30)
        together(simulation, [ring[4].node.put(key, b"v", 60, 10) for key in keys])
        put_for(simulation, sleepers[0], 0.5)  # its tombstone is stored soon after they wake
        simulation.suspend(sleepers)
        simulation.run_for(150)
        for peer in ring[2:]:
            peer.lag_s = 2
        simulation.thaw(sleepers)
        simulation.run_for(3)
        for peer in ring[2:]:
            peer.lag_s = 0
        simulation.run_for(10)
        assert set(read_back(simulation, keys).values()) == {None}


@pytest.mark.parametrize("awake_for_s", [0, 10])
def test_a_peer_that_has_slept_does_not_set_back_the_clocks_of_those_that_restart(
    awake_for_s, caplog
):
    with swarm(3, persistent=True, on_partition="wait") as simulation:
        sleeper, *others = simulation.live
        simulation.run_for(30)
        key, expires_at = put_for(simulation, others[0], 100)
        simulation.suspend([sleeper])
        simulation.run_for(40)
        simulation.thaw([sleeper])
        simulation.run_for(awake_for_s)
        simulation.crash(others)
        simulation.run_for(1)
        for peer in others:
            simulation.restart(peer, bootstrap=[sleeper.address])
        assert converge(simulation, 30) == []
        assert "the clock moved" not in caplog.text
        expect_expiry_at(simulation, key, expires_at)
