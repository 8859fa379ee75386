"""Watches in the simulator."""

from contextlib import AsyncExitStack
from itertools import islice

import pytest

from overlay import Limits, NotRunning, Overloaded
from overlay.core.coordination import MAX_NOTICE_BYTES
from overlay.node.services.watches.follower import MAX_READS
from tests.stories import (
    Member,
    busiest_share,
    fill,
    newcomer_owning,
    outsider,
    owned_by,
    put,
    replicas,
    swarm,
    together,
    traffic,
)

NO_ROOM = Limits(max_stored_bytes=100)


def values(member):
    return [state and state.value for state in member.items]


def test_the_present_state_and_then_puts_deletes_and_expiry():
    with swarm(12) as simulation:
        run, writer = simulation.run, simulation.live[0]
        early = Member(simulation, outsider(simulation, "k").peer.watch("k"))
        put(simulation, writer, "k", b"")
        late = Member(simulation, replicas(simulation, "k")[0].peer.watch("k"))
        run(
            writer.peer.compare_and_set(
                "k", bytes(100_000), run(writer.peer.get_entry("k")).version
            )
        )
        simulation.run_for(1)
        run(writer.peer.delete("k"))
        run(writer.peer.delete("k"))
        put(simulation, writer, "k", b"brief", ttl=3)
        simulation.run_for(2.5)
        assert values(early) == [None, b"", bytes(100_000), None, b"brief"]
        simulation.run_for(0.8)
        assert values(late) == values(early)[1:] == [b"", bytes(100_000), None, b"brief", None]
        versions = [state.version for state in early.items if state]
        assert versions == sorted(set(versions))


@pytest.mark.parametrize("fault", ["crash", "freeze", "leave", "replace"])
def test_it_follows_the_key_to_a_new_owner(fault):
    with swarm(20, seed=1) as simulation:
        owner, writer = replicas(simulation, "k")[0], outsider(simulation, "k")
        watchers = [
            Member(simulation, p.peer.watch("k")) for p in simulation.live if p is not owner
        ]
        if fault == "replace":
            newcomer_owning(simulation, "k")
        else:
            getattr(simulation, fault)(owner if fault == "leave" else [owner])
        for value in (b"during", b"after"):
            put(simulation, writer, "k", value)
            simulation.run_for(10 if fault == "freeze" else 1)
            assert {values(watcher)[-1] for watcher in watchers} == {value}


def test_a_watcher_that_slept_reaches_the_latest_even_if_that_has_been_forgotten():
    with swarm(10) as simulation:
        sleeper = outsider(simulation, "k")
        put(simulation, sleeper, "k", b"brief", ttl=5)
        watcher = Member(simulation, sleeper.peer.watch("k"))
        simulation.suspend([sleeper])
        simulation.run_for(90)
        assert not any(peer.node.holdings.items for peer in simulation.live)
        simulation.thaw([sleeper])
        assert simulation.run_until(lambda: values(watcher) == [b"brief", None], 30)


def test_a_flow_of_changes_has_the_parents_watched_closely_but_a_lone_one_does_not():
    with swarm(20) as simulation:
        watchers = [Member(simulation, peer.peer.watch("k")) for peer in simulation.live]

        def pings_after(changes):
            simulation.run_for(60)
            for _ in range(changes):
                put(simulation, simulation.live[0], "k", b"")
            return traffic(simulation, 20)["Ping"]

        idle = pings_after(0)
        assert pings_after(1) < idle + len(watchers)
        assert pings_after(2) > idle + 2 * len(watchers)


def test_a_reader_that_lags_skips_to_the_latest():
    with swarm(3) as simulation:
        peer = simulation.live[0]
        watcher = Member(simulation, peer.peer.watch("k"), reads=False)
        for number in range(40):
            put(simulation, peer, "k", b"%d" % number)
        simulation.run_for(1)
        states = together(simulation, [anext(watcher.source) for _ in range(16)])
        assert states[0] is None and states[-1].value == b"39"


def test_idle_watches_send_nothing_of_their_own_and_leave_nothing_behind():
    with swarm(12) as simulation:
        peer = simulation.live[0]
        watchers = [Member(simulation, peer.peer.watch(str(number))) for number in range(100)]
        simulation.run_for(5)
        sent = traffic(simulation, 60)
        assert sent["Multicast"] == sent["Graft"] == sent["get-entry"] == 0
        assert sent.total() - sent["Ping"] - sent["Pong"] < 4 * len(watchers)
        for watcher in watchers:
            watcher.leave()
        simulation.run_for(1)
        assert sum(each.node.coordination.trees for each in simulation.live) == 0


