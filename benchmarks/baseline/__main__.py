"""Puts, gets, lookups and joins, over those of release 0.2.0 or another commit. Exits 1 on a miss.

The two take turns, each in a process of its own. A figure is the median ratio of the pairs.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

from benchmarks.paired import PROJECT, check_out
from benchmarks.targets import Targets

RELEASE = "4d67cbb"
PARTS = "memory", "disks", "joins"


def measure(code: Path, part: str, seed: int) -> dict[str, float]:
    command = [sys.executable, str(Path(__file__).with_name("workload.py")), part, str(seed)]
    environment = os.environ | {"PYTHONPATH": str(code)}
    figures: dict[str, float] = json.loads(subprocess.check_output(command, env=environment))
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--against", default=RELEASE, metavar="COMMIT")
    parser.add_argument("--pairs", type=int, default=5)
    arguments, targets = parser.parse_args(), Targets()
    with tempfile.TemporaryDirectory() as folder:
        check_out(arguments.against, Path(folder))
        for part in arguments.parts:
            targets.heading(f"{part}, over {arguments.against}")
            pairs = [
                (measure(PROJECT, part, seed), measure(Path(folder), part, seed))
                for seed in range(arguments.pairs)
            ]
            for name in pairs[0][0]:
                ours, theirs = (median(pair[side][name] for pair in pairs) for side in (0, 1))
                ratio = median(new[name] / old[name] for new, old in pairs)
                label = f"{name} ({ours:,.5g} and {theirs:,.5g})"
                if "/s" in name:
                    targets.row(label, ratio, least=0.9)
                else:
                    targets.row(label, ratio, 1.1)
    targets.exit()


if __name__ == "__main__":
    main()
