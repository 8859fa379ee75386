"""What a study costs, and whether the simulator takes the paths of real peers.

jobs: a sweep with --jobs 2, over one job
paths: the share of lookups on a map that take the same path simulated and on processes
settled: a settled start of 3,000 peers, against their joins
large: 100,000 settled peers answer 1,000 lookups
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.targets import Targets, run_parts

EXAMPLES = Path(__file__).parents[1] / "examples" / "experiments"
LARGE = 'peers = 100_000\nstart = "settled"\nduration = "5s"\nworkload.lookups_per_s = 200\n'
BRIEF = 'peers = 3000\nduration = "1s"\nworkload.lookups_per_s = 1000\n'
"""So short that the time of the command is mostly that of the start."""


def run(scenario: Path | str, *options: object) -> tuple[float, Any]:
    """The seconds that `overlay run` takes on a file or a text, and what it prints."""
    with tempfile.TemporaryDirectory() as folder:
        if isinstance(scenario, str):
            (file := Path(folder, "scenario.toml")).write_text(scenario)
            scenario = file
        command = [sys.executable, "-m", "overlay", "run", scenario, "--out", f"{folder}/out"]
        began = time.monotonic()
        printed = subprocess.run([*command, *map(str, options), "--json"], capture_output=True)
        if not printed.stdout:
            sys.exit(printed.stderr.decode(errors="replace"))
        return time.monotonic() - began, json.loads(printed.stdout)


def jobs(targets: Targets, _: int) -> None:
    targets.heading("the droppers example, with 6 runs")
    sweep = EXAMPLES / "droppers.toml", "--seeds", 2
    pairs = [(run(*sweep)[0], run(*sweep, "--jobs", 2)[0]) for _ in range(3)]
    targets.row("one job, s", median(one for one, _ in pairs))
    targets.row("two jobs, over one", median(two / one for one, two in pairs), 0.6)


def paths(targets: Targets, seed: int) -> None:
    targets.heading("the map static.edge")
    text = f"map = {json.dumps(str(EXAMPLES / 'static.edge'))}\nduration = 20\nprocesses = 4\n"
    options = "--seed", seed, "--sweep", "backend=sim,local", "--set", "workload.lookups_per_s=50"
    (agreement,) = run(text, *options)[1]["path_agreement"]
    targets.row(f"paths that agree, of {agreement['lookups']:,}", agreement["share"], least=0.98)


def settled(targets: Targets, seed: int) -> None:
    targets.heading("3,000 peers")
    (joined_s, joined), (settled_s, at_once) = (
        run(BRIEF, "--seed", seed, "--set", f"start={start}") for start in ("join", "settled")
    )
    label = f"time, over joining ({settled_s:.0f} and {joined_s:.0f} s)"
    targets.row(label, settled_s / joined_s, 0.2)
    for figure in ("mean_hops", "mean_links"):
        label = f"{figure}, over joining ({at_once[figure]:.3g} and {joined[figure]:.3g})"
        targets.row(label, at_once[figure] / joined[figure], 1.15, 0.85)


def large(targets: Targets, seed: int) -> None:
    targets.heading("100,000 settled peers")
    seconds, summary = run(LARGE, "--seed", seed)
    targets.row("lookups that end at the owner, of 1,000", summary["delivered"], least=1000)
    for figure in ("mean_hops", "mean_links"):
        targets.row(figure, summary[figure])
    targets.row("minutes", seconds / 60)
    peak_kib = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    targets.row("peak memory of the simulator, GB", peak_kib * 1024 / 1e9, 16)


if __name__ == "__main__":
    run_parts(__doc__, {"jobs": jobs, "paths": paths, "settled": settled, "large": large})
