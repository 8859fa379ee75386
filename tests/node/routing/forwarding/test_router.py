"""Requests: delivery, errors, retries and limits."""

import asyncio

import pytest
from msgspec.structs import replace

from overlay.core.errors import (
    HandlerError,
    InvalidInput,
    NoSuchHandler,
    NotRunning,
    Overloaded,
    PeerNotFound,
    Timeout,
    Unavailable,
    Unsupported,
)
from overlay.core.limits import Limits
from tests.stories import outcomes, swarm, together


def far_apart(simulation, hops=3):
    """Two peers with at least this many hops between them, and the peers in between."""
    peers = {peer.id: peer for peer in simulation.live}
    for source in peers.values():
        for target in peers.values():
            route = simulation.run(source.node.find_peer(target.id, 5))
            if route.hops >= hops:
                return source, target, [peers[peer_id] for peer_id in route.path[1:-1]]
    raise AssertionError("no such pair")


async def pause(peer, duration_s):
    woken = asyncio.Event()
    peer.call_later(duration_s, woken.set)
    await woken.wait()


def counting_handler(peer, duration_s=0.0):
    calls = []

    async def handler(message):
        calls.append(message)
        await pause(peer, duration_s)
        return message.payload.upper()

    peer.node.handle("shout", handler)
    return calls


def test_a_trace_shows_each_hop_and_only_follows_links():
    with swarm(60) as simulation:
        source, target, _ = far_apart(simulation)
        route = simulation.run(source.node.find_peer(target.node.record, 5))
        nodes = {peer.id: peer.node for peer in simulation.live}
        assert (route.path[0], route.path[-1]) == (source.id, target.id)
        assert (route.trace[0].mode, route.trace[-1].distance) == ("origin", 0)
        for hop, following in zip(route.trace, route.trace[1:], strict=False):
            assert (hop.r, hop.theta) == nodes[hop.id].record.coordinates
            assert following.id in [record.id for record in nodes[hop.id].neighbors]


def test_an_address_with_an_old_radius_still_arrives():
    with swarm(60) as simulation:
        source = simulation.live[0]
        for target in simulation.live:
            for r in (0.0, 30.0):
                stale = replace(target.node.record, r=r)
                assert simulation.run(source.node.find_peer(stale, 5)).peer.id == target.id


@pytest.mark.slow
def test_a_missing_peer_is_reported_in_a_few_hops():
    with swarm(80) as simulation:
        gone = simulation.rng.sample(simulation.live, 8)
        simulation.crash(gone)
        simulation.run_for(1)
        for peer in gone:
            for target in (peer.id, peer.node.record):
                before = simulation.network.messages["lookup"]
                with pytest.raises(PeerNotFound, match=peer.id):
                    simulation.run(simulation.live[0].node.find_peer(target, 10), within_s=1)
                assert simulation.network.messages["lookup"] - before <= 10


@pytest.mark.parametrize("fault", ["crash", "freeze"])
@pytest.mark.parametrize("handler_s", [0.0, 2.0])
@pytest.mark.slow
def test_a_request_that_is_sent_again_runs_its_handler_once(fault, handler_s):
    with swarm(60) as simulation:
        source, target, relays = far_apart(simulation)
        calls = counting_handler(target, handler_s)
        request = simulation.loop.create_task(source.node.request(target.id, "shout", b"hi", 10))
        simulation.loop.advance(simulation.now + 1, lambda: calls)
        getattr(simulation, fault)(relays[-1:])
        simulation.run_for(4)
        assert request.result() == b"HI"
        assert sum(peer.node.stats.rerouted for peer in simulation.peers) >= 1
        assert [(call.sender, call.payload) for call in calls] == [(source.id, b"hi")]


def test_a_copy_that_a_frozen_relay_releases_much_later_does_not_run():
    with swarm(60) as simulation:
        source, target, relays = far_apart(simulation, hops=2)
        calls = counting_handler(target)
        simulation.freeze(relays[:1])
        assert simulation.run(source.node.request(target.id, "shout", b"hi", 10)) == b"HI"
        simulation.run_for(120)
        delivered = target.node.stats.dropped["overloaded"]
        simulation.thaw(relays[:1])
        simulation.run_for(10)
        # The relay sends another copy whenever it finds that a link has closed in its sleep.
        assert target.node.stats.dropped["overloaded"] > delivered
        assert len(calls) == 1