def test_the_owners_of_keys_that_were_watched_together_do_not_audit_in_step():
    with swarm(40) as simulation:
        peer, stack = simulation.live[0].peer, AsyncExitStack()
        together(simulation, [stack.enter_async_context(peer.watch(str(n))) for n in range(200)])
        simulation.run_for(15)
        assert busiest_share(simulation, "lease", period_s=10, periods=2) < 0.3
        simulation.run(stack.aclose())


def served(simulation, peer, duration_s):
    """The requests that a peer serves meanwhile, its own included."""
    before = peer.node.stats.delivered
    simulation.run_for(duration_s)
    return peer.node.stats.delivered - before


def test_the_owner_of_idle_watched_keys_reads_none_of_them():
    with swarm(12) as simulation:
        owner, peer = simulation.live[:2]
        keys = list(islice(owned_by(simulation, owner), 120))
        for absent, lasting, expiring, deleted in zip(*[iter(keys)] * 4, strict=True):
            put(simulation, peer, lasting, b"")
            put(simulation, peer, expiring, b"", ttl=3600)
            simulation.run(peer.peer.delete(deleted))
            for key in (absent, lasting, expiring, deleted):
                assert Member(simulation, peer.peer.watch(key)).is_open
        simulation.run_for(15)
        assert served(simulation, owner, 60) < len(keys) / 4


def test_an_owner_that_must_read_its_watched_keys_takes_them_in_turns():
    with swarm(11) as simulation:
        owner, peer = simulation.start(limits=NO_ROOM), simulation.live[0]
        simulation.run_for(15)
        keys = list(islice(owned_by(simulation, owner), 200))
        for key in keys:
            put(simulation, peer, key, b"")
            Member(simulation, peer.peer.watch(key))
        bursts = [served(simulation, owner, 0.02) for _ in range(1000)]
        assert sum(bursts) >= len(keys)
        assert max(bursts) <= 20


def test_very_many_watches_open_and_pass_to_a_new_owner_with_a_bounded_number_of_reads():
    with swarm(3) as simulation:
        peer, owner, _ = simulation.live
        keys = list(islice(owned_by(simulation, owner), 8 * MAX_READS))
        latest = {}

        async def follow(key):
            async with peer.peer.watch(key) as changes:
                async for state in changes:
                    latest[key] = state and state.value

        def most_in_flight():
            counts = []
            for _ in range(3000):
                simulation.run_for(0.001)
                counts += [each.node.in_flight for each in simulation.live]
            return max(counts)

        tasks = [simulation.loop.create_task(follow(key)) for key in keys]
        # An owner reads for its roots and for the watcher, and each read asks two replicas.
        # Its repair may be comparing digests with both of them too.
        assert MAX_READS <= most_in_flight() <= 6 * MAX_READS + 2
        assert latest == dict.fromkeys(keys)
        simulation.crash([owner])
        assert most_in_flight() <= 4 * MAX_READS
        together(simulation, [peer.peer.put(key, b"new") for key in keys[::50]])
        simulation.run_for(1)
        assert [key for key in keys if latest[key]] == keys[::50]
        for task in tasks:
            task.cancel()


@pytest.mark.parametrize("limits", [Limits(), NO_ROOM], ids=["with room", "without room"])
def test_a_write_that_has_passed_the_owner_by_is_found_at_its_next_audit(limits):
    with swarm(11) as simulation:
        owner = simulation.start(limits=limits)
        simulation.run_for(15)
        key = next(owned_by(simulation, owner))
        stand_in = replicas(simulation, key)[1]
        watcher = Member(simulation, outsider(simulation, key).peer.watch(key))

        for value in (b"one", b"two", b"three"):
            simulation.freeze([owner])
            put(simulation, stand_in, key, value)
            simulation.thaw([owner])
            simulation.run_for(11)
            assert values(watcher)[-1] == value


