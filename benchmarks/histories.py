"""Seeded runs of mixed faults at 3 to 20 peers, each judged by the history checker.

Exits 1 if a write is lost or a read is stale outside a partition.
"""

import argparse
import logging
import os
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from benchmarks.targets import Targets
from overlay.sim import run_trial


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.runs)
    targets, totals = Targets(), Counter[str]()
    targets.heading(f"seeds {seeds[0]} to {seeds[-1]}")
    with ProcessPoolExecutor(arguments.processes, initializer=logging.disable) as pool:
        for trial in pool.map(run_trial, seeds):
            totals.update(violation.anomaly for violation in trial.violations)
            totals.update(
                calls=trial.calls,
                failed=trial.failed_calls,
                judged=trial.judged_reads,
                unreadable=trial.unreadable_keys,
                unsettled=bool(trial.table_faults),
                bad=not trial.ok,
            )
            if not trial.ok:
                first = [*trial.violations, *trial.table_faults, "unreadable keys"][0]
                print(f"  seed {trial.seed}, {trial.peers} peers: {first}", flush=True)
    targets.row("calls", totals["calls"])
    targets.row("calls that failed, %", 100 * totals["failed"] / totals["calls"])
    targets.row("reads judged", totals["judged"])
    for anomaly in ("lost write", "stale read", "late value", "phantom value"):
        targets.row(f"{anomaly}s", totals[anomaly], 0)
    targets.row("keys unreadable after the faults", totals["unreadable"], 0)
    targets.row("runs that did not come to rest", totals["unsettled"], 0)
    targets.row("runs with any of these", totals["bad"], 0)
    targets.exit()


if __name__ == "__main__":
    main()