def test_what_goes_wrong_in_a_handler_reaches_the_caller_typed():
    async def broken(message):
        raise KeyError("no such user")

    async def wrong_type(message):
        return "text"

    async def cancelled(message):
        raise asyncio.CancelledError

    with swarm(2) as simulation:
        caller, server = simulation.live
        for handler, error, text in [
            (broken, HandlerError, "KeyError: 'no such user'"),
            (wrong_type, HandlerError, "returned str"),
            (cancelled, HandlerError, "CancelledError"),
            (None, NoSuchHandler, "'absent'"),
        ]:
            name = handler.__name__ if handler else "absent"
            if handler:
                server.node.handle(name, handler)
            with pytest.raises(error, match=text):
                simulation.run(caller.node.request(server.id, name, b"", 5))


def test_a_call_times_out_when_it_was_told_to_and_leaves_nothing_behind():
    with swarm(30) as simulation:
        source, target, _ = far_apart(simulation, hops=2)
        counting_handler(target, 60)
        started = simulation.now
        with pytest.raises(Timeout, match=r"1\.5 s"):
            simulation.run(source.node.request(target.id, "shout", b"", 1.5))
        assert 1.5 <= simulation.now - started < 1.6
        # Upkeep has requests of its own, so look for a moment with none at all.
        peers = simulation.live
        assert simulation.run_until(lambda: not any(p.node.in_flight for p in peers), 1, 0.01)


@pytest.mark.parametrize("limit", ["max_in_flight", "max_handlers"])
def test_the_excess_is_refused_at_once_and_the_peer_recovers(limit):
    with swarm(1, limits=Limits(**{limit: 20})) as simulation:
        (server,) = simulation.live
        caller = simulation.start(limits=Limits())
        simulation.run_for(4)
        calls = counting_handler(server, 1)

        async def attempt():
            try:
                return await caller.node.request(server.id, "shout", b"a", 5)
            except Overloaded:
                return None

        replies = together(simulation, [attempt() for _ in range(200)])
        assert replies.count(b"A") == len(calls) == 20
        assert simulation.run(attempt()) == b"A"


def test_a_callers_own_excess_waits_its_turn_in_order_and_within_its_timeout():
    with swarm(1) as simulation:
        (server,) = simulation.live
        caller = simulation.start(limits=Limits(max_in_flight=20))
        simulation.run_for(4)
        calls, started = counting_handler(server, 1), simulation.now
        requests = [caller.node.request(server.id, "shout", b"%d" % n, 3.5) for n in range(200)]
        assert outcomes(simulation, requests) == [b"%d" % n for n in range(60)] + [Timeout] * 140
        assert [call.payload for call in calls[:80]] == [b"%d" % n for n in range(80)]
        assert simulation.now - started < 3.6


def test_calls_that_stop_waiting_give_their_places_back():
    with swarm(2, limits=Limits(max_in_flight=4)) as simulation:
        caller, server = simulation.live
        counting_handler(server, 1)

        def start(count, **options):
            calls = (
                caller.node.request(server.id, "shout", b"a", 60, **options) for _ in range(count)
            )
            tasks = [simulation.loop.create_task(call) for call in calls]
            simulation.run_for(0.1)
            return tasks

        tasks = start(12)
        assert isinstance(start(1, wait=False)[0].exception(), Overloaded)
        for task in tasks:
            task.cancel()
        simulation.run_for(2)
        tasks = start(4) + start(4)
        simulation.run_for(1)
        assert [task.done() for task in tasks] == [True] * 4 + [False] * 4
        tasks = tasks[4:] + start(4)
        simulation.crash([caller])
        simulation.run_for(0)
        assert all(isinstance(task.exception(), NotRunning) for task in tasks)


