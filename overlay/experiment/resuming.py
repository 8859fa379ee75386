"""Finds out which runs of a plan a folder holds already, and that it holds no others."""

from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from overlay.core.errors import InvalidInput
from overlay.experiment.saved import SavedRun, is_run, runs_in
from overlay.experiment.scenario import Scenario
from overlay.experiment.sweep import Trial
from overlay.experiment.toml_table import flattened

_REMEDY = "choose another --out, or start again with --force"


def still_to_run(trials: Sequence[Trial], folder: Path) -> list[Trial]:
    """The trials that are not done. Raises `InvalidInput` if the folder has another sweep's."""
    planned, done = {trial.folder: trial for trial in trials}, runs_in(folder)
    if is_run(folder):
        raise InvalidInput(f"cannot resume: {folder} holds a single run, not a sweep; {_REMEDY}")
    for place in done:
        if place not in planned:
            raise InvalidInput(
                f"cannot resume: {folder / place} is no run of this sweep; {_REMEDY}"
            )
        check_same(planned.pop(place).scenario, folder / place)
    return list(planned.values())


def check_same(scenario: Scenario, folder: Path) -> None:
    """Raise `InvalidInput` unless the run in the folder is one of this scenario and release."""
    if (difference := _difference(scenario, SavedRun(folder))) is not None:
        raise InvalidInput(f"cannot resume: {folder} {difference}; {_REMEDY}")


def _difference(scenario: Scenario, run: SavedRun) -> str | None:
    if (theirs := run.provenance.version) != (ours := version("hyperbolic-overlay")):
        return f"was run by version {theirs}, and this is {ours}"
    copies = scenario.copies()
    now, then = _by_name(copies.values), _by_name(run.values)
    for name in (*then, *now):
        if now.get(name) != then.get(name):
            was, is_now = (repr(each[name]) if name in each else "not set" for each in (then, now))
            return f"is of another scenario: its {name} was {was:.80}, and is now {is_now:.80}"
    for name, copy in copies.files.items():
        if not (run.folder / name).is_file() or (run.folder / name).read_bytes() != copy.data:
            return f"is of another scenario: {name} has changed since"
    return None


def _by_name(values: Mapping[str, Any]) -> dict[str, Any]:
    """Each value by its dotted name, with events and groups counted from 1."""
    numbered = {
        name: {str(n): each for n, each in enumerate(values.get(name, ()), 1)}
        for name in ("events", "groups")
    }
    return dict(flattened({**values, **numbered}))
