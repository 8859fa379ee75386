"""Faults that go on for a while: steady churn, and a random mix of everything."""

import logging
from collections.abc import Callable, Collection
from functools import partial
from math import inf

from overlay.core.arcs import REPLICA_SIDE
from overlay.core.conditions import Conditions, NetworkConditions
from overlay.core.limits import KIB, Limits
from overlay.sim.network import SimPeer
from overlay.sim.simulation import Simulation

FAULTS = (
    *("crash", "hubs", "leave", "shrink", "join", "name"),
    *("restart", "move", "stagger", "power"),
    *("freeze", "suspend", "clock", "slow", "narrow", "full"),
    *("split", "cut", "one-way", "refuse", "loss"),
)
PARTITIONS = ("split", "cut", "one-way", "refuse", "name")

_OF_MANY = ("shrink", "stagger", "power")
_OF_THE_NETWORK = (*PARTITIONS, "loss")
_RESTARTS = ("restart", "move", "stagger", "power")
_LOSSES = ("crash", "hubs", "leave", "shrink")
_PAUSES_S = (0.05, 0.5, 3.0, 10.0, 30.0)
_GAPS_S = (0.0, 0.05, 0.5, 3.0)
_LAGS_S = (0.1, 0.4, 0.9, 1.5, 3.0, 8.0)
_BANDWIDTHS = (20_000, 50_000, 200_000)
_CLOCK_STEPS_S = (5, 600, 7200, 30 * 86_400)
_SMALL_LIMITS = (Limits(max_stored_bytes=5 * KIB), Limits(max_payload_bytes=16 * KIB))
_FEWEST_PEERS = 3
_MERGE_S = 30.0
_WAKING_S = 6.0
_RECOVERY_S = 120.0
_REPAIR_S = 15.0
"""A peer that is gone, or has recovered, counts as impaired for this much longer."""

log = logging.getLogger("overlay.sim")


def churn(
    simulation: Simulation,
    duration_s: float,
    mean_lifetime_s: float,
    each_step: Callable[[], None] | None = None,
    step_s: float = 0.1,
) -> None:
    """Crash peers at random, never gracefully, and start as many new ones on average."""
    rng, size = simulation.rng, len(simulation.peers)
    rate = size / mean_lifetime_s
    end = simulation.now + duration_s
    arrival = simulation.now + rng.expovariate(rate)
    departure = simulation.now + rng.expovariate(rate)
    while simulation.now < end:
        while arrival <= simulation.now:
            simulation.start()
            arrival += rng.expovariate(rate)
        while departure <= simulation.now:
            if len(peers := simulation.peers) > 1:
                simulation.crash([rng.choice(peers)])
            departure += rng.expovariate(len(peers) / mean_lifetime_s)
        if each_step is not None:
            each_step()
        simulation.run_for(step_s)


def mixed_faults(
    simulation: Simulation, rounds: int = 12, *, survivable: bool = False, partitions: bool = True
) -> list[str]:
    """Inflict random faults at random intervals, then end them all. Returns what was done.

    With `survivable`, no fault impairs a majority of any key's replicas, except by a partition.
    """
    kinds = [kind for kind in FAULTS if partitions or kind not in PARTITIONS]
    mix = FaultMix(simulation, kinds, survivable=survivable)
    mix.inflict(rounds)
    return mix.story


