"""Private requests in the simulator, with real TLS."""

import asyncio
from collections import Counter

import pytest

from overlay import (
    HandlerError,
    Limits,
    Message,
    NoSuchHandler,
    Overloaded,
    PaperTopology,
    PeerNotFound,
    Refused,
    Timeout,
    TooLarge,
    Unavailable,
)
from overlay.core.limits import MIB
from overlay.sim import Simulation, mixed_faults
from tests.stories import far_apart, outbound, outcomes, swarm, together


def test_a_private_handler_gets_a_proved_sender_and_refuses_the_rest():
    with swarm(30) as simulation:
        one, other = (peer.peer for peer in far_apart(simulation))
        heard = []
        other.handle("pay", heard.append, private=True)
        other.handle("any", heard.append)
        other.handle("fail", lambda _: 1 / 0)
        calls = [
            one.request(other.id, name, b"5", private=private)
            for name in ("pay", "any", "fail", "none")
            for private in (False, True)
        ]
        expected = [Refused, b"", b"", b"", *[HandlerError] * 2, *[NoSuchHandler] * 2]
        assert outcomes(simulation, calls) == expected
        assert heard == [Message(one.id, b"5", False), *[Message(one.id, b"5", True)] * 2]
        assert simulation.run(one.request(one.id, "echo", b"self", private=True)) == b"self"
        assert outcomes(simulation, [one.request("0" * 32, "echo", private=True)]) == [PeerNotFound]


def test_a_warm_request_takes_one_round_trip_and_an_idle_connection_nothing():
    with swarm(30) as simulation:
        one, other = far_apart(simulation)

        def taken_s(private):
            began = simulation.now
            simulation.run(one.peer.request(other.id, "echo", b"x", private=private))
            return simulation.now - began

        plain_s = taken_s(False)
        assert taken_s(True) == pytest.approx(3 * plain_s, abs=0.01)
        assert taken_s(True) == pytest.approx(plain_s, abs=0.003)
        simulation.run_for(5)
        before = simulation.network.messages["channel"]
        simulation.run_for(340)
        assert simulation.network.messages["channel"] == before
        assert one.node.privacy.connections == other.node.privacy.connections == 0


def test_one_slow_answer_does_not_turn_the_later_ones_into_requests():
    async def slow(_):
        await asyncio.sleep(1.5)

    async def ask(one, other):
        await one.peer.request(other.id, "slow", private=True)
        before = other.node.stats.originated
        for _ in range(5):
            await one.peer.request(other.id, "echo", private=True)
        return other.node.stats.originated - before

    with swarm(2) as simulation:
        simulation.live[1].peer.handle("slow", slow)
        assert simulation.run(ask(*simulation.live)) == 0


def test_many_large_and_slow_requests_share_a_connection():
    with swarm(10) as simulation:
        one, other = (peer.peer for peer in far_apart(simulation))

        async def slowly(message):
            await asyncio.sleep(float(message.payload))
            return message.payload

        other.handle("slow", slowly)
        payloads = [simulation.rng.randbytes(size) for size in (MIB, MIB, 0, *range(500))]
        calls = [
            one.request(other.id, "slow", b"5", private=True, timeout=1),
            one.request(other.id, "slow", b"45", private=True, timeout=60),
            *(one.request(other.id, "echo", payload, private=True) for payload in payloads),
        ]
        assert outcomes(simulation, calls) == [Timeout, b"45", *payloads]


def test_after_a_restart_a_new_request_runs_and_one_that_was_under_way_does_not_run_again():
    with swarm(10) as simulation:
        (one, other), runs = far_apart(simulation), []

        async def hang(message):
            runs.append(message.payload)
            await asyncio.Event().wait()

        simulation.run(one.peer.request(other.id, "echo", private=True))
        other = simulation.restart(other)
        simulation.run_for(5)
        assert simulation.run(one.peer.request(other.id, "echo", b"x", private=True)) == b"x"

        other.peer.handle("hang", hang)
        call = simulation.loop.create_task(one.peer.request(other.id, "hang", b"1", private=True))
        simulation.run_for(2.2)
        simulation.restart(other).peer.handle("hang", hang)
        simulation.run_for(8)
        assert isinstance(call.exception(), Unavailable) and "restarted" in str(call.exception())
        assert runs == [b"1"]


def test_limits_are_named():
    with swarm(4, limits=Limits(max_payload_bytes=2 * MIB)) as simulation:
        small = simulation.start(limits=Limits(max_connections=1))
        simulation.run_for(5)
        one, other = (peer.peer for peer in simulation.live[:2])
        too_large = one.request(small.id, "echo", bytes(2 * MIB), private=True)
        assert outcomes(simulation, [too_large]) == [TooLarge]
        assert outcomes(simulation, [other.request(small.id, "echo", private=True)]) == [Overloaded]
        for peer in (other, one):
            simulation.run_for(3)  # An idle connection makes way.
            assert simulation.run(peer.request(small.id, "echo", b"x", private=True)) == b"x"


def test_it_works_between_full_addresses_in_the_paper_topology():
    with Simulation(1, topology=PaperTopology()) as simulation:
        simulation.grow(12)
        one, other = simulation.live[0].peer, simulation.live[-1].peer
        assert simulation.run(one.request(other.record, "echo", bytes(MIB), private=True)) == bytes(
            MIB
        )


@pytest.mark.parametrize("seed", range(3))
def test_under_mixed_faults_no_handler_runs_twice_and_every_answer_is_right(seed):
    with swarm(12, seed) as simulation:
        (one, other), runs, calls = outbound(simulation, 2), Counter(), []
        other.peer.handle("count", lambda m: runs.update([m.payload]) or m.payload, private=True)

        async def keep_calling():
            while True:
                call = one.peer.request(other.id, "count", b"%d" % len(calls), private=True)
                calls.append(asyncio.ensure_future(call))
                await asyncio.sleep(0.2)

        caller = simulation.loop.create_task(keep_calling())
        mixed_faults(simulation, 8, survivable=True, partitions=False)
        caller.cancel()
        answers = outcomes(simulation, calls)
        right = [answer == b"%d" % number for number, answer in enumerate(answers)]
        assert sum(right) == sum(isinstance(a, bytes) for a in answers) > len(answers) / 2
        assert set(runs.values()) == {1}
        assert not any(runs[b"%d" % n] for n, each in enumerate(answers) if each is PeerNotFound)
        simulation.run_for(30)
        assert together(simulation, [one.peer.request(other.id, "echo", b"x", private=True)]) == [
            b"x"
        ]
