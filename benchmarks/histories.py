"""Seeded runs of mixed faults at 3 to 20 peers, each judged by the linearizability checker.

Exits 1 if an anomaly is not excused, or if a network that kept its majorities does not recover.
"""

import argparse
import os
import sys
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from benchmarks.targets import Targets
from overlay.core.partition_policy import ON_PARTITION
from overlay.sim import Trial, run_trial
from overlay.sim.faults import FAULTS
from overlay.sim.supervision import log_everything


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--first-seed", "--first", type=int, default=0)
    parser.add_argument("--jobs", "--processes", type=int, default=os.cpu_count())
    parser.add_argument("--on-partition", choices=ON_PARTITION, default="continue")
    parser.add_argument("--rounds", type=int, default=8, help="faults in each run")
    parser.add_argument("--peers", type=int, help="by default, the seed decides")
    parser.add_argument("--faults", nargs="+", choices=FAULTS, default=FAULTS, metavar="KIND")
    parser.add_argument("--replay", type=int, metavar="SEED", help="print every call and log line")
    arguments = parser.parse_args()
    if min(arguments.runs, arguments.jobs, arguments.rounds) < 1:
        parser.error("--runs, --jobs and --rounds must be at least 1")
    return arguments


def timed(run: Callable[[int], Trial], seed: int) -> tuple[Trial, float]:
    began = time.process_time()
    return run(seed), time.process_time() - began


def complaints(trial: Trial) -> list[object]:
    found: list[object] = [*trial.violations, *trial.watch_faults]
    if trial.must_recover and trial.unreadable_keys:
        found.append(f"{trial.unreadable_keys} keys stayed unreadable")
    return [*found, *trial.table_faults] if trial.must_recover else found


def tally(trial: Trial) -> dict[str, int]:
    answered = trial.calls - trial.failed_calls
    undecided = sum(each.anomaly == "undecided" for each in (*trial.violations, *trial.excused))
    anomalies = len(trial.violations) + len(trial.watch_faults)
    return {
        "runs": 1,
        "calls": trial.calls,
        "calls answered": answered,
        "calls judged": answered - undecided,
        "anomalies": anomalies,
        "runs with anomalies": bool(anomalies),
        "excused anomalies": len(trial.excused),
        "runs with excused anomalies": bool(trial.excused),
        "runs that ended with every key readable": not trial.unreadable_keys,
        "runs that cannot have lost a majority": trial.must_recover,
        "  of those, with a key unreadable": trial.must_recover and bool(trial.unreadable_keys),
        "  of those, not at rest": trial.must_recover and bool(trial.table_faults),
        "runs that failed": not trial.ok,
    }


def main() -> None:
    arguments, targets = parse_arguments(), Targets()
    run = partial(
        run_trial,
        peers=arguments.peers,
        rounds=arguments.rounds,
        on_partition=arguments.on_partition,
        faults=arguments.faults,
    )
    if arguments.replay is not None:
        output = sys.stdout  # the log takes over printing
        trial = run(arguments.replay, prepare=lambda each: log_everything(each.loop))
        excused = (f"excused: {each}" for each in trial.excused)
        print(*trial.story, *excused, *complaints(trial), sep="\n", file=output, flush=True)
        raise SystemExit(not trial.ok)
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.runs)
    targets.heading(f"seeds {seeds[0]} to {seeds[-1]}, on_partition {arguments.on_partition}")
    totals, kinds, met, failed = (Counter[str]() for _ in range(4))
    cpu_s = 0.0
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for trial, took_s in pool.map(partial(timed, run), seeds):
            cpu_s += took_s
            totals.update(tally(trial))
            kinds.update(each.anomaly for each in (*trial.violations, *trial.watch_faults))
            met.update(trial.faults)
            if not trial.ok:
                failed.update(trial.faults)
                print(
                    f"  seed {trial.seed}, {trial.peers} peers: {complaints(trial)[0]}", flush=True
                )
    for name, count in totals.items():
        print(f"  {name:<46}{count:>10,}")
    for name, count in kinds.most_common():
        print(f"  anomalies: {name:<35}{count:>10,}")
    for fault in FAULTS:
        if failed[fault]:
            print(f"  failed runs of those with {fault:<20}{failed[fault]:>10,} of {met[fault]:,}")
    targets.row("CPU for a run, s", cpu_s / len(seeds))
    targets.row("runs that failed, %", 100 * totals["runs that failed"] / len(seeds), 0)
    targets.exit()


if __name__ == "__main__":
    main()
