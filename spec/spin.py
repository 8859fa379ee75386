"""Runs spin's exhaustive search on the model of the change of replicas."""

import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

MODEL = Path(__file__).with_name("replicas.pml")
TOOLS = ("spin", "gcc")


class Verdict(NamedTuple):
    states: int
    violated: str | None
    """The assertion that failed, or None if every reachable state is safe."""


def search(settings: str, *, optimisation: int = 0, table_bits: int = 21) -> Verdict:
    """Search the model under `settings`, such as "BALLOTS=3 WRITES=1".

    Raises `RuntimeError` if the search ends with neither a counterexample nor every state seen.
    """
    definitions = [f"-D{setting}" for setting in settings.split()]
    with tempfile.TemporaryDirectory() as folder:
        _run(folder, "spin", *definitions, "-a", str(MODEL))
        options = (f"-O{optimisation}", "-DSAFETY", "-DNOREDUCE", "-DMEMLIM=12000")
        _run(folder, "gcc", "-w", *options, "-o", "pan", "pan.c")
        # A coordinator may stop anywhere, so no end state is invalid (-E).
        report = _run(folder, "./pan", "-E", "-n", "-m100000", f"-w{table_bits}")
    states = re.search(r"(\S+) states, stored", report)
    violated = re.search(r"assertion violated (.*) \(at depth", report)
    is_whole = "errors: 0" in report and not re.search("not completed|depth too small", report)
    if not (states and (violated or is_whole)):
        raise RuntimeError(f"the search of {settings!r} did not finish:\n{report}")
    return Verdict(int(float(states[1])), violated[1] if violated else None)


def _run(folder: str, *command: str) -> str:
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if result.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{result.stdout}{result.stderr}")
    return result.stdout
