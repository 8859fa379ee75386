"""Locks in the simulator: order, hand-over, loss, tokens and the holder."""

import asyncio
from contextlib import suppress
from itertools import pairwise

import pytest

from overlay import (
    Conflict,
    InvalidInput,
    Limits,
    LockLost,
    NotRunning,
    Refused,
    Timeout,
    Unsupported,
    make_topology,
)
from overlay.core.arcs import replicas_of
from overlay.core.locks import Claim, lock_key
from overlay.core.ring import position_of_key
from overlay.sim import Simulation, converge
from tests.stories import outbound, swarm, together

DAY_S = 86_400


class Contender:
    """Takes the lock `job` on a peer's own machine, and stays inside until it is told to leave."""

    def __init__(self, simulation, peer, **options):
        self.entered_s = self.left_s = self.lock = self.error = None
        self.steps_s = []
        self._simulation, self._leave = simulation, False

        async def start():
            peer.peer.replace_app(lambda own: self._hold(own, options))

        simulation.run(start())
        simulation.run_for(0.3)

    async def _hold(self, peer, options):
        try:
            async with peer.lock("job", **options) as self.lock:
                self.entered_s = self._simulation.now
                try:
                    while not self._leave:
                        self.steps_s.append(self._simulation.now)
                        await asyncio.sleep(0.01)
                finally:
                    self.left_s = self._simulation.now
        except Exception as error:
            self.error = error

    def leave(self):
        self._leave = True

    def enters_within(self, within_s):
        return self._simulation.run_until(lambda: self.entered_s, within_s, 0.01)


def owner_and_others(simulation):
    peers = {peer.id: peer for peer in simulation.live}
    owner = peers.pop(replicas_of(position_of_key(lock_key(b"job")), sorted(peers))[0])
    return owner, *peers.values()


async def take(peer, **options):
    async with peer.lock("job", **options) as lock:
        return lock.token


def test_waiters_are_served_in_order_and_at_once_with_rising_tokens():
    with swarm(7) as simulation:
        contenders = [Contender(simulation, peer, ttl=3) for peer in simulation.live]
        for holder, following in pairwise(contenders):
            simulation.run_for(7)
            assert holder.lock.held and following.entered_s is None
            holder.leave()
            assert following.enters_within(0.3)
            assert following.lock.token > holder.lock.token
            assert (holder.lock.held, holder.error) == (False, None)


def test_many_tasks_of_one_peer_exclude_each_other_and_none_starves():
    inside, order = [], []

    async def work(peer, number):
        for _ in range(2):
            async with peer.lock("job", ttl=2):
                inside.append(number)
                await asyncio.sleep(0.01)
                assert inside == [number]
                order.append(inside.pop())

    with swarm(4) as simulation:
        together(simulation, [work(simulation.live[0].peer, number) for number in range(60)])
    assert sorted(order[:60]) == list(range(60)) and order[60:] == order[:60]


def test_a_lock_that_is_taken_names_its_holder():
    with swarm(4) as simulation:
        one, other = simulation.live[:2]
        assert simulation.run(other.peer.lock_holder("job")) is None
        token = Contender(simulation, one, value=b"Ada\x1b").lock.token
        holder = simulation.run(other.peer.lock_holder("job"))
        assert (holder.peer, holder.token, holder.value) == (one.id, token, b"Ada\x1b")
        assert 7 < holder.ttl <= 10
        with pytest.raises(Conflict, match=rf"'Ada\\x1b' at the peer {one.id}, .* {token}"):
            simulation.run(take(other.peer, wait=False))
        began = simulation.now
        with pytest.raises(Timeout, match=one.id):
            simulation.run(take(other.peer, timeout=30))
        assert 30 <= simulation.now - began + 0.01 < 30.5


@pytest.mark.parametrize("how", ["timeout", "cancel"])
def test_a_claim_that_is_given_up_at_any_moment_leaves_the_lock_free(how):
    async def give_up(peer, after_s):
        with suppress(TimeoutError):
            if how == "timeout":
                return await take(peer, timeout=after_s)
            async with asyncio.timeout(after_s):
                await take(peer)

    with swarm(6) as simulation:
        _, one, other, *_ = owner_and_others(simulation)
        for milliseconds in range(2, 150, 4):
            simulation.run(give_up(one.peer, milliseconds / 1000))
            simulation.run_for(0.2)
            assert simulation.run(take(other.peer, wait=False))


def test_a_claim_that_arrives_after_its_release_takes_nothing():
    with swarm(3) as simulation:
        ask, claim = simulation.live[0].node.coordination.ask_lock, Claim("0" * 16, 10.0)
        simulation.run(ask("job", claim.id, 10))
        assert simulation.run(ask("job", claim, 10)).holder is None


