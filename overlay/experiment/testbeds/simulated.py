"""Runs an experiment in the simulator. It takes over the process, so it needs one of its own."""

import asyncio
from collections.abc import Coroutine, Mapping, Sequence
from contextlib import nullcontext, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

from overlay.core.conditions import NetworkConditions
from overlay.core.cues import Arrivals, Cue
from overlay.core.errors import NotRunning, RoutingError
from overlay.core.limits import Limits
from overlay.core.records import AppStatus
from overlay.experiment.recording import Recording, Sample
from overlay.experiment.roster import ids_of
from overlay.experiment.scenario import Scenario
from overlay.experiment.testbeds import Experiment, Observation, counts_of
from overlay.node.node import Node
from overlay.node.routing.topologies.declarations import Topology, limits_for, make_topology
from overlay.sim import SimPeer, SimulatedPeer, Simulation, table_faults
from overlay.sim.scenarios import rare_collections, seeded_random
from overlay.sim.simulation import GROWTH_PATIENCE_S, GROWTH_STEP_S, joins_per_step
from overlay.sim.supervision import ending_on_a_stall, log_everything
from overlay.swarm.harness import READY_TIMEOUT_S
from overlay.swarm.logs import Report
from overlay.swarm.participant import Participant
from overlay.swarm.shaping import reshaped
from overlay.swarm.state import STOPPED_BY_APP, SwarmError

_BARE_LATENCY_S = 0.001
"""Of a link without a delay."""
_LOOK_FOR_ABSENCE_S = 0.5
_GATHER_S = 0.01
"""Apps that come to a barrier within this time share one round of cues."""


def run_on(scenario: Scenario, experiment: Experiment, recording: Recording, show: Report) -> None:
    """Grow a simulated swarm and run the experiment on it. The peers' log goes to stdout."""
    simulation = Simulation(
        scenario.seed,
        latency_s=(_BARE_LATENCY_S, _BARE_LATENCY_S),
        conditions=scenario.first_conditions(),
        on_partition=scenario.on_partition,
    )
    log_everything(simulation.loop)
    choices = scenario.topology, *(role.forwarding for role in scenario.roles)
    routing_files = [choice for choice in choices if Path(choice).is_absolute()]
    is_trusted = not (scenario.has_apps or routing_files)
    supervision = nullcontext() if is_trusted else ending_on_a_stall(simulation.loop, routing_files)
    with rare_collections(simulation), seeded_random(scenario.seed), supervision:
        testbed = _SimulatedTestbed(simulation, scenario)
        testbed.grow(show)
        simulation.run(testbed.settle(READY_TIMEOUT_S, checks_tables=scenario.start == "join"))
        simulation.run(experiment(testbed), 2 * scenario.duration_s + 3 * 86_400)
        recording.app_errors = simulation.app_errors
        recording.routing_errors = simulation.routing_errors
        began_at = recording.began_at
        recording.samples = [s._replace(time_s=s.time_s - began_at) for s in testbed.samples]


def _address(index: int) -> str:
    return f"peer-{index}:7000"


def _observed(node: Node) -> Observation:
    stats, linked = node.stats, node.linked_ids
    return Observation(node.record, len(node.neighbors), stats.partitions, counts_of(stats), linked)


