"""A write takes effect at most once, however often and however late it is sent."""

import pytest
from msgspec.structs import replace

from overlay import Conflict
from overlay.core.entries import MAX_RECENT_BYTES
from overlay.core.messages import encode
from overlay.core.ring import position_of_key
from overlay.core.versions import NO_VERSION
from overlay.core.writes import TooOld, Write
from overlay.node.routing.shortcuts.direct_links import WITHIN_S
from overlay.sim import Simulation
from tests.stories import (
    everyone_reads,
    newcomer_owning,
    outcomes,
    outsider,
    put,
    replicas,
    swarm,
    together,
)


def send(simulation, caller, write):
    async def call():
        return await caller.node._router.call(
            position_of_key(write.key), "write", encode(write), 10
        )

    return outcomes(simulation, [call()])[0]


def first_write(caller, value, expected=None, **options):
    return Write(b"k", value, None, expected, b"12345678", int(caller.wall_time() * 1e6), **options)


@pytest.mark.parametrize("later_writes", [1, 100])
@pytest.mark.parametrize("outage", ["none", "owner", "power"])
def test_a_put_that_comes_again_changes_nothing(outage, later_writes):
    with swarm(7, persistent=True) as simulation:
        caller = outsider(simulation, "k")
        reply = send(simulation, caller, write := first_write(caller, b"first"))
        for _ in range(later_writes):
            put(simulation, caller, "k", b"later")
        assert (
            len(replicas(simulation, "k")[0].node.holdings.items[b"k"].recent) <= MAX_RECENT_BYTES
        )
        if outage == "owner":
            simulation.crash(replicas(simulation, "k")[:1])
            simulation.run_for(1)
        elif outage == "power":
            peers = [caller, *(peer for peer in simulation.live if peer is not caller)]
            simulation.crash(peers)
            caller, *_ = map(simulation.restart, peers)
            simulation.run_for(5)
        is_remembered = later_writes == 1 or outage == "none"
        assert send(simulation, caller, write) == (reply if is_remembered else TooOld)
        assert everyone_reads(simulation, "k") == {b"later"}


@pytest.mark.parametrize("after_s", [5, 40, 55])
def test_an_expired_put_that_comes_again_to_new_replicas_changes_nothing(after_s):
    with Simulation(0) as simulation:
        owner = newcomer_owning(simulation, "k")
        simulation.run_for(1)
        write = replace(first_write(owner, b"brief"), ttl_s=1.0)
        reply = send(simulation, owner, write)
        simulation.run_for(after_s - 3)
        assert everyone_reads(simulation, "k") == {None}
        simulation.grow(5)
        simulation.run_for(2)
        simulation.crash([owner])
        simulation.run_for(1)
        assert send(simulation, simulation.live[0], write) in (reply, TooOld)
        assert everyone_reads(simulation, "k") == {None}


def test_a_burst_of_puts_is_sent_once_and_spoils_no_later_failover():
    with swarm(7) as simulation:
        caller, sent = outsider(simulation, "k"), simulation.network.messages
        put(simulation, caller, "k", b"first")
        hops = sent["write"]
        together(simulation, [caller.node.put("k", b"v", None, 10) for _ in range(1000)])
        assert sent["write"] == 1001 * hops
        simulation.run_for(0.1)
        simulation.freeze(replicas(simulation, "k")[:1])
        put(simulation, caller, "k", b"last")


def test_a_create_that_was_refused_cannot_win_once_the_key_is_free():
    with swarm(5) as simulation:
        caller = simulation.live[0]
        put(simulation, caller, "k", b"held")
        repeat = first_write(caller, b"mine", NO_VERSION, is_repeat=True)
        assert send(simulation, caller, repeat) is Conflict
        simulation.run(caller.peer.delete("k"))
        assert send(simulation, caller, first_write(caller, b"mine", NO_VERSION)) is Conflict
        assert everyone_reads(simulation, "k") == {None}


def test_a_caller_whose_clock_is_behind_can_write_to_a_busy_key():
    with swarm(5) as simulation:
        slow, fast = simulation.live[:2]
        slow.clock_error_s = -3600
        for _ in range(3):
            puts = [peer.node.put("k", b"v", None, 10) for peer in (fast, slow) for _ in range(100)]
            assert together(simulation, puts) == [None] * 200


def test_a_conditional_write_costs_what_a_put_does_and_leaves_as_little():
    with swarm(12) as simulation:
        caller, sent = outsider(simulation, "k"), simulation.network.messages
        entry = simulation.run(caller.peer.compare_and_set("k", b"first", None))

        def requests(call):
            simulation.run_for(WITHIN_S + 1)  # or the third would open a direct link
            before = sent.copy()
            simulation.run(call)
            new = sent - before
            del new["survey"]  # the topology's own upkeep
            return {kind: count for kind, count in new.items() if kind.islower()}

        conditional = requests(caller.peer.compare_and_set("k", b"second", entry.version))
        assert conditional == requests(caller.peer.put("k", b"third"))
        assert conditional["store"] == 4
        assert {key for peer in simulation.live for key in peer.node.holdings.items} == {b"k"}