def test_a_claim_that_is_repeated_finds_its_grant_and_only_a_renewal_lengthens_it():
    with swarm(3) as simulation:
        ask = simulation.live[0].node.coordination.ask_lock
        token = simulation.run(ask("job", Claim("0" * 16, 10.0), 10)).holder.token
        simulation.run_for(4)
        for renews, left_s in ((0, 6), (token, 10)):
            standing = simulation.run(ask("job", Claim("0" * 16, 10.0, token=renews), 10))
            assert (standing.granted, standing.holder.token) == (True, token)
            assert standing.holder.ttl == pytest.approx(left_s, abs=0.3)
        simulation.run_for(10)
        assert simulation.run(ask("job", Claim("0" * 16, 10.0, token=token), 10)).holder is None


def test_claims_beyond_the_bounds_wait_outside_the_queue(monkeypatch):
    monkeypatch.setattr("overlay.core.locks.MAX_WAITERS", 3)
    with swarm(3, limits=Limits(max_in_flight=4)) as simulation:
        tokens = together(simulation, [take(peer.peer) for peer in simulation.live * 4])
    assert len(set(tokens)) == 12


def test_a_dead_waiter_never_holds_the_lock_and_delays_it_briefly():
    with swarm(6) as simulation:
        _, *peers = owner_and_others(simulation)
        first, _, third = (Contender(simulation, peer, ttl=3600) for peer in peers[:3])
        simulation.crash([peers[1]])
        first.leave()
        assert third.enters_within(10.5)


def test_a_dead_holders_lock_passes_on_when_its_lease_ends():
    with swarm(6) as simulation:
        _, one, other, *_ = owner_and_others(simulation)
        Contender(simulation, one, ttl=20)
        waiter = Contender(simulation, other)
        simulation.crash([one])
        assert not waiter.enters_within(19) and waiter.enters_within(1)


@pytest.mark.parametrize("fault", ["crash", "freeze", "clock"])
def test_a_holder_and_the_queue_outlast_a_fault_of_the_locks_owner(fault):
    with swarm(7, on_partition="wait") as simulation:
        owner, *others = owner_and_others(simulation)
        first, second, third = (Contender(simulation, peer) for peer in others[:3])
        if fault == "clock":
            owner.clock_error_s, others[0].clock_error_s = -DAY_S, DAY_S
        else:
            getattr(simulation, fault)([owner])
        simulation.run_for(40)
        assert first.lock.held and second.entered_s is None
        first.leave()
        assert second.enters_within(0.5) and third.entered_s is None
        assert second.lock.token > first.lock.token


@pytest.mark.parametrize("is_owner", [False, True])
def test_a_holder_that_is_cut_off_ends_before_another_enters(is_owner):
    with swarm(6, on_partition="wait") as simulation:
        peers = owner_and_others(simulation)[not is_owner :]
        holder, waiter = (Contender(simulation, peer, ttl=5) for peer in peers[:2])
        simulation.partition([peers[0]])
        assert waiter.enters_within(15)
        assert isinstance(holder.error, LockLost) and "'job' is lost" in str(holder.error)
        assert holder.left_s + 0.9 < waiter.entered_s


def test_a_frozen_holder_takes_no_further_step():
    with swarm(6, on_partition="wait") as simulation:
        _, one, other, *_ = owner_and_others(simulation)
        holder, waiter = (Contender(simulation, peer, ttl=5) for peer in (one, other))
        simulation.freeze([one])
        assert waiter.enters_within(15)
        simulation.thaw([one])
        simulation.run_for(0.1)
        assert isinstance(holder.error, LockLost) and holder.steps_s[-1] < waiter.entered_s


@pytest.mark.parametrize("hidden", [False, True])
def test_a_holder_that_has_slept_is_not_held_and_soon_ends(hidden):
    with swarm(6, on_partition="wait") as simulation:
        _, one, other, *_ = owner_and_others(simulation)
        holder, waiter = (Contender(simulation, peer, ttl=5) for peer in (one, other))
        simulation.suspend([one], hidden=hidden)
        assert waiter.enters_within(15)
        simulation.thaw([one])
        assert not holder.lock.held
        assert simulation.run_until(lambda: isinstance(holder.error, LockLost), 2)