class _SimulatedTestbed:
    transit_s = 0.0

    def __init__(self, simulation: Simulation, scenario: Scenario) -> None:
        self._simulation, self._scenario = simulation, scenario
        self._id_of, self._abilities = ids_of(scenario), scenario.abilities
        self._casting = scenario.casting()
        self._equipment = cache(self._equip)
        self._participants: dict[str, Participant] = {}
        self._arrival = asyncio.Event()
        self.samples: list[Sample] = []
        self._peers: dict[str, SimPeer] = {}
        """Those that are meant to be there."""
        self._ended: list[SimPeer] = []
        self._addresses: dict[str, str] = {}
        self.time = simulation.loop.time
        simulation.ended.append(self._note_end)

    def grow(self, show: Report) -> None:
        """Start the first peers, a few at a time. One that fails to join is started again."""
        simulation, scenario = self._simulation, self._scenario
        waiting, joining, grew_at = list(reversed(range(scenario.peers))), list[SimPeer](), 0.0
        if scenario.start == "settled":
            joining, waiting = self._start_settled(show)
        while waiting or joining:
            joined = scenario.peers - len(waiting) - len(joining)
            show(f"{joined} of {scenario.peers} peers have joined")
            # The paper's nodes arrive one by one, and anybody needs a peer to join through.
            is_single = not self._abilities.joins_concurrently or not simulation.live
            count = not joining if is_single else joins_per_step(joined)
            for _ in range(len(waiting) if scenario.nodes else min(len(waiting), count)):
                joining.append(self._start(index := waiting.pop(), self._first_contacts(index)))
            simulation.run_for(GROWTH_STEP_S)
            done = {peer: None for peer in joining if peer.node.joined or not peer.running}
            joining = [peer for peer in joining if peer not in done]
            for peer in done:
                if peer.failure is None:
                    grew_at = simulation.now
                elif isinstance(peer.failure, RoutingError):
                    raise peer.failure
                else:
                    self._ended.remove(peer)
                    waiting.append(peer.site)
            if simulation.now - grew_at > GROWTH_PATIENCE_S:
                raise SwarmError(f"only {joined} peers could join under these conditions")

    def _start_settled(self, show: Report) -> tuple[list[SimPeer], list[int]]:
        """Returns the peers that it has started, and the outbound-only ones, which have to join."""
        count, peers, outbound = self._scenario.peers, list[SimPeer](), list[int]()
        for index in range(count):
            show(f"{index} of {count} peers are made")
            if self._casting.role_of(index).outbound_only:
                outbound.append(index)
            else:
                peers.append(self._start(index, []))
        self._simulation.settle(peers, lambda done: show(f"{done} of {count} peers are linked"))
        self._simulation.run_until(lambda: self._simulation.live, GROWTH_PATIENCE_S, GROWTH_STEP_S)
        return peers, outbound[::-1]

    def _first_contacts(self, index: int) -> list[str] | None:
        """On a map, of two neighbours the later dials the earlier."""
        nodes = self._scenario.nodes
        return (
            [_address(each) for each in nodes[index].neighbors if each < index] if nodes else None
        )

    def _equip(
        self, group: str | None, place: tuple[float, float] | None
    ) -> tuple[Topology, Limits]:
        role = next(role for role in self._scenario.roles if role.group == group)
        choice = self._scenario.topology
        topology = make_topology(choice, role.forwarding, params=role.params, coordinates=place)
        return topology, limits_for(topology, **role.limits)

    def peer(self, peer_id: str) -> SimulatedPeer:
        if peer_id not in self._peers:
            raise NotRunning(f"{peer_id} has ended")
        return self._peers[peer_id].peer

    async def observe(self, ids: Sequence[str]) -> dict[str, Observation]:
        nodes = (peer.node for peer in self._named(ids) if peer.node.joined)
        return {node.id: _observed(node) for node in nodes}

    async def app_statuses(self, ids: Sequence[str]) -> dict[str, AppStatus]:
        return {each.id: status for each in self._named(ids) if (status := each.peer.app_status)}

    async def cue(self, cues: Mapping[str, Cue]) -> dict[str, Arrivals]:
        self._arrival.clear()
        return {i: self._participants[i].cue(cue) for i, cue in cues.items() if i in self._peers}

    async def await_arrival(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(_LOOK_FOR_ABSENCE_S):
                await self._arrival.wait()
        await asyncio.sleep(_GATHER_S)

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

    async def cut(self, links: Sequence[tuple[int, int]]) -> None:
        for one, other in links:
            one_id, other_id = self._id_of(one), self._id_of(other)
            self._simulation.network.cuts.update([(one_id, other_id), (other_id, one_id)])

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

    async def settle(self, timeout_s: float, *, checks_tables: bool = True) -> None:
        deadline = self.time() + timeout_s
        while not self._is_at_rest(checks_tables) and self.time() < deadline:
            await asyncio.sleep(1.0)

    def _is_at_rest(self, checks_tables: bool) -> bool:
        live = self._simulation.live
        return all(peer.node.settled for peer in live) and not (
            checks_tables and table_faults(live)
        )

    def _start(self, index: int, bootstrap: list[str] | None) -> SimPeer:
        peer_id, nodes = self._id_of(index), self._scenario.nodes
        address = self._addresses[peer_id] = _address(index)
        place = (nodes[index].r, nodes[index].theta) if self._abilities.needs_coordinates else None
        cast = self._casting.cast(index)
        topology, limits = self._equipment(cast.role.group, place)
        participant = Participant(cast, partial(self._keep, peer_id), self._arrival.set)
        peer = self._simulation.start(
            bootstrap,
            peer_id=peer_id,
            address=address,
            site=index,
            topology=topology,
            limits=limits,
            outbound_only=cast.role.outbound_only,
            app=participant.app(),
        )
        participant.attach(peer.peer, peer.peer.replace_app, peer.node)
        self._participants[peer_id] = participant
        self._peers[peer_id] = peer
        return peer

    def _keep(self, peer_id: str, name: str, value: float) -> None:
        self.samples.append(Sample(self.time(), peer_id, name, value))

    def _note_end(self, peer: SimPeer) -> None:
        if peer.id not in self._peers or self._peers[peer.id] is peer:
            self._participants.pop(peer.id, None)
        if self._peers.get(peer.id) is peer:
            self._ended.append(self._peers.pop(peer.id))

    def _named(self, ids: Sequence[str]) -> list[SimPeer]:
        return [self._peers[peer_id] for peer_id in ids if peer_id in self._peers]

    def _dismissed(self, ids: Sequence[str]) -> list[SimPeer]:
        return [self._peers.pop(peer.id) for peer in self._named(ids)]
