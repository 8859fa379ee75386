"""The choice between going on and waiting reaches a peer's node, and nothing else is taken."""

import pytest

from overlay import InvalidInput, Peer
from overlay.sim import Simulation
from overlay.swarm.state import Settings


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
