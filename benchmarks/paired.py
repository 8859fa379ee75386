"""Runs contenders in turns, each in a process of its own, beside an earlier commit of this code."""

import json
import os
import subprocess
import sys
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

from benchmarks.targets import Targets

PROJECT = Path(__file__).parents[1]
VERSIONS = "overlay", "release"

Figures = dict[str, float]
Runs = Mapping[str, list[Figures]]


def check_out(commit: str, folder: Path) -> None:
    """Put the package of that commit into the folder."""
    command = ["git", "archive", "--end-of-options", commit, "overlay"]
    archive = subprocess.check_output(command, cwd=PROJECT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)


class PairedRuns(Targets):
    def __init__(self, folder: Path, runs: int, release: str) -> None:
        super().__init__()
        self.folder, self.runs = folder, runs
        (folder / "release").mkdir()
        check_out(release, folder / "release")

    def python(self, contender: str, module: str, *arguments: object) -> bytes:
        """What a module prints. For the release, `import overlay` finds the released code."""
        path = [self.folder / "release"] * (contender == "release") + [PROJECT]
        variables = {"PYTHONPATH": os.pathsep.join(map(str, path)), "OVERLAY_HOME": "swarms"}
        command = [sys.executable, "-m", module, *map(str, arguments)]
        environment = os.environ | variables
        done = subprocess.run(
            command, cwd=self.folder, env=environment, capture_output=True, timeout=3600
        )
        if done.returncode:
            sys.exit(f"{contender}: {' '.join(command[2:])} failed:\n{done.stderr.decode()}")
        return done.stdout

    def figures(self, contender: str, module: str, *arguments: object) -> Figures:
        return dict(json.loads(self.python(contender, module, *arguments)))

    def repeat(
        self, contenders: tuple[str, ...], measure: Callable[[str, int], Figures], at_once: int = 1
    ) -> Runs:
        order = [(name, seed) for seed in range(1, self.runs + 1) for name in contenders]
        with ThreadPoolExecutor(min(at_once, os.cpu_count() or 1)) as pool:
            found = list(pool.map(lambda each: measure(*each), order))
        return {name: found[n :: len(contenders)] for n, name in enumerate(contenders)}

    def show(self, what: str, key: str, runs: Runs) -> Figures:
        """Print and return each contender's median, with every run's figure beside it."""
        medians = {name: median(run[key] for run in each) for name, each in runs.items()}
        for name, each in runs.items():
            values = " ".join(f"{run[key]:.4g}" for run in each)
            print(f"  {f'{what}: {name}':<46}{medians[name]:>10.5g}  ({values})")
        return medians

    def compare(
        self,
        what: str,
        key: str,
        runs: Runs,
        other: str,
        most: float | None = None,
        least: float | None = None,
    ) -> None:
        """Judge the median of our figure over the other's, pair by pair."""
        self.show(what, key, runs)
        pairs = zip(runs["overlay"], runs[other], strict=True)
        ratio = median(ours[key] / theirs[key] for ours, theirs in pairs)
        self.row(f"  ours over {other}'s", ratio, most, least)
