"""A peer's own bandwidth is shared by its links, in the simulator as over sockets."""

import asyncio

import pytest

from overlay import Conditions, Overloaded
from overlay.core.conditions import NetworkConditions
from tests import sockets
from tests.stories import outcomes, swarm

BYTES_PER_S = 200_000
LIMITED = Conditions(peer_bandwidth_bps=8 * BYTES_PER_S)
FLOWS = [(1, "out"), (4, "out"), (4, "in")]


async def transfer_s(hub, others, way, size):
    """The time for `size` bytes in all, in equal parts between the hub and each of the others."""

    async def sink(_):
        return b""

    for peer in (hub, *others):
        peer.handle("sink", sink)
    ends = [(hub, other) if way == "out" else (other, hub) for other in others]
    part, clock = bytes(size // len(others)), asyncio.get_running_loop().time
    began = clock()
    await asyncio.gather(*(one.request(other.id, "sink", part) for one, other in ends))
    return clock() - began


@pytest.mark.parametrize("everyone", [True, False])
@pytest.mark.parametrize(("count", "way"), FLOWS)
def test_simulated_links_share_it(count, way, everyone):
    with swarm(5, latency_s=(0.001, 0.001)) as simulation:
        hub, *others = simulation.live
        only_hub = NetworkConditions(peers={hub.site: LIMITED})
        simulation.network.conditions = (
            NetworkConditions(everyone=LIMITED) if everyone else only_hub
        )
        simulation.run_for(30)
        moving = transfer_s(hub.peer, [each.peer for each in others[:count]], way, 4 * BYTES_PER_S)
        assert simulation.run(moving) == pytest.approx(4, rel=0.03)
        assert not any(peer.node.stats.evictions for peer in simulation.live)


@pytest.mark.parametrize(("count", "way"), FLOWS)
async def test_real_links_share_it(count, way):
    async with sockets.network(5, conditions=LIMITED) as (hub, *others):
        assert await transfer_s(hub, others[:count], way, BYTES_PER_S // 2) > 0.45


def test_a_large_transfer_holds_up_a_small_request_only_briefly():
    with swarm(3, conditions=LIMITED, latency_s=(0.001, 0.001)) as simulation:
        hub, one, other = (each.peer for each in simulation.live)
        large = simulation.loop.create_task(transfer_s(hub, [one], "out", 1_000_000))
        simulation.run_for(1)
        assert max(simulation.run(transfer_s(hub, [p], "out", 10)) for p in (one, other)) < 0.05
        simulation.run_for(5)
        assert large.result() == pytest.approx(5, rel=0.03)


def test_beyond_a_seconds_worth_requests_are_refused_and_no_link_is_lost():
    with swarm(5, latency_s=(0.001, 0.001)) as simulation:
        hub, *others = simulation.live
        simulation.network.conditions = NetworkConditions(peers={hub.site: LIMITED})
        began = simulation.now
        calls = [p.peer.request(hub.id, "echo", bytes(1000)) for p in others for _ in range(250)]
        results = outcomes(simulation, calls)
        served = results.count(bytes(1000))
        assert 170 < served < 200 and results.count(Overloaded) == 1000 - served
        assert simulation.now - began < 1.2 and len(hub.links) == 4


def test_lifting_the_limit_lets_what_waits_through():
    with swarm(2, conditions=LIMITED) as simulation:
        hub, other = (each.peer for each in simulation.live)
        large = simulation.loop.create_task(transfer_s(hub, [other], "out", 1_000_000))
        simulation.run_for(1)
        simulation.network.conditions = None
        simulation.run(transfer_s(hub, [other], "out", 10))
        simulation.run_for(1)
        assert large.result() < 1.2