class FaultMix:
    """Inflicts random faults of the kinds given.

    If `survivable`, only a partition impairs a majority of any key's replicas.
    If `fair`, it leaves out what no store can cope with: a newcomer that founds a second network,
    the loss of every peer that knows the first, a clock that steps while its peer is down, and the
    loss of every witness of a sleep that the sleepers' clocks miss.
    If `patient`, peers are lost for good only one at a time, or gracefully, and only from a network
    that has had time to recover. Then every key's majority comes back when the faults end.
    """

    def __init__(
        self,
        simulation: Simulation,
        kinds: Collection[str] = FAULTS,
        *,
        survivable: bool = False,
        fair: bool = False,
        patient: bool = False,
    ) -> None:
        self.story: list[str] = []
        self.inflicted: set[str] = set()
        self.may_have_lost_a_majority = False
        self._simulation = simulation
        self._rng = simulation.rng
        self._survivable, self._fair, self._patient = survivable, fair, patient
        self._has_disks = all(peer.disk is not None for peer in simulation.peers)
        self._kinds = [
            kind
            for kind in kinds
            if not (survivable and kind in _OF_MANY) and (self._has_disks or kind != "power")
        ]
        self._conditions = simulation.network.conditions
        self._is_recovered = True
        self._impaired_until: dict[str, float] = {}
        self._have_joined: set[str] = set()
        self._restarted: list[SimPeer] = []
        self._witnesses: dict[SimPeer, list[SimPeer]] = {}
        """For each peer whose clock misses its sleep, those that were awake when that began."""
        self._faults: dict[str, Callable[[list[SimPeer]], None]] = {
            "crash": simulation.crash,
            "hubs": simulation.crash,
            "leave": self._leave,
            "shrink": self._leave,
            "join": self._join,
            "name": self._start_on_a_stale_name,
            "restart": self._restart,
            "move": self._move,
            "stagger": self._stagger,
            "power": self._cut_power,
            "freeze": simulation.freeze,
            "suspend": self._suspend,
            "clock": self._step_clocks,
            "slow": self._lag,
            "narrow": self._narrow,
            "full": self._fill,
            "split": self._split,
            "cut": self._cut,
            "one-way": lambda peers: self._cut(peers, both_ways=False),
            "refuse": lambda peers: self._cut(peers, refuse=True),
            "loss": self._lose_packets,
            "thaw": lambda _: simulation.thaw(simulation.peers),
            "mend": lambda _: self._mend(),
        }

    def inflict(self, rounds: int) -> None:
        """Inflict so many faults at random intervals, and then end them all."""
        simulation, size = self._simulation, len(self._simulation.peers)
        for _ in range(rounds):
            self._have_joined.update(peer.id for peer in simulation.live)
            draw = self._rng.random()
            fault = self._rng.choice(
                self._kinds if self._kinds and draw < 0.85 else ("thaw", "mend")
            )
            fewest = max(min(_FEWEST_PEERS, size), size // 2)
            if len(simulation.peers) < fewest + (self._patient and fault in _LOSSES):
                fault = "join"
            is_loss = fault in _LOSSES or (not self._has_disks and fault in (*_RESTARTS, "full"))
            if is_loss and self._patient:
                self._recover()
            victims = self._victims(fault, is_loss)
            if self._fair and fault in (*_LOSSES, *_RESTARTS, "suspend"):
                self._wake_unwitnessed(victims)
            self.may_have_lost_a_majority |= is_loss and not (self._patient and self._is_recovered)
            self._tell(f"{fault} {len(victims)}", victims)
            self.inflicted.add(fault)
            self._is_recovered = False
            self._faults[fault](victims)
            simulation.run_for(self._rng.choice(_PAUSES_S))
        self._tell("end all faults", [])
        self._mend()
        simulation.run_for(max(_LAGS_S))  # a peer is slow until what was held back has reached it

    def _tell(self, text: str, peers: list[SimPeer]) -> None:
        self.story.append(f"{self._simulation.now:.1f} s: {text}")
        log.info("fault: %s", " ".join([text, *(peer.id for peer in peers)]))

    def _recover(self) -> None:
        """End all faults, and give the network time to replace the peers that it has lost."""
        simulation = self._simulation
        if not self._is_recovered:
            self._tell("recover", [])
            self._mend()
            self._is_recovered = simulation.run_until(
                lambda: all(p.node.joined and p.node.settled for p in simulation.peers), _RECOVERY_S
            )
            simulation.run_for(_REPAIR_S)

    def _victims(self, fault: str, is_loss: bool) -> list[SimPeer]:
        simulation, live, rng = self._simulation, self._simulation.live, self._rng
        if fault == "power":
            peers = simulation.peers
            return rng.sample(peers, rng.choice([len(peers), len(peers) * 3 // 4]))
        if not live:
            return []
        count = rng.randint(1, max(min(2, len(live)), len(live) // 5))
        if fault == "shrink":
            count = rng.randint(1, max(1, len(live) - _FEWEST_PEERS))
        elif fault == "stagger":
            count = rng.randint(1, min(len(live), 5))
        elif is_loss and self._patient:
            count = 1
        if is_loss and self._fair:
            count = min(count, len(live) - 1)
        chosen = simulation.hubs(count) if fault == "hubs" else rng.sample(live, count)
        if fault in ("join", "clock", "thaw", "mend", *_OF_THE_NETWORK):
            return chosen
        return [peer for peer in chosen if self._may_impair(peer.id, fault in _LOSSES + _RESTARTS)]

    def _may_impair(self, peer_id: str, briefly: bool) -> bool:
        simulation, now = self._simulation, self._simulation.now
        if not self._survivable:
            return True
        impaired = {peer_id, *(i for i, until in self._impaired_until.items() if until > now)}
        ring = sorted({*impaired, *(p.id for p in simulation.peers if p.node.joined)})
        width = min(len(ring), 2 * REPLICA_SIDE + 1)
        marks = [each in impaired for each in ring + ring]
        if any(2 * sum(marks[at : at + width]) >= width for at in range(len(ring))):
            return False
        until = now + _REPAIR_S if briefly else inf
        self._impaired_until[peer_id] = max(until, self._impaired_until.get(peer_id, 0))
        return True

    def _leave(self, peers: list[SimPeer]) -> None:
        """Have the peers leave: all at once, or each when the last has gone."""
        simulation, in_turn = self._simulation, len(peers) > 2 and self._rng.random() < 0.5
        for count, peer in enumerate(peers, 1):
            simulation.leave(peer)
            if in_turn or (self._patient and count == len(peers)):
                simulation.run_until(partial(_have_ended, peers[:count]), _RECOVERY_S, 0.05)

    def _start_again(
        self, peer: SimPeer, *, same_address: bool = True, limits: Limits | None = None
    ) -> SimPeer:
        """Start a peer again. One that remembers no network is told where the others are."""
        is_new = self._fair and not (peer.disk and peer.id in self._have_joined)
        steps_s = [peer.clock_error_s] if self._fair else [peer.clock_error_s, self._draw_step_s()]
        again = self._simulation.restart(
            peer,
            same_address=same_address,
            clock_error_s=self._rng.choice(steps_s),
            limits=limits,
            bootstrap=[p.address for p in self._simulation.peers if is_new and p is not peer],
        )
        self._restarted.append(again)
        return again

    def _restart(self, peers: list[SimPeer]) -> None:
        for peer in peers:
            self._start_again(peer)

    def _move(self, peers: list[SimPeer]) -> None:
        """Restart the peers at new addresses.

        The first peer keeps its address, so that the others can always find each other.
        """
        for peer in peers:
            first = min(self._simulation.peers, key=lambda each: each.site)
            self._start_again(peer, same_address=peer is first)

    def _stagger(self, peers: list[SimPeer]) -> None:
        """Restart the peers one after another. With disks, several are down at once."""
        simulation, down = self._simulation, []
        for peer in peers:
            if self._patient and not self._has_disks:
                self._recover()
                self.may_have_lost_a_majority |= peer is not peers[0] and not self._is_recovered
                self._is_recovered = False
            simulation.crash([peer])
            down.append(peer)
            simulation.run_for(self._rng.choice(_GAPS_S))
            if not self._has_disks or self._rng.random() < 0.5:
                self._start_again(down.pop(0))
        self._power_up(down)

    def _cut_power(self, peers: list[SimPeer]) -> None:
        self._simulation.crash(peers)
        self._simulation.run_for(self._rng.choice(_PAUSES_S[:-1]))
        self._power_up(peers)

    def _power_up(self, peers: list[SimPeer]) -> None:
        """Start them in turn. Those that never joined come last, as they need the others."""
        for peer in sorted(peers, key=lambda each: each.id not in self._have_joined):
            self._start_again(peer)
            self._simulation.run_for(self._rng.choice(_GAPS_S))

    def _join(self, peers: list[SimPeer]) -> None:
        simulation = self._simulation
        for _ in range(2 * len(peers) + 1 if len(simulation.peers) > 10 else 2):
            contacts = simulation.live or simulation.peers
            simulation.start([p.address for p in self._rng.sample(contacts, min(3, len(contacts)))])

    def _suspend(self, peers: list[SimPeer]) -> None:
        self._simulation.suspend(peers, hidden=(is_hidden := self._rng.random() < 0.5))
        if is_hidden:
            self._witnesses |= dict.fromkeys(peers, self._simulation.live)

    def _wake_unwitnessed(self, victims: list[SimPeer]) -> None:
        """End a hidden sleep before its last witness goes, or it would pass for a clock step."""
        simulation = self._simulation
        self._witnesses = {peer: seen for peer, seen in self._witnesses.items() if peer.frozen}
        staying = set(simulation.peers) - set(victims)
        if any(staying.isdisjoint(seen) for seen in self._witnesses.values()):
            simulation.thaw(simulation.peers)
            simulation.run_for(_WAKING_S)

    def _draw_step_s(self) -> float:
        return self._rng.choice((-1, 1)) * self._rng.choice(_CLOCK_STEPS_S)

    def _step_clocks(self, peers: list[SimPeer]) -> None:
        for peer in peers:
            peer.clock_error_s = 0 if peer.clock_error_s else self._draw_step_s()

    def _lag(self, peers: list[SimPeer]) -> None:
        for peer in peers:
            peer.lag_s = self._rng.choice(_LAGS_S)

    def _narrow(self, peers: list[SimPeer]) -> None:
        for peer in peers:
            peer.bytes_per_s = self._rng.choice(_BANDWIDTHS)

    def _fill(self, peers: list[SimPeer]) -> None:
        """Fill the peers' disks. One without a disk comes back with smaller limits, for good."""
        for peer in peers:
            if peer.disk is not None:
                peer.disk.full = True
            else:
                small = self._rng.choice(_SMALL_LIMITS)
                self._start_again(peer, limits=None if self._patient else small)

    def _start_on_a_stale_name(self, _: list[SimPeer]) -> None:
        """Start a newcomer whose name for the swarm at first shows a closed port or itself."""
        simulation = self._simulation
        names, began = simulation.network.names, simulation.now
        name = f"swarm-{len(names)}:7000"
        newcomer = simulation.start([name])
        founds = not self._fair and self._rng.random() < 0.5
        names[name] = [newcomer.address if founds else "gone:7000"]
        simulation.run_for(self._rng.choice(_PAUSES_S))
        names[name] = [p.address for p in simulation.peers if not (self._fair and p is newcomer)]
        if founds:
            simulation.false_starts.append((began, simulation.now))
            simulation.run_until(lambda: newcomer.links, _MERGE_S)

    def _split(self, _: list[SimPeer]) -> None:
        simulation, live = self._simulation, self._simulation.live
        simulation.partition(self._rng.sample(live, self._rng.randint(0, len(live) // 2)))
        if self._survivable:
            simulation.run_for(self._rng.choice([3.0, 10.0, 18.0, 45.0]))
            simulation.heal()

    def _cut(self, peers: list[SimPeer], *, both_ways: bool = True, refuse: bool = False) -> None:
        """Cut each peer off from one other, or from about half of them."""
        simulation = self._simulation
        for peer in peers:
            others = [other for other in simulation.peers if other is not peer]
            count = min(len(others), self._rng.choice([1, len(others) // 2]))
            for other in self._rng.sample(others, count):
                one, two = self._rng.sample([peer, other], 2)
                log.info("fault: from %s to %s", one.id, two.id)
                simulation.cut(one, two, both_ways=both_ways, refuse=refuse)

    def _lose_packets(self, _: list[SimPeer]) -> None:
        lossy = Conditions(loss=self._rng.choice([0.02, 0.1]))
        self._simulation.network.conditions = NetworkConditions(everyone=lossy)

    def _mend(self) -> None:
        simulation = self._simulation
        simulation.heal()
        simulation.thaw(simulation.peers)
        simulation.network.conditions = self._conditions
        for peer in [each for each in self._restarted if each.failure is not None]:
            self._restarted.remove(peer)
            self._start_again(peer)  # it gave up joining, and its supervisor tries again
        small = {peer.id for peer in simulation.peers if peer.node.limits in _SMALL_LIMITS}
        for peer in simulation.peers:
            peer.lag_s, peer.bytes_per_s = 0.0, None
            if peer.disk is not None:
                peer.disk.full = False
        for peer_id, until in self._impaired_until.items():
            if peer_id not in small:
                self._impaired_until[peer_id] = min(until, simulation.now + _REPAIR_S)


def _have_ended(peers: list[SimPeer]) -> bool:
    return not any(peer.running for peer in peers)
