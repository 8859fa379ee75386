"""A peer that does not know says so, whichever side of the silence it is on."""

from itertools import cycle

import pytest

from overlay.core.errors import Timeout, Unavailable
from overlay.sim import converge
from tests.stories import everyone_reads, get, outcomes, owned_by, put, swarm, together

NO_ANSWER = {Timeout, Unavailable}


def owner_and_writer(simulation):
    owner, writer = simulation.live[-1], simulation.live[0]
    key = next(owned_by(simulation, owner))
    put(simulation, writer, key, b"old")
    simulation.run_for(2)
    assert get(simulation, owner, key) == b"old"
    return owner, writer, key


@pytest.mark.parametrize("size", [3, 8])
@pytest.mark.parametrize("pause_s", [2, 40])
@pytest.mark.parametrize("how", ["freeze", "suspend"])
def test_an_owner_that_was_away_reads_what_was_written_meanwhile(how, pause_s, size):
    with swarm(size) as simulation:
        owner, writer, key = owner_and_writer(simulation)
        getattr(simulation, how)([owner])
        simulation.run_for(pause_s)
        put(simulation, writer, key, b"new")
        reads = []
        simulation.woken.append(lambda _: reads.append(read()))

        def read():
            return simulation.loop.create_task(owner.node.get(key, 10))

        simulation.thaw([owner])
        for _ in range(20):
            reads.append(read())
            simulation.run_for(0.005)
        simulation.run_for(10)
        assert {each.result() for each in reads} == {b"new"}


@pytest.mark.parametrize("lag_s", [1.2, 3, 8, 15])
def test_an_owner_that_hears_everything_late_never_answers_from_its_own_copy(lag_s):
    with swarm(6) as simulation:
        owner, _, key = owner_and_writer(simulation)
        owner.lag_s, until, acknowledged = lag_s, simulation.now + 120, 0
        # A short timeout ends before a slow owner can answer, so only a stand-in acknowledges.
        timeouts = cycle([3, 3, 3 * lag_s])
        while simulation.now < until:
            value, writer = b"%f" % simulation.now, simulation.rng.choice(simulation.live[:-1])
            if outcomes(simulation, [writer.node.put(key, value, None, next(timeouts))]) == [None]:
                acknowledged += 1
                assert outcomes(simulation, [owner.node.get(key, 2)])[0] in {value, *NO_ANSWER}
            simulation.run_for(1)
        assert acknowledged > 5
        assert owner.node.stats.partitions == 0


def test_an_owner_that_is_cut_off_loses_its_lease_before_another_peer_writes():
    with swarm(7) as simulation:
        owner, writer, key = owner_and_writer(simulation)
        simulation.partition([owner])
        put(simulation, writer, key, b"new")
        assert outcomes(simulation, [owner.node.get(key, 2)])[0] in NO_ANSWER


@pytest.mark.parametrize("cut_off", [1, 2])
def test_a_minority_answers_nothing_at_first_and_then_goes_on_alone_aloud(cut_off, caplog):
    with swarm(5) as simulation:
        few, many = simulation.live[:cut_off], simulation.live[cut_off:]
        node, started = few[0].node, simulation.now
        put(simulation, many[0], "k", b"old")
        simulation.partition(few)
        simulation.run_for(2)
        while simulation.now < started + 24:
            calls = [node.get("k", 2), node.get("absent", 2), node.put("k", b"few", None, 2)]
            assert set(outcomes(simulation, calls)) <= NO_ANSWER
        assert node.cut_off and not node.stats.partitions and "partitioned" not in caplog.text
        put(simulation, many[0], "other", b"many")
        simulation.run_for(started + 36 - simulation.now)
        put(simulation, few[0], "k", b"alone")
        assert (node.cut_off, node.stats.partitions) == (False, 1)
        assert "partitioned" in caplog.text
        assert not any(peer.node.stats.partitions for peer in many)
        simulation.heal()
        assert converge(simulation, 60) == []
        assert everyone_reads(simulation, "other") == {b"many"}


@pytest.mark.parametrize("crashed", [False, True])
def test_a_peer_is_cut_off_from_when_it_loses_its_last_link_until_it_knows_why(crashed):
    with swarm(3) as simulation:
        peer, *others = simulation.live
        simulation.crash(others) if crashed else simulation.partition(others)
        assert simulation.run_until(lambda: not peer.node.neighbors, 30, 0.001)
        assert peer.node.cut_off
        simulation.run_for(2)
        assert peer.node.cut_off != crashed


def test_an_isolated_peer_names_no_owner_and_calls_no_peer_missing():
    with swarm(5) as simulation:
        alone, other = simulation.live[:2]
        simulation.partition([alone])
        simulation.run_for(15)
        assert alone.node.neighbors == []
        calls = [alone.node.lookup("k", 2), alone.node.find_peer(other.id, 2)]
        assert outcomes(simulation, calls) == [Timeout, Timeout]


def test_time_asleep_does_not_count_as_time_spent_waiting_for_the_others():
    with swarm(3) as simulation:
        sleeper, writer, key = owner_and_writer(simulation)
        simulation.partition([sleeper])
        simulation.run_for(15)
        simulation.freeze([sleeper])
        put(simulation, writer, key, b"new")
        simulation.run_for(60)
        simulation.thaw([sleeper])
        assert outcomes(simulation, [sleeper.node.get(key, 3)])[0] in NO_ANSWER


def test_the_survivor_of_a_crash_need_not_wait():
    with swarm(3) as simulation:
        survivor, _, key = owner_and_writer(simulation)
        simulation.crash(simulation.live[:-1])
        assert outcomes(simulation, [survivor.node.get(key, 1)]) == [b"old"]


def test_a_busy_owner_renews_its_lease_and_no_get_waits_for_it():
    with swarm(8) as simulation:
        owner, _, key = owner_and_writer(simulation)
        sent = simulation.network.messages
        before = sent.copy()
        for _ in range(200):
            assert simulation.run(owner.node.get(key, 10), within_s=0) == b"old"
            simulation.run_for(0.05)
        assert 0 < (sent - before)["lease"] <= 2 * 16  # two replicas, every 0.65 s
        assert (sent - before)["read"] == 0


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_scattered_side_does_not_take_its_own_peers_for_the_replicas_that_it_never_knew(seed):
    with swarm(12, seed) as simulation:
        ring = sorted(simulation.live, key=lambda peer: peer.id)
        few = ring[::3]
        keys = [f"key {number}" for number in range(40)]
        together(simulation, [ring[1].node.put(key, b"old", None, 30) for key in keys])
        assert converge(simulation, 30) == []
        simulation.partition(few)
        together(simulation, [ring[1].node.put(key, b"v", None, 30) for key in keys])
        for _ in range(7):
            reads = [peer.node.get(key, 2) for peer, key in zip(cycle(few), keys)]
            assert set(outcomes(simulation, reads)) <= NO_ANSWER
