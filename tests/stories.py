"""Steps that the simulator's tests share."""

import asyncio
from contextlib import contextmanager
from typing import ClassVar

from overlay.core.arcs import replicas_of
from overlay.core.errors import OverlayError
from overlay.core.ring import position_of_key
from overlay.sim import Simulation, converge, measure_lookups, replication

TIMEOUT_S = 10


@contextmanager
def swarm(size, seed=0, **options):
    """A simulated swarm that has come to rest."""
    with Simulation(seed, **options) as simulation:
        simulation.grow(size)
        assert converge(simulation, 60) == []
        yield simulation


def expect_one_correct_network(simulation, within_s=60, lookups=200):
    assert converge(simulation, within_s) == [], f"seed {simulation.seed}"
    report = measure_lookups(simulation, lookups)
    assert report.delivered == lookups, f"seed {simulation.seed}: {report.errors}"
    return report


def moves(simulation):
    return sum(peer.node.stats.moves.total() for peer in simulation.peers)


def together(simulation, calls):
    async def gather():
        return await asyncio.gather(*calls)

    return simulation.run(gather())


def put(simulation, peer, key, value, ttl=None):
    simulation.run(peer.node.put(key, value, ttl, TIMEOUT_S))


def get(simulation, peer, key):
    return simulation.run(peer.node.get(key, TIMEOUT_S))


def replicas(simulation, key):
    peers = {peer.id: peer for peer in simulation.live}
    return [peers[i] for i in replicas_of(position_of_key(key.encode()), sorted(peers))]


def outsider(simulation, key):
    holders = replicas(simulation, key)
    return next(peer for peer in simulation.live if peer not in holders)


def everyone_reads(simulation, key):
    return set(together(simulation, [peer.node.get(key, 10) for peer in simulation.live]))


def owned_by(simulation, peer):
    """Keys that this peer owns."""
    keys = (f"key of {peer.id} {number}" for number in range(1_000_000))
    return (key for key in keys if replicas(simulation, key)[0] is peer)


def outcomes(simulation, calls):
    """Each call's result, or the class of its error."""

    async def outcome(call):
        try:
            return await call
        except OverlayError as error:
            return type(error)

    return together(simulation, map(outcome, calls))


def fill(simulation, count, size=20):
    """Put `count` keys from random peers, and return them with their values."""
    rng, live = simulation.rng, simulation.live
    values = {f"key {number}": rng.randbytes(size) for number in range(count)}
    together(
        simulation,
        [rng.choice(live).node.put(key, value, None, TIMEOUT_S) for key, value in values.items()],
    )
    return values


def read_back(simulation, keys):
    live = simulation.live
    calls = [simulation.rng.choice(live).node.get(key, TIMEOUT_S) for key in keys]
    return dict(zip(keys, together(simulation, calls), strict=True))


def expect_five_copies(simulation, keys, within_s=60):
    """Every key is on each of its replicas, and nowhere else."""

    def placement():
        live = simulation.live
        return replication(live), sum(len(peer.node.holdings.items) for peer in live)

    def right():
        return (keys, 0), keys * min(5, len(simulation.live))

    simulation.run_until(lambda: placement() == right(), within_s, 1.0)
    assert placement() == right(), f"seed {simulation.seed}"


class Member:
    """Stays inside a watch, a subscription or an announcement, and keeps what it is given."""

    _staying: ClassVar[set] = set()
    """The loop holds its tasks only weakly, and a test need not keep a member."""

    def __init__(self, simulation, opening, *, reads=True):
        self.simulation, self.items, self.error, self.source = simulation, [], None, None
        self.is_open = False
        self._task = simulation.loop.create_task(self._stay(opening, reads))
        self._staying.add(self._task)
        self._task.add_done_callback(self._staying.discard)
        simulation.loop.advance(simulation.now + 60, lambda: self.is_open or self._task.done())

    async def _stay(self, opening, reads):
        try:
            async with opening as self.source:
                self.is_open = True
                if self.source is None or not reads:
                    await asyncio.Event().wait()
                async for item in self.source:
                    self.items.append(item)
        except OverlayError as error:
            self.error = error

    def leave(self):
        self._task.cancel()
        self.simulation.loop.advance(self.simulation.now + 60, self._task.done)


def traffic(simulation, duration_s):
    """The messages of each kind that are sent while nothing is asked."""
    before = simulation.network.messages.copy()
    simulation.run_for(duration_s)
    return simulation.network.messages - before


def busiest_share(simulation, kind, period_s, periods):
    """The share of the messages of one kind that leave in the busiest tenth of their period."""
    counts = [traffic(simulation, period_s / 10)[kind] for _ in range(10 * periods)]
    return max(sum(counts[tenth::10]) for tenth in range(10)) / sum(counts)


def newcomer_owning(simulation, key):
    """Start a peer whose position is the key's."""
    return simulation.start(peer_id=f"{position_of_key(key.encode()):016x}" + "0" * 16)


def outbound(simulation, count):
    """So many new outbound-only peers, at rest."""
    peers = [simulation.start(outbound_only=True) for _ in range(count)]
    assert converge(simulation, 30) == [] and all(peer.node.ready for peer in peers)
    return peers


def far_apart(simulation):
    """Two peers with no link between them, if there are any."""
    one, *others = sorted(simulation.live, key=lambda peer: len(peer.links))
    return one, min(others, key=lambda other: other.node.record in one.node.neighbors)
