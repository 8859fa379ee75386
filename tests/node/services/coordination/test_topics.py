"""Topics in the simulator."""

import asyncio

import pytest

from overlay import Conditions, Limits, Timeout
from overlay.node.services.multicast.forest import FAN_OUT
from overlay.node.services.topics.replay_log import REPLAY_S
from tests.stories import Member, newcomer_owning, outcomes, outsider, replicas, swarm, together


def subscribers(simulation, peers):
    return {peer: Member(simulation, peer.peer.subscribe("t")) for peer in peers}


async def publish_steadily(peer, count, gap_s=0.02):
    """Without waiting for the answers."""
    async with asyncio.TaskGroup() as group:
        for number in range(count):
            group.create_task(peer.peer.publish("t", b"%d" % number, timeout=30))
            await asyncio.sleep(gap_s)


def numbers(member, sender=None):
    return [int(m.payload) for m in member.items if sender is None or m.sender == sender.id]


def test_each_publishers_messages_arrive_in_order_once_and_from_the_entry_on():
    with swarm(15) as simulation:
        publishers = simulation.live[:3]
        together(simulation, [peer.peer.publish("t", b"-1") for peer in publishers])
        members = subscribers(simulation, simulation.live[2:])
        together(simulation, [publish_steadily(peer, 30, 0) for peer in publishers])
        simulation.run(publishers[0].peer.publish("other", b"-2"))
        simulation.run_for(1)
        for member in members.values():
            assert [numbers(member, peer) for peer in publishers] == [list(range(30))] * 3
            assert {message.missed for message in member.items} == {0}


@pytest.mark.parametrize("fault", ["crash", "freeze", "leave", "replace"])
def test_none_is_lost_with_the_owner_and_the_hubs(fault):
    with swarm(30, seed=1) as simulation:
        victims = list(dict.fromkeys([replicas(simulation, "t")[0], *simulation.hubs(2)]))
        survivors = [peer for peer in simulation.live if peer not in victims]
        members = subscribers(simulation, survivors[::2])
        strikes = {
            "crash": lambda: simulation.crash(victims),
            "freeze": lambda: simulation.freeze(victims),
            "leave": lambda: [simulation.leave(victim) for victim in victims],
            "replace": lambda: newcomer_owning(simulation, "t"),
        }
        simulation.loop.call_later(0.5, strikes[fault])
        together(simulation, [publish_steadily(peer, 100) for peer in survivors[:2]])
        simulation.run_for(8)
        for member in members.values():
            assert [numbers(member, peer) for peer in survivors[:2]] == [list(range(100))] * 2
            assert {message.missed for message in member.items} == {0}


def test_the_last_message_outlives_an_owner_whose_only_child_dies_with_it():
    with swarm(30, seed=1) as simulation:
        owner = replicas(simulation, "t")[0]
        far = next(p for p in simulation.live if simulation.run(p.peer.lookup("t")).hops >= 2)
        (member,) = subscribers(simulation, [far]).values()
        (child,) = owner.node.coordination.place_in_tree("t").children
        simulation.run(owner.peer.publish("t", b"7"))
        simulation.crash([owner, *(peer for peer in simulation.live if peer.id == child)])
        simulation.run_for(3)
        assert child != far.id and numbers(member) == [7]


@pytest.mark.slow
def test_the_load_is_spread_and_the_tree_ends_with_its_use():
    with swarm(150) as simulation:
        hub = simulation.hubs(1)[0]
        topic = next(t for t in map(str, range(99_999)) if replicas(simulation, t)[0] is hub)
        members = [Member(simulation, peer.peer.subscribe(topic)) for peer in simulation.live]
        together(simulation, [hub.peer.publish(topic, b"%d" % n) for n in range(10)])
        simulation.run_for(1)
        assert all(numbers(member) == list(range(10)) for member in members)
        stats = [peer.node.stats for peer in simulation.live]
        assert len(hub.links) > FAN_OUT + 6 >= max(each.topic_sent for each in stats) / 10
        assert max(each.topic_received for each in stats) == 10
        for member in members:
            member.leave()
        simulation.run_for(2 * REPLAY_S)
        assert sum(peer.node.coordination.trees for peer in simulation.live) == 0