@pytest.mark.parametrize("hidden", [False, True])
def test_a_grant_that_arrives_while_the_machine_sleeps_is_not_entered_on(hidden):
    with swarm(6, on_partition="wait") as simulation:
        _, one, other, *_ = owner_and_others(simulation)
        one.lag_s = 0.4
        sleeper = Contender(simulation, one, ttl=5)
        simulation.suspend([one], hidden=hidden)
        one.lag_s, last = 0, Contender(simulation, other, ttl=5)
        assert not last.enters_within(3) and last.enters_within(15)
        simulation.thaw([one])
        assert not sleeper.enters_within(10)
        last.leave()
        assert sleeper.enters_within(5) and sleeper.lock.token > last.lock.token


def test_a_block_that_swallows_its_cancellation_or_never_awaits_still_raises():
    async def stubborn(peer):
        async with peer.lock("job", ttl=1):
            await peer.abort()

    async def deaf(peer):
        with pytest.raises(LockLost):
            async with peer.lock("job", ttl=1):
                simulation.partition([simulation.live[0]])
                with suppress(asyncio.CancelledError):
                    await asyncio.sleep(100)
        await asyncio.sleep(1)
        assert asyncio.current_task().cancelling() == 0

    with swarm(5, on_partition="wait") as simulation:
        with pytest.raises(LockLost, match="closed"):
            simulation.run(stubborn(simulation.live[0].peer))
        simulation.run(deaf(simulation.live[0].peer))


def test_a_peer_that_closes_ends_its_blocks_and_hands_their_locks_on():
    async def hold(peer):
        async with peer.lock("job", ttl=60):
            await asyncio.Future()

    with swarm(6) as simulation:
        _, one, other, *_ = owner_and_others(simulation)
        tasks = [simulation.loop.create_task(hold(one.peer)) for _ in range(2)]
        simulation.run_for(0.5)
        waiter = Contender(simulation, other)
        simulation.leave(one)
        assert waiter.enters_within(0.5)
        simulation.run_for(5)
        assert {type(task.exception()) for task in tasks} == {LockLost, NotRunning}


def test_tokens_rise_across_a_power_cut_a_long_rest_and_a_clock_that_goes_back():
    with swarm(3, persistent=True, on_partition="wait") as simulation:
        tokens = [simulation.run(take(simulation.live[0].peer))]
        for error_s in (30 * DAY_S, -30 * DAY_S):
            simulation.crash(peers := simulation.peers)
            simulation.run_for(30 * DAY_S)
            for peer in peers:
                simulation.restart(peer, clock_error_s=error_s)
            assert converge(simulation, 60) == []
            tokens.append(simulation.run(take(simulation.live[0].peer)))
    assert tokens == sorted(set(tokens))


def test_a_watcher_sees_each_holder_and_an_expiry_but_no_renewal():
    seen = []

    async def watch(peer):
        async with peer.watch_lock("job") as holders:
            async for holder in holders:
                seen.append(holder and holder.value)

    with swarm(6) as simulation:
        _, one, other, watcher, *_ = owner_and_others(simulation)
        watching = simulation.loop.create_task(watch(watcher.peer))
        simulation.run_for(1)
        first = Contender(simulation, one, ttl=2, value=b"one")
        Contender(simulation, other, ttl=2, value=b"other")
        simulation.run_for(10)
        first.leave()
        simulation.run_for(10)
        simulation.crash([other])
        simulation.run_for(2.5)
        assert seen == [None, b"one", None, b"other", None]
        simulation.crash([watcher])
        simulation.run_for(1)
        assert isinstance(watching.exception(), NotRunning)


def test_ordinary_calls_do_not_touch_a_lock():
    with swarm(3) as simulation:
        peer, holder = simulation.live[0].peer, Contender(simulation, outbound(simulation, 1)[0])
        together(simulation, [peer.put("job", b"x"), peer.delete("job")])
        with pytest.raises(Refused, match="a lock"):
            simulation.run(peer.delete(lock_key(b"job")))
        simulation.run_for(20)
        assert holder.lock.held


@pytest.mark.parametrize(
    "options", [{"ttl": 0}, {"ttl": None}, {"ttl": 1e9}, {"value": "text"}, {"timeout": -1}]
)
def test_bad_arguments_are_refused(options):
    with swarm(1) as simulation, pytest.raises(InvalidInput, match=next(iter(options))):
        simulation.run(take(simulation.live[0].peer, **options))


def test_a_topology_without_a_store_says_so():
    with Simulation(topology=make_topology("chord")) as simulation:
        simulation.grow(1)
        peer = simulation.live[0].peer
        for call in (peer.scan, lambda: peer.lock("job"), lambda: peer.watch_lock("job")):
            with pytest.raises(Unsupported, match="stores no values"):
                call()
