"""A cut between two simulated peers."""

import asyncio

import pytest

from overlay.core.errors import InvalidInput, Unreachable
from overlay.sim import Simulation


@pytest.fixture
def simulation():
    with Simulation(1) as simulation:
        simulation.grow(3)
        simulation.run_for(5)
        yield simulation


def link_between(one, other):
    return next((end for end in one.links if end.far.peer is other), None)


@pytest.mark.parametrize("both_ways", [True, False])
def test_a_cut_holds_messages_back_until_it_heals(simulation, both_ways):
    one, other, third = simulation.live
    simulation.cut(one, other, both_ways=both_ways)
    arrived = []
    for way in (one, other), (other, one), (one, third):
        simulation.network.carry(*way, simulation.now, lambda way=way: arrived.append(way))
    simulation.run_for(0.1)
    assert arrived == [(other, one), (one, third)][both_ways:]
    simulation.heal()
    assert len(arrived) == 3


def test_a_request_waits_on_a_cut_link(simulation):
    one, other, _ = simulation.live
    simulation.cut(one, other)
    call = simulation.loop.create_task(one.peer.request(other.id, "echo", b"x"))
    simulation.run_for(0.2)
    assert link_between(one, other) and not call.done()
    simulation.heal()
    assert simulation.run(asyncio.wait_for(call, 0.1)) == b"x"


def test_a_refusing_cut_resets_the_link_and_outlasts_a_restart(simulation):
    one, other, third = simulation.live
    simulation.cut(one, other, refuse=True)
    assert not link_between(one, other) and not link_between(other, one)
    assert link_between(one, third)
    other = simulation.restart(other)
    simulation.run_for(1)
    for dialer, server in (one, other), (other, one):
        with pytest.raises(Unreachable, match="refused"):
            simulation.run(dialer.dial(server.address))
    simulation.heal()
    assert simulation.run(other.dial(one.address)) == one.id


def test_a_dial_needs_both_ways(simulation):
    one, other, _ = simulation.live
    simulation.cut(one, other, both_ways=False)
    greetings = simulation.network.messages["Hello"]
    dial = simulation.loop.create_task(other.dial(one.address))
    simulation.run_for(0.5)
    assert simulation.network.messages["Hello"] == greetings + 1 and not dial.done()
    simulation.heal()
    assert simulation.run(asyncio.wait_for(dial, 1)) == one.id


def test_a_cut_needs_two_peers(simulation):
    one = simulation.live[0]
    for other in one, "peer-2:7000":
        with pytest.raises(InvalidInput):
            simulation.cut(one, other)
