"""Topics and watches that carry more than a link can, in the simulator."""

import asyncio

import pytest

from overlay import Conditions
from overlay.core.conditions import NetworkConditions
from tests.stories import Member, outbound, outsider, replicas, swarm, together


def narrow(simulation, peer, kbit):
    conditions = Conditions(bandwidth_bps=1000 * kbit)
    simulation.network.conditions = NetworkConditions(peers={peer.site: conditions})


def slowest_get_s(simulation, reader, write, per_s, seconds):
    """Calls `write(number)` at that rate, one after another, and gets a key every second."""

    async def keep_writing():
        for number in range(per_s * seconds):
            await write(number)
            await asyncio.sleep(began + (number + 1) / per_s - simulation.now)
        assert simulation.now - began < seconds + 1, "the writer was held up"
        return 0

    async def get_s(after_s):
        await asyncio.sleep(after_s)
        assert await reader.peer.get(f"absent {after_s}") is None
        return simulation.now - began - after_s

    began = simulation.now
    slowest_s = max(together(simulation, [keep_writing(), *map(get_s, range(seconds))]))
    assert not any(peer.peer.stats.evictions for peer in simulation.peers)
    return slowest_s


@pytest.mark.parametrize(
    ("is_full", "kbit", "size", "topics"),
    [
        (False, 1000, 10_000, 1),
        (True, 1000, 10_000, 1),
        (False, 256, 2000, 20),
        (True, 4000, 10**5, 1),
    ],
)
def test_a_subscriber_on_a_thin_link_loses_messages_and_nothing_else(is_full, kbit, size, topics):
    with swarm(1) as simulation:
        (hub,) = simulation.live
        edge = simulation.start(outbound_only=not is_full)
        simulation.run_for(3)
        names = (name for n in range(999) if replicas(simulation, name := f"t{n}")[0] is hub)
        quiet, *fast = (next(names) for _ in range(1 + topics))
        members = [Member(simulation, edge.peer.subscribe(name)) for name in fast]
        of_quiet = Member(simulation, edge.peer.subscribe(quiet))
        narrow(simulation, edge, kbit)

        async def publish(number):
            await hub.peer.publish(fast[number % topics], bytes(size))
            if number % 100 == 0:
                await hub.peer.publish(quiet, b"")

        assert slowest_get_s(simulation, edge, publish, 40, 60) < 2
        simulation.run_for(3)
        assert len(of_quiet.items) == 24
        simulation.run_for(32)
        for name in fast:
            simulation.run(hub.peer.publish(name, b"last"))
        simulation.run_for(15)
        messages = [message for member in members for message in member.items]
        missed = sum(message.missed for message in messages)
        assert missed == edge.peer.stats.topic_missed == 2400 + topics - len(messages) > 0
        assert len(messages) * size > 0.8 * 60 * kbit * 1000 / 8, "the link was kept busy"


def test_a_burst_does_not_fill_a_thin_link():
    with swarm(3) as simulation:
        (edge,), hub = outbound(simulation, 1), simulation.live[0]
        member = Member(simulation, edge.peer.subscribe("t"))
        narrow(simulation, edge, 1000)
        together(simulation, [hub.peer.publish("t", bytes(10_000)) for _ in range(300)])
        assert slowest_get_s(simulation, edge, lambda _: asyncio.sleep(0), 1, 28) < 1
        assert [message.missed for message in member.items] == [0] * 300


def test_a_watcher_on_a_thin_link_skips_states_and_keeps_up():
    with swarm(1) as simulation:
        (edge,), (hub,) = outbound(simulation, 1), simulation.live
        member = Member(simulation, edge.peer.watch("k"))
        narrow(simulation, edge, 256)

        def put(number):
            return hub.peer.put("k", b"%4000d" % number)

        assert slowest_get_s(simulation, edge, put, 40, 20) < 1.5
        simulation.run_for(2)
        assert int(member.items[-1].value) == 799


def test_a_far_subscriber_keeps_up_with_a_fast_topic():
    with swarm(2, conditions=Conditions(delay_s=0.15)) as simulation:
        owner, far = replicas(simulation, "t")
        member = Member(simulation, far.peer.subscribe("t"))

        async def publish(number):
            await asyncio.sleep(number / 100)
            await owner.peer.publish("t", bytes(20_000))

        together(simulation, map(publish, range(500)))
        simulation.run_for(0.2)
        assert len(member.items) == 500


def test_a_burst_that_was_answered_survives_the_owners_crash():
    with swarm(8) as simulation:
        owner = replicas(simulation, "t")[0]
        member = Member(simulation, outsider(simulation, "t").peer.subscribe("t"))
        together(simulation, [owner.peer.publish("t", bytes(10_000)) for _ in range(200)])
        simulation.crash([owner])
        simulation.run_for(15)
        assert [message.missed for message in member.items] == [0] * 200