def test_thousands_of_requests_to_one_peer_stay_within_its_handlers():
    with swarm(2) as simulation:
        caller, server = simulation.live
        counting_handler(server, 0.1)
        requests = [caller.node.request(server.id, "shout", b"a", 10) for _ in range(3000)]
        assert outcomes(simulation, requests) == [b"A"] * 3000


@pytest.mark.parametrize("fault", ["crash", "freeze", "restart"])
@pytest.mark.parametrize("hops", [1, 2])
@pytest.mark.slow
def test_a_request_that_may_have_run_is_never_peer_not_found(fault, hops):
    with swarm(30) as simulation:
        source, target, relays = far_apart(simulation, hops=2)
        source = relays[-1] if hops == 1 else source
        calls = counting_handler(target, 60)
        request = simulation.loop.create_task(source.node.request(target.id, "shout", b"", 40))
        simulation.loop.advance(simulation.now + 1, lambda: calls)
        (simulation.crash if fault == "crash" else simulation.freeze)([target])
        if fault == "restart":
            calls_again = counting_handler(simulation.start(peer_id=target.id))
        simulation.run_for(20)
        assert isinstance(request.exception(), Unavailable)
        assert "may have run" in str(request.exception())
        assert fault != "restart" or calls_again == []


@pytest.mark.parametrize("rate", [10_000, 100_000])
@pytest.mark.parametrize("pieces", [1, 100])
def test_a_slow_link_carries_large_requests_and_nobody_is_evicted(rate, pieces):
    with swarm(2) as simulation:
        caller, server = simulation.live
        caller.bytes_per_s, payload = rate, bytes(10 * rate // pieces)
        calls = counting_handler(server, 15)
        requests = [caller.node.request(server.id, "shout", payload, 60) for _ in range(pieces)]
        assert outcomes(simulation, requests) == [payload] * pieces
        assert len(calls) == pieces
        assert caller.node.stats.evictions == server.node.stats.evictions == 0


def test_leaving_lets_a_running_handler_reply_and_fails_the_leavers_own_calls():
    with swarm(3) as simulation:
        caller, leaver, other = simulation.live
        counting_handler(leaver, 0.3)
        counting_handler(other, 30)
        served = simulation.loop.create_task(caller.node.request(leaver.id, "shout", b"a", 60))
        own = simulation.loop.create_task(leaver.node.request(other.id, "shout", b"b", 60))
        simulation.run_for(0.1)
        simulation.leave(leaver)
        simulation.run_for(1)
        assert served.result() == b"A"
        assert isinstance(own.exception(), NotRunning)


@pytest.mark.parametrize("peer", ["", "abc", "g" * 32, "a" * 33, None, 7])
def test_a_bad_peer_id_is_named(peer):
    with swarm(1) as simulation, pytest.raises(InvalidInput, match="32 hexadecimal digits"):
        simulation.run(simulation.live[0].node.find_peer(peer, 1))


def test_each_call_ends_with_its_own_outcome_and_leaves_nothing_in_flight():
    with swarm(10) as simulation:
        one, other = simulation.live[:2]
        router, replies = one.node._router, []

        async def now(request):
            return request.payload

        async def later(request):
            replies.append(simulation.loop.create_future())
            return await replies[-1]

        async def send(*ends):
            calls = [router.call(*end, b"x", 5) for end in ends]
            assert not any(call.done() for call in calls)
            return calls

        for peer in (one, other):
            peer.node._router.serve("now", now)
        other.node._router.serve("later", later)
        ends = [(one.id, "now"), (other.id, "now"), (one.id, "none"), *[(other.id, "later")] * 3]
        own, near, unknown, late, cancelled, unanswered = simulation.run(send(*ends))
        simulation.run_for(1)
        cancelled.cancel()
        for reply in replies[:2]:
            reply.set_result(b"late")
        simulation.run_for(5)
        assert [call.result() for call in (own, near, late)] == [b"x", b"x", b"late"]
        assert [type(call.exception()) for call in (unknown, unanswered)] == [Unsupported, Timeout]
        assert router.in_flight == 0
