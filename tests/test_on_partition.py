"""The choice between going on and waiting reaches a peer's node, and nothing else is taken."""

from contextlib import closing

import pytest

from overlay import InvalidInput, OverlayError, Peer
from overlay.sim import Simulation
from overlay.swarm.state import Settings
from tests.swarm.support import Cli, running_swarm


@pytest.mark.parametrize("make", [Peer, Simulation, Settings])
@pytest.mark.parametrize("value", ["Wait", None, True])
def test_any_other_value_is_refused(make, value):
    with pytest.raises(InvalidInput, match='on_partition is "continue" or "wait"'):
        make(on_partition=value)


def test_a_simulated_peer_keeps_it_through_a_restart():
    with Simulation(on_partition="wait") as simulation:
        assert simulation.restart(simulation.start()).node.on_partition == "wait"


async def test_a_real_peer_goes_on_by_default():
    async with Peer() as usual, Peer(on_partition="wait") as waiting:
        assert [each._started().on_partition for each in (usual, waiting)] == ["continue", "wait"]


def test_a_waiting_key_is_served_again_once_its_lost_replicas_are_forgotten():
    with Simulation(seed=1, on_partition="wait") as simulation:
        simulation.grow(3)
        simulation.run_for(30)
        survivor, *lost = (each.peer for each in simulation.live)
        simulation.run(survivor.put("k", b"v"))
        with pytest.raises(InvalidInput, match="running"):
            simulation.run(survivor.forget(lost[0].id))
        simulation.crash(simulation.live[1:])
        simulation.run_for(60)
        with pytest.raises(OverlayError):
            simulation.run(survivor.get("k"))
        for peer in lost:
            simulation.run(survivor.forget(peer.id))
        assert simulation.run(survivor.get("k", timeout=60)) == b"v"
        assert survivor.stats.partitions > 0


@pytest.mark.slow
def test_the_command_forgets_a_swarms_dead_peers_by_their_short_ids(tmp_path):
    with (
        closing(Cli(tmp_path)) as cli,
        running_swarm(tmp_path, 3, processes=1, on_partition="wait") as swarm,
    ):
        survivor, first, second = swarm.state().members
        assert "running" in cli.error("forget", first.id[:8])
        swarm.kill([first.id, second.id])
        assert cli.json("forget", first.id[:8]) == {"forgotten": first.id}
        assert cli("forget", second.id[:8], "--via", survivor.api) == ""
        cli("put", "k", "v", "--timeout", "60s")