def test_a_reader_that_lags_holds_up_nobody_and_is_told_what_it_lost():
    with swarm(4, limits=Limits(max_unread_messages=5)) as simulation:
        peer = simulation.live[0]
        lazy = Member(simulation, peer.peer.subscribe("t"), reads=False)
        eager = Member(simulation, peer.peer.subscribe("t"))
        simulation.run(publish_steadily(simulation.live[1], 20))
        simulation.run_for(1)
        left = together(simulation, [anext(lazy.source) for _ in range(5)])
        assert [(int(m.payload), m.missed) for m in left[:2]] == [(15, 15), (16, 0)]
        assert numbers(eager) == list(range(20)) and peer.node.stats.topic_missed == 15


@pytest.mark.parametrize(("sleep_s", "lost"), [(15, False), (75, True)])
def test_a_replay_bridges_a_short_absence_and_a_long_one_is_reported(sleep_s, lost):
    with swarm(10) as simulation:
        sleeper, publisher = outsider(simulation, "t"), replicas(simulation, "t")[1]
        (member,) = subscribers(simulation, [sleeper]).values()
        simulation.loop.call_later(1.5, simulation.freeze, [sleeper])
        simulation.loop.call_later(1.5 + sleep_s, simulation.thaw, [sleeper])
        simulation.run(publish_steadily(publisher, sleep_s + 10, 1.0))
        received = numbers(member)
        gaps = [b - a - 1 for a, b in zip([-1, *received], received, strict=False)]
        assert [message.missed for message in member.items] == gaps
        assert received[-1] == sleep_s + 9 and any(gaps) == lost


def test_a_loss_that_nobody_remembers_is_reported_as_unknown():
    with swarm(10) as simulation:
        sleeper, publisher = outsider(simulation, "t"), replicas(simulation, "t")[1]
        (member,) = subscribers(simulation, [sleeper]).values()
        simulation.freeze([sleeper])
        simulation.run_for(40)
        simulation.run(publisher.peer.publish("t", b"0"))
        simulation.run_for(2 * REPLAY_S)
        simulation.thaw([sleeper])
        simulation.run_for(10)
        newcomer = Member(simulation, publisher.peer.subscribe("t"))
        simulation.run(publisher.peer.publish("t", b"1"))
        simulation.run_for(1)
        assert [(m.payload, m.missed) for m in newcomer.items] == [(b"1", 0)]
        simulation.run_for(10)
        assert [(m.payload, m.missed) for m in member.items] == [(b"1", None)]


def test_a_publication_that_failed_holds_up_no_later_one():
    with swarm(8) as simulation:
        publisher = outsider(simulation, "t")
        (member,) = subscribers(simulation, replicas(simulation, "t")[:1]).values()
        simulation.run(publisher.peer.publish("t", b"0"))
        simulation.partition([publisher])
        simulation.run_for(15)
        assert outcomes(simulation, [publisher.peer.publish("t", b"1", timeout=1)]) == [Timeout]
        simulation.heal()
        simulation.run(publisher.peer.publish("t", b"2", timeout=60))
        simulation.run_for(0.5)
        assert [(m.payload, m.missed) for m in member.items] == [(b"0", 0), (b"2", 0)]


def test_a_small_message_does_not_pass_a_large_one_and_the_logs_keep_their_budget():
    limits, narrow = Limits(max_replay_bytes=500_000), Conditions(bandwidth_bps=80e6)
    with swarm(4, limits=limits, conditions=narrow) as simulation:
        members = subscribers(simulation, simulation.live)
        payloads = [bytes(size) for size in (1 << 20, 1, 200_000, 2, 200_000, 200_000, 3)]
        together(simulation, [simulation.live[0].peer.publish("t", each) for each in payloads])
        simulation.run_for(3)
        for peer, member in members.items():
            assert [message.payload for message in member.items] == payloads
            assert 0 <= peer.node.coordination._topics._logged_bytes <= 500_000
