"""One seeded run of mixed faults under a workload, judged by the history checker."""

import logging
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from math import inf
from random import Random
from typing import TypeVar

from overlay.core.coordination_history import Finding
from overlay.core.errors import InvalidInput
from overlay.core.history import Violation
from overlay.core.partition_policy import OnPartition
from overlay.sim.audit import converge
from overlay.sim.faults import FAULTS, PARTITIONS, FaultMix
from overlay.sim.network import SimPeer
from overlay.sim.simulation import Simulation
from overlay.sim.workload import Races, Workload
from overlay.system.json_log import handling

W = TypeVar("W", bound=Workload)

_RECOVERY_S = 180.0
_PATIENT_SHARE = 0.7


@dataclass(frozen=True, slots=True, kw_only=True)
class Trial:
    seed: int
    peers: int
    story: list[str]
    calls: int
    failed_calls: int
    judged_reads: int
    """The reads that were answered."""
    violations: list[Violation]
    unreadable_keys: int
    """Keys whose last read, after the faults had ended, got no answer."""
    table_faults: list[str]
    watch_faults: list[Finding] = field(default_factory=list)
    excused: list[Finding | Violation] = field(default_factory=list)
    """What followed a warning that a peer goes on without a majority. It is in no other list."""
    must_recover: bool = True
    """False if the faults may have destroyed a majority of some key's replicas for good."""
    faults: frozenset[str] = frozenset()
    """The kinds that were inflicted."""

    @property
    def has_recovered(self) -> bool:
        return not (self.unreadable_keys or self.table_faults)

    @property
    def ok(self) -> bool:
        is_live = self.has_recovered or not self.must_recover
        return is_live and not (self.violations or self.watch_faults)


@dataclass(frozen=True, slots=True, kw_only=True)
class RaceTrial:
    seed: int
    peers: int
    story: list[str]
    outcomes: Counter[str]
    """Of the conditional writes: `won`, `conflict` and `unknown`."""
    watched_states: int
    findings: list[Finding | Violation]
    unreadable_keys: int
    table_faults: list[str]

    @property
    def ok(self) -> bool:
        return not (self.findings or self.unreadable_keys or self.table_faults)


class _GiveUps(logging.Handler):
    """Notes when a peer first announces that it goes on without a majority.

    An announcement is a logged warning at a moment when some peer's count has risen.
    """

    def __init__(self, simulation: Simulation) -> None:
        super().__init__(logging.WARNING)
        self.first_s = inf
        self._simulation = simulation

    def emit(self, _: logging.LogRecord) -> None:
        if self.first_s == inf:  # The count may rise just after the warning.
            self._simulation.loop.call_soon(self._look, self._simulation.peers)

    def _look(self, peers: list[SimPeer]) -> None:
        if any(peer.peer.stats.partitions for peer in peers):
            self.first_s = min(self.first_s, self._simulation.now)


def run_trial(
    seed: int,
    peers: int | None = None,
    rounds: int = 12,
    *,
    on_partition: OnPartition = "continue",
    faults: Collection[str] = FAULTS,
    prepare: Callable[[Simulation], object] | None = None,
) -> Trial:
    """Run a workload under mixed faults, and judge its history.

    The seed decides whether the peers have disks and, unless given, their number: 3 to 20.

    `prepare` is handed the simulation before its first peer starts.
    """
    if unknown := set(faults) - set(FAULTS):
        raise InvalidInput(f"there is no fault {min(unknown)!r}; there are {', '.join(FAULTS)}")
    patient = Random(f"patience {seed}").random() < _PATIENT_SHARE

    def mix(simulation: Simulation) -> FaultMix:
        return FaultMix(simulation, faults, fair=True, patient=patient)

    return _run(seed, peers, rounds, on_partition, Workload, mix, prepare)[0]


def run_race_trial(seed: int, peers: int | None = None, rounds: int = 8) -> RaceTrial:
    """As `run_trial`, with only races and watches, and faults that spare a majority."""

    def mix(simulation: Simulation) -> FaultMix:
        kinds = [kind for kind in FAULTS if kind not in PARTITIONS]
        return FaultMix(simulation, kinds, survivable=True, fair=True)

    trial, races = _run(seed, peers, rounds, "continue", Races, mix, None)
    return RaceTrial(
        seed=seed,
        peers=trial.peers,
        story=trial.story,
        outcomes=Counter(call.outcome for call in races.coordination.calls),
        watched_states=sum(len(watch.states) for watch in races.coordination.watches),
        findings=[*trial.violations, *trial.watch_faults, *trial.excused],
        unreadable_keys=trial.unreadable_keys,
        table_faults=trial.table_faults,
    )


def _run(
    seed: int,
    peers: int | None,
    rounds: int,
    on_partition: OnPartition,
    make_workload: Callable[[Simulation], W],
    make_mix: Callable[[Simulation], FaultMix],
    prepare: Callable[[Simulation], object] | None,
) -> tuple[Trial, W]:
    rng = Random(f"trial {seed}")
    peers = peers or rng.choice([rng.randint(3, 7), rng.randint(3, 20)])
    simulation = Simulation(seed, persistent=rng.random() < 0.6, on_partition=on_partition)
    give_ups = _GiveUps(simulation)
    with simulation, handling("overlay", give_ups):
        if prepare is not None:
            prepare(simulation)
        simulation.grow(peers)
        converge(simulation, _RECOVERY_S)
        workload, mix = make_workload(simulation), make_mix(simulation)
        simulation.run_for(2)
        mix.inflict(rounds)
        workload.stop()
        table_faults = converge(simulation, _RECOVERY_S)
        unreadable = workload.read_everything()
        # Ending the simulation ends the watches too, so they are judged first.
        watch_faults = workload.coordination.watch_findings()
    history, violations = workload.history, workload.history.violations()
    excused_from_s = give_ups.first_s if on_partition == "continue" else inf
    excused: list[Finding | Violation] = [v for v in violations if v.time_s >= excused_from_s]
    if excused_from_s < inf:
        excused, watch_faults = [*excused, *watch_faults], []
    calls = history.reads + history.writes
    return Trial(
        seed=seed,
        peers=peers,
        story=mix.story,
        calls=len(calls),
        failed_calls=sum(call.ended_s == inf for call in calls),
        judged_reads=len(history.judged_reads()),
        violations=[each for each in violations if each.time_s < excused_from_s],
        unreadable_keys=unreadable,
        table_faults=table_faults,
        watch_faults=watch_faults,
        excused=excused,
        must_recover=not mix.may_have_lost_a_majority,
        faults=frozenset(mix.inflicted),
    ), workload
