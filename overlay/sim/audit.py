"""The invariant checker: tables against the link rule, and lookups against the true owner."""

import asyncio
from bisect import bisect
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import fmean, median

from overlay.core.arcs import under_replicated
from overlay.core.errors import OverlayError
from overlay.core.limits import DEFAULT_TIMEOUT_S
from overlay.core.link_rule import expected_links
from overlay.core.records import Route
from overlay.core.ring import owner, position_of_key
from overlay.node.routing.topologies.abilities import owner_in
from overlay.sim.network import SimPeer
from overlay.sim.simulation import Simulation


def table_faults(peers: Sequence[SimPeer]) -> list[str]:
    """How these peers' tables differ from the link rule applied to their records.

    The paper's walk may miss a node, and a map has no rule. There, both ends of a link must agree.
    """
    records = {peer.id: peer.node.record for peer in peers}
    if all(peer.node.topology.follows_link_rule for peer in peers):
        expected = expected_links(records.values())
    else:
        expected = {peer_id: set() for peer_id in records}
        for peer in peers:
            for neighbor in peer.node.neighbors:
                expected.get(neighbor.id, set()).add(peer.id)
    faults = []
    for peer in peers:
        table = {record.id: record for record in peer.node.neighbors}
        right = expected[peer.id]
        faults += [f"{peer.id} lacks {other}" for other in sorted(right - table.keys())]
        for other, record in table.items():
            if other not in right:
                faults.append(f"{peer.id} should not link to {other}")
            elif record != records[other]:
                faults.append(f"{peer.id} has an old record of {other}")
    return faults


def replication(peers: Sequence[SimPeer]) -> tuple[int, int]:
    """How many keys these peers hold, and how many of them are missing from a replica."""
    return under_replicated(
        {
            peer.id: [(i.position, *i.rank.version) for i in peer.node.holdings.items.values()]
            for peer in peers
        }
    )


def converge(simulation: Simulation, within_s: float, step_s: float = 1.0) -> list[str]:
    """Run until every live peer is at rest with the right table. Returns what is still wrong."""

    def unsettled() -> list[str]:
        awake = (peer for peer in simulation.peers if not peer.frozen)
        return [f"{peer.id} has not settled" for peer in awake if not peer.node.settled]

    if simulation.run_until(
        lambda: not unsettled() and not table_faults(simulation.live), within_s, step_s
    ):
        return []
    return table_faults(simulation.live) + unsettled()


@dataclass(slots=True)
class LookupReport:
    lookups: int = 0
    answered: int = 0
    delivered: int = 0
    """Answered by the peer that owned the key when the lookup started, or when it ended."""
    hops: list[int] = field(default_factory=list)
    latencies_s: list[float] = field(default_factory=list)
    stretch_samples_s: list[tuple[float, float]] = field(default_factory=list)
    """For each lookup that left its origin: its time, and a direct round trip between its ends."""
    relayed: Counter[str] = field(default_factory=Counter)
    errors: Counter[str] = field(default_factory=Counter)

    @property
    def mean_hops(self) -> float:
        return fmean(self.hops or [0])

    @property
    def busiest_share(self) -> float:
        """The share of all lookups that the busiest peer relayed."""
        return max(self.relayed.values(), default=0) / max(1, self.lookups)

    @property
    def latency_stretch(self) -> float | None:
        """The median time of a lookup over the median direct round trip."""
        if not self.stretch_samples_s:
            return None
        taken_s, direct_s = map(median, zip(*self.stretch_samples_s, strict=True))
        return taken_s / direct_s if direct_s else None

    def note(self, route: Route, right: bool, latency_s: float) -> None:
        self.answered += 1
        self.delivered += right
        self.hops.append(route.hops)
        self.latencies_s.append(latency_s)
        if route.messages is None:  # nobody relays an iterative lookup
            self.relayed.update(list(dict.fromkeys(route.path[1:-1])))


class Prober:
    """Makes lookups from random peers, and judges each against the peers that are really there."""

    def __init__(self, simulation: Simulation, peers: Sequence[SimPeer] | None = None) -> None:
        self._simulation = simulation
        self.report = LookupReport()
        self.refresh(peers)

    def refresh(self, peers: Sequence[SimPeer] | None = None) -> None:
        """Take note of who is there now. The default is every live peer."""
        self._origins = self._simulation.live if peers is None else peers
        self._ids = sorted(peer.id for peer in self._origins)

    def _owner(self, position: int) -> str:
        if self._origins and not (topology := self._origins[0].node.topology).follows_link_rule:
            return owner_in(topology, position, self._ids)
        after = bisect(self._ids, f"{position:016x}") % len(self._ids)
        return owner(position, (self._ids[after - 1], self._ids[after]))

    async def look_up(self) -> None:
        simulation, report = self._simulation, self.report
        if not self._origins:
            return
        origin, key = simulation.rng.choice(self._origins), simulation.rng.randbytes(8)
        position, started_at = position_of_key(key), simulation.now
        first_owner = self._owner(position)
        try:
            route = await origin.node.lookup(key, DEFAULT_TIMEOUT_S)
        except OverlayError as error:
            if not origin.node.joined:
                return  # the asker itself has gone, so nobody was left without an answer
            report.errors[error.code] += 1
        else:
            right = route.peer.id in (first_owner, self._owner(position))
            report.note(route, right, simulation.now - started_at)
            if route.hops and (end := simulation.network.peers.get(route.peer.address)):
                direct_s = simulation.network.direct_round_trip_s(origin, end)
                report.stretch_samples_s.append((simulation.now - started_at, direct_s))
        report.lookups += 1


def measure_lookups(
    simulation: Simulation, count: int, peers: Sequence[SimPeer] | None = None
) -> LookupReport:
    """Make `count` lookups among `peers` (by default all live ones), a thousand at a time."""
    prober = Prober(simulation, peers)

    async def look_up_all() -> None:
        for done in range(0, count, 1000):
            await asyncio.gather(*(prober.look_up() for _ in range(min(1000, count - done))))

    simulation.run(look_up_all())
    return prober.report
