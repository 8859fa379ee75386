"""Seeded runs of locks and updates under mixed faults, at 3 to 10 peers.

Exits 1 on two holders, a token that does not rise, an update that is lost or applied twice, or a
lock that stays out of reach.
"""

import argparse
import os
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from benchmarks.targets import Targets
from overlay.core.partition_policy import ON_PARTITION, OnPartition
from overlay.sim.lock_campaign import run_lock_trial


def tally(on_partition: OnPartition, seed: int) -> tuple[dict[str, int], list[str], float]:
    began = time.process_time()
    trial = run_lock_trial(seed, on_partition=on_partition)
    holds = trial.history.holds
    counts = {
        "acquisitions": len(holds),
        "  that ended with LockLost": sum(hold.was_lost for hold in holds),
        "  whose machine was paused": sum(hold.was_paused for hold in holds),
        "updates acknowledged": len(trial.history.acknowledged),
        "updates that raised": trial.failed_updates,
        "violations": len(trial.violations),
        "runs that stayed stuck": trial.is_stuck,
    }
    complaints = [] if trial.ok else [*trial.story, *trial.violations[:3]]
    return counts, complaints, time.process_time() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--on-partition", choices=ON_PARTITION, default="wait")
    arguments, targets = parser.parse_args(), Targets()
    if min(arguments.runs, arguments.jobs) < 1:
        parser.error("--runs and --jobs must be at least 1")
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.runs)
    targets.heading(f"seeds {seeds[0]} to {seeds[-1]}, on_partition {arguments.on_partition}")
    totals, failed, cpu_s = Counter[str](), 0, 0.0
    with ProcessPoolExecutor(arguments.jobs) as pool:
        results = pool.map(partial(tally, arguments.on_partition), seeds)
        for seed, (counts, complaints, took_s) in zip(seeds, results, strict=True):
            totals.update(counts)
            failed, cpu_s = failed + bool(complaints), cpu_s + took_s
            if complaints:
                print(f"  seed {seed}:", *complaints, sep="\n    ", flush=True)
    for name, count in totals.items():
        print(f"  {name:<46}{count:>10,}")
    targets.row("CPU for a run, s", cpu_s / len(seeds))
    targets.row("runs that failed", failed, 0)
    targets.exit()


if __name__ == "__main__":
    main()