def test_an_acknowledged_put_makes_the_owner_read_nothing():
    with swarm(12) as simulation:
        owner, writer = replicas(simulation, "k")[0], outsider(simulation, "k")
        watcher = Member(simulation, writer.peer.watch("k"))
        fill(simulation, 30)  # A first key makes the owners near it agree on their replicas.
        simulation.run_for(5)
        delivered = owner.node.stats.delivered
        put(simulation, writer, "k", b"new")
        simulation.run_for(1)
        assert values(watcher) == [None, b"new"]
        assert owner.node.stats.delivered == delivered + 1


@pytest.mark.parametrize("ttl", [None, 3600])
def test_the_watchers_of_one_key_cost_its_replicas_nothing_each(ttl):
    with swarm(20) as simulation:
        writer, sent = outsider(simulation, "k"), simulation.network.messages
        put(simulation, writer, "k", b"small", ttl)
        Member(simulation, writer.peer.watch("k"))
        before = sent.copy()
        watchers = [Member(simulation, peer.peer.watch("k")) for peer in 3 * simulation.live]
        assert (sent - before)["read"] == 0
        put(simulation, writer, "k", large := bytes(2 * MAX_NOTICE_BYTES), ttl)
        simulation.run_for(1)
        assert [values(watcher) for watcher in watchers] == [[b"small", large]] * len(watchers)
        assert (sent - before)["read"] == 0


def test_watches_of_absent_keys_open_under_their_owners_leases():
    with swarm(12) as simulation:
        simulation.run_for(3)  # An owner gets its lease a moment after its last new link.
        peer, before = simulation.live[0].peer, simulation.network.messages["read"]
        watchers = [Member(simulation, peer.watch(str(number))) for number in range(50)]
        assert [values(watcher) for watcher in watchers] == [[None]] * 50
        assert simulation.network.messages["read"] == before


def test_a_watcher_fetches_a_large_value_with_one_request():
    with swarm(12) as simulation:
        owner, neighbor, *_ = replicas(simulation, "k")
        watcher = Member(simulation, neighbor.peer.watch("k"))
        before = simulation.network.messages["get-entry"]
        put(simulation, owner, "k", large := bytes(2 * MAX_NOTICE_BYTES))
        simulation.run_for(1)
        assert values(watcher) == [None, large]
        assert simulation.network.messages["get-entry"] == before + 1


def test_a_write_that_only_the_owner_has_is_on_a_majority_before_a_new_watcher_sees_it():
    with swarm(12) as simulation:
        (owner, *others), peer = replicas(simulation, "k"), outsider(simulation, "k")
        Member(simulation, peer.peer.watch("k"))
        simulation.run_for(2)
        for other in others:
            other.lag_s = 0.15
        writing = simulation.loop.create_task(owner.peer.put("k", b"lone"))
        assert simulation.run_until(lambda: b"k" in owner.node.holdings.items, 1, 0.001)

        async def first_state():
            async with owner.peer.watch("k") as changes:
                return await anext(changes), sum(b"k" in p.node.holdings.items for p in others)

        state, copies = simulation.run(first_state())
        assert state.value == b"lone" and copies >= 2 and writing.done()


def test_a_peer_that_closes_ends_its_watches_with_an_error():
    with swarm(2) as simulation:
        peer = simulation.live[0]
        watcher = Member(simulation, peer.peer.watch("k"))
        simulation.run(peer.peer.close())
        simulation.run_for(0.1)
        assert isinstance(watcher.error, NotRunning)


@pytest.mark.parametrize("limit", ["max_subscriptions", "max_trees"])
def test_there_are_only_so_many(limit):
    with swarm(2, limits=Limits(**{limit: 3})) as simulation:
        peer = simulation.live[0].peer
        watchers = [Member(simulation, peer.watch(str(number))) for number in range(4)]
        assert [type(each.error) for each in watchers] == [type(None)] * 3 + [Overloaded]
        assert "limit of 3" in str(watchers[3].error)
        watchers[0].leave()
        assert Member(simulation, peer.watch("3")).is_open


def test_an_owner_at_its_limit_refuses_through_the_tree():
    with swarm(1) as simulation:
        caller = simulation.live[0].peer
        owner = simulation.start(limits=Limits(max_trees=1))
        simulation.grow(2)
        keys = (k for k in map(str, range(9999)) if replicas(simulation, k)[0] is owner)
        first, second = (Member(simulation, caller.watch(next(keys))) for _ in range(2))
        assert first.is_open and isinstance(second.error, Overloaded)
