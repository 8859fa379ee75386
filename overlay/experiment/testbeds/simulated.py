"""Runs an experiment in the simulator. It takes over the process, so it needs one of its own."""

import asyncio
from collections.abc import Coroutine, Mapping, Sequence
from contextlib import nullcontext
from typing import Any

from overlay.core.conditions import NetworkConditions
from overlay.core.errors import NotRunning
from overlay.core.records import AppStatus
from overlay.experiment.recording import Recording
from overlay.experiment.scenario import Scenario
from overlay.experiment.testbeds import Experiment, Observation
from overlay.node.routing.topologies.declarations import abilities, topology_named
from overlay.sim import SimPeer, SimulatedPeer, Simulation, table_faults
from overlay.sim.scenarios import rare_collections, seeded_random
from overlay.sim.simulation import GROWTH_PATIENCE_S, GROWTH_STEP_S, joins_per_step
from overlay.sim.supervision import ending_on_a_stall, log_everything
from overlay.swarm.harness import READY_TIMEOUT_S
from overlay.swarm.logs import Report
from overlay.swarm.shaping import reshaped
from overlay.swarm.state import STOPPED_BY_APP, SwarmError, identity_of

_BARE_LATENCY_S = 0.001
"""Of a link without a delay."""


def run_on(scenario: Scenario, experiment: Experiment, recording: Recording, show: Report) -> None:
    """Grow a simulated swarm and run the experiment on it. The peers' log goes to stdout."""
    simulation = Simulation(
        scenario.seed,
        latency_s=(_BARE_LATENCY_S, _BARE_LATENCY_S),
        topology=topology_named(scenario.topology, scenario.forwarding, None),
        app=scenario.app,
        conditions=scenario.conditions,
        on_partition=scenario.on_partition,
    )
    log_everything(simulation.loop)
    supervision = nullcontext() if scenario.app is None else ending_on_a_stall(simulation.loop)
    with rare_collections(simulation), seeded_random(scenario.seed), supervision:
        testbed = _SimulatedTestbed(simulation, scenario.seed)
        testbed.grow(scenario, show)
        simulation.run(testbed.settle(READY_TIMEOUT_S))
        simulation.run(experiment(testbed), 2 * scenario.duration_s + 3 * 86_400)
        recording.app_errors = simulation.app_errors


class _SimulatedTestbed:
    def __init__(self, simulation: Simulation, seed: int) -> None:
        self._simulation = simulation
        self._entropy = str(seed)
        self._peers: dict[str, SimPeer] = {}
        """Those that are meant to be there."""
        self._ended: list[SimPeer] = []
        self._addresses: dict[str, str] = {}
        self.time = simulation.loop.time
        simulation.ended.append(self._note_end)

    def grow(self, scenario: Scenario, show: Report) -> None:
        """Start the first peers, a few at a time. One that fails to join is started again."""
        simulation, waiting = self._simulation, list(reversed(range(scenario.peers)))
        joining: list[SimPeer] = []
        grew_at = 0.0
        while waiting or joining:
            joined = scenario.peers - len(waiting) - len(joining)
            show(f"{joined} of {scenario.peers} peers have joined")
            # The paper's nodes arrive one by one, and anybody needs a peer to join through.
            is_single = not abilities(scenario.topology).joins_concurrently or not simulation.live
            for _ in range(min(len(waiting), not joining if is_single else joins_per_step(joined))):
                joining.append(self._start(waiting.pop(), None))
            simulation.run_for(GROWTH_STEP_S)
            for peer in [peer for peer in joining if peer.node.joined or not peer.running]:
                joining.remove(peer)
                if peer.failure is None:
                    grew_at = simulation.now
                else:
                    self._ended.remove(peer)
                    waiting.append(peer.site)
            if simulation.now - grew_at > GROWTH_PATIENCE_S:
                raise SwarmError(f"only {joined} peers could join under these conditions")

    def peer(self, peer_id: str) -> SimulatedPeer:
        if peer_id not in self._peers:
            raise NotRunning(f"{peer_id} has ended")
        return self._peers[peer_id].peer

    async def observe(self, ids: Sequence[str]) -> dict[str, Observation]:
        nodes = (peer.node for peer in self._named(ids) if peer.node.joined)
        return {n.id: Observation(n.record, len(n.neighbors), n.stats.partitions) for n in nodes}

    async def app_statuses(self, ids: Sequence[str]) -> dict[str, AppStatus]:
        return {each.id: status for each in self._named(ids) if (status := each.peer.app_status)}

    async def endings(self) -> list[tuple[str, str]]:
        ended, self._ended = self._ended, []
        return [(p.id, STOPPED_BY_APP if p.failure is None else str(p.failure)) for p in ended]

    async def start(self, contacts: Mapping[int, Sequence[str]]) -> None:
        for index, ids in contacts.items():
            self._start(index, [self._addresses[peer_id] for peer_id in ids])

    async def kill(self, ids: Sequence[str]) -> None:
        self._simulation.crash(self._dismissed(ids))

    async def leave(self, ids: Sequence[str]) -> Coroutine[Any, Any, None]:
        async def wait() -> None:
            await asyncio.gather(*(p.peer.wait_closed() for p in peers), return_exceptions=True)

        for peer in (peers := self._dismissed(ids)):
            self._simulation.leave(peer)
        return wait()

    async def freeze(self, ids: Sequence[str]) -> None:
        self._simulation.freeze(self._named(ids))

    async def thaw(self, ids: Sequence[str]) -> None:
        self._simulation.thaw(self._named(ids))

    async def partition(self, ids: Sequence[str]) -> None:
        self._simulation.partition(self._named(ids))

    async def heal(self) -> None:
        self._simulation.heal()

    async def shape(
        self,
        indices: Sequence[int] | None,
        changes: Mapping[str, float],
        round_trips_ms: dict[int, tuple[float, ...]] | None,
    ) -> None:
        network = self._simulation.network
        before = network.conditions or NetworkConditions()
        network.conditions = reshaped(before, changes, indices, round_trips_ms, False)

    async def settle(self, timeout_s: float) -> None:
        deadline = self.time() + timeout_s
        while not self._is_at_rest() and self.time() < deadline:
            await asyncio.sleep(1.0)

    def _is_at_rest(self) -> bool:
        live = self._simulation.live
        return all(peer.node.settled for peer in live) and not table_faults(live)

    def _start(self, index: int, bootstrap: list[str] | None) -> SimPeer:
        peer_id = identity_of(self._entropy, index).id
        address = self._addresses[peer_id] = f"peer-{index}:7000"
        peer = self._simulation.start(bootstrap, peer_id=peer_id, address=address, site=index)
        self._peers[peer_id] = peer
        return peer

    def _note_end(self, peer: SimPeer) -> None:
        if self._peers.get(peer.id) is peer:
            self._ended.append(self._peers.pop(peer.id))

    def _named(self, ids: Sequence[str]) -> list[SimPeer]:
        return [self._peers[peer_id] for peer_id in ids if peer_id in self._peers]

    def _dismissed(self, ids: Sequence[str]) -> list[SimPeer]:
        return [self._peers.pop(peer.id) for peer in self._named(ids)]
