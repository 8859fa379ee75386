"""Compare-and-set in the simulator."""

import asyncio

import pytest

from overlay import Conflict, InvalidInput, Limits, PaperTopology, TooLarge, Unsupported
from overlay.core.entries import COUNTER
from overlay.core.messages import Forward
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


def race(simulation, peers, key, version):
    """The winners' entries. All the others must have been told of a conflict."""
    calls = [
        p.peer.compare_and_set(key, b"%d" % n, version, timeout=30) for n, p in enumerate(peers)
    ]
    return [result for result in outcomes(simulation, calls) if result is not Conflict]


def test_a_version_names_one_write():
    with swarm(8) as simulation:
        run, (one, other, *_) = simulation.run, (each.peer for each in simulation.live)
        assert run(one.get_entry("k")) is None
        first = run(one.compare_and_set("k", b"", None))
        assert run(other.get_entry("k")) == first and (first.value, first.ttl) == (b"", None)
        second = run(other.compare_and_set("k", b"b", first.version, ttl=60))
        assert second.version > first.version and 59 < run(one.get_entry("k")).ttl <= 60
        run(one.put("k", b"b"))
        third = run(one.get_entry("k"))
        assert third.version > second.version
        stale = [
            one.compare_and_set("k", b"x", None),
            one.compare_and_set("k", b"x", second.version),
            one.delete("k", if_version=second.version),
            one.compare_and_set("absent", b"x", third.version),
        ]
        assert outcomes(simulation, stale) == [Conflict] * 4
        assert run(other.delete("k", if_version=third.version)) is None
        assert outcomes(simulation, [one.delete("k", if_version=third.version)]) == [Conflict]
        assert run(one.compare_and_set("k", b"again", None)).version > third.version


def test_an_expired_value_is_no_value():
    with swarm(5) as simulation:
        run, peer = simulation.run, simulation.live[0].peer
        entry = run(peer.compare_and_set("lease", b"old", None, ttl=2))
        simulation.run_for(2.5)
        late = peer.compare_and_set("lease", b"renewed", entry.version)
        assert outcomes(simulation, [late]) == [Conflict]
        assert run(peer.compare_and_set("lease", b"new", None)).version > entry.version


@pytest.mark.parametrize("size", [1, 2, 12])
def test_of_racing_writes_one_wins(size):
    with swarm(size) as simulation:
        version = None
        for _ in range(3):
            (winner,) = race(simulation, simulation.live * 3, "k", version)
            assert everyone_reads(simulation, "k") == {winner.value}
            version = winner.version


def test_a_counter_loses_no_increment():
    with swarm(8) as simulation:

        async def increment(peer):
            while True:
                entry = await peer.get_entry("n")
                try:
                    return await peer.compare_and_set("n", entry.value + b"|", entry.version)
                except Conflict:
                    pass

        put(simulation, simulation.live[0], "n", b"")
        together(simulation, [increment(each.peer) for each in simulation.live * 2])
        assert everyone_reads(simulation, "n") == {b"|" * 16}


@pytest.mark.parametrize("fault", ["crash", "freeze", "leave", "replace"])
def test_one_wins_wherever_in_the_race_the_owner_is_lost(fault):
    with swarm(7, seed=1) as simulation:
        for step in range(8):
            key = f"key {step}"
            owner = replicas(simulation, key)[0]

            def strike(owner=owner, key=key):
                if fault == "replace":
                    return newcomer_owning(simulation, key)
                if fault == "freeze":
                    simulation.loop.call_later(2.5, simulation.thaw, [owner])
                return getattr(simulation, fault)(owner if fault == "leave" else [owner])

            simulation.loop.call_later(0.03 + 0.04 * step, strike)
            racers = [peer for peer in simulation.live if peer is not owner]
            (winner,) = race(simulation, racers, key, None)
            simulation.run_for(3)
            assert everyone_reads(simulation, key) == {winner.value}
            simulation.grow(7)


def test_a_request_that_comes_again_wins_again_and_changes_nothing():
    with swarm(6) as simulation:
        caller, sent = outsider(simulation, "k"), []
        owner = replicas(simulation, "k")[0]
        handlers = owner.node._links.handlers
        serve = handlers[Forward]
        handlers[Forward] = lambda neighbor, frame: (sent.append(frame), serve(neighbor, frame))
        first = simulation.run(caller.peer.compare_and_set("k", b"first", None))
        (request,) = (frame for frame in sent if frame.service == "write")
        simulation.run(caller.peer.delete("k", if_version=first.version))
        simulation.crash([owner])

        async def resend():
            position = int(request.target, 16)
            return await caller.node._router.call(position, request.service, request.payload, 10)

        assert COUNTER.decode(simulation.run(resend())) == int(first.version[:16], 16)
        assert everyone_reads(simulation, "k") == {None}


@pytest.mark.parametrize("existing", [None, b"old"])
def test_a_winner_never_undoes_a_plain_put(existing):
    with swarm(6) as simulation:
        one, other = (each.peer for each in simulation.live[:2])
        for step in range(8):
            key = f"key {step}"
            entry = existing and simulation.run(one.compare_and_set(key, existing, None))

            async def put_later(key=key, step=step):
                await asyncio.sleep(0.03 * step)
                await other.put(key, b"plain")

            write = one.compare_and_set(key, b"conditional", entry and entry.version)
            outcomes(simulation, [write, put_later()])
            assert everyone_reads(simulation, key) == {b"plain"}


def test_each_side_of_a_long_partition_has_a_winner_and_one_remains():
    with swarm(10, seed=3) as simulation:
        left, right = simulation.live[:5], simulation.live[5:]
        entry = simulation.run(left[0].peer.compare_and_set("k", b"before", None))
        simulation.partition(right)
        simulation.run_for(60)
        winners = [
            simulation.run(side[0].peer.compare_and_set("k", name, entry.version))
            for side, name in ((left, b"left"), (right, b"right"))
        ]
        simulation.heal()
        simulation.run_for(60)
        assert everyone_reads(simulation, "k") == {max(winners, key=lambda w: w.version).value}


def test_bad_arguments_are_refused_before_anything_is_sent():
    with swarm(1, limits=Limits(max_payload_bytes=10_000)) as simulation:
        peer = simulation.live[0].peer
        calls = [
            peer.compare_and_set("k", b"", "7"),
            peer.compare_and_set("k", b"", 7),
            peer.compare_and_set("k", "text", None),
            peer.compare_and_set("k", b"", None, ttl=0),
            peer.delete("k", if_version=""),
            peer.compare_and_set("k", bytes(10_001), None),
        ]
        assert outcomes(simulation, calls) == [InvalidInput] * 5 + [TooLarge]
        assert not simulation.live[0].node.holdings.items
    with swarm(1, topology=PaperTopology()) as simulation:
        assert outcomes(simulation, [simulation.live[0].peer.get_entry("k")]) == [Unsupported]
