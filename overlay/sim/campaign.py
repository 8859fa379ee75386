"""One seeded run of mixed faults under a workload, judged by the history checker."""

from dataclasses import dataclass
from math import inf
from random import Random

from overlay.core.history import Violation
from overlay.sim.audit import converge
from overlay.sim.faults import mixed_faults
from overlay.sim.simulation import Simulation
from overlay.sim.workload import Workload

SHORT_PARTITION_S = 20.0
"""A partition that ends within this time excuses nothing, unless peers come or go around it."""
SETTLE_S = 2.0
"""How long every peer concerned may take to learn that one has come or gone."""
MERGE_S = 45.0
"""How long after a longer one the sides may take to find each other and compare their keys."""

_RECOVERY_S = 180.0


@dataclass(frozen=True, slots=True, kw_only=True)
class Trial:
    seed: int
    peers: int
    story: list[str]
    calls: int
    failed_calls: int
    judged_reads: int
    """The reads that were answered outside a partition."""
    violations: list[Violation]
    unreadable_keys: int
    """Keys whose last read, after the faults had ended, got no answer."""
    table_faults: list[str]

    @property
    def ok(self) -> bool:
        return not (self.violations or self.unreadable_keys or self.table_faults)


def run_trial(seed: int, peers: int | None = None, rounds: int = 12) -> Trial:
    """The seed decides whether the peers have disks and, unless given, their number: 3 to 20."""
    rng = Random(f"trial {seed}")
    peers = peers or rng.randint(3, 20)
    with Simulation(seed, persistent=rng.random() < 0.5) as simulation:
        simulation.grow(peers)
        converge(simulation, _RECOVERY_S)
        workload = Workload(simulation)
        story = mixed_faults(simulation, rounds, survivable=True)
        workload.stop()
        partitions = [
            (start, end + MERGE_S)
            for start, end in simulation.partitions
            if end - start > SHORT_PARTITION_S
            or any(start - SETTLE_S <= at <= end for at in simulation.membership_changes)
        ] + [(start, end + MERGE_S) for start, end in simulation.false_starts]
        simulation.run_until(
            lambda: all(simulation.now > end for _, end in partitions), MERGE_S + 1
        )
        faults = converge(simulation, _RECOVERY_S)
        unreadable = workload.read_everything()
    history = workload.history
    calls = history.reads + history.writes
    return Trial(
        seed=seed,
        peers=peers,
        story=story,
        calls=len(calls),
        failed_calls=sum(call.ended_s == inf for call in calls),
        judged_reads=len(history.judged_reads(partitions)),
        violations=history.violations(partitions),
        unreadable_keys=unreadable,
        table_faults=faults,
    )
