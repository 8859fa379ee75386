"""Compares the lookups' paths between arms that differ only in their backend."""

from collections.abc import Iterator, Sequence
from itertools import zip_longest
from pathlib import Path

from msgspec import Struct

from overlay.experiment.recording import ABANDONED
from overlay.experiment.saved import SavedRun
from overlay.experiment.sweep import Arm


class Disagreement(Struct, frozen=True):
    seed: int
    time_s: float
    origin: str
    target: str
    paths: tuple[str, str]
    """On each backend: the ids that the lookup passed, or how it failed."""


class Agreement(Struct, frozen=True):
    arms: tuple[str, str]
    lookups: int
    """Those that neither has abandoned."""
    same: int
    share: float
    first_difference: Disagreement | None


def agreements(folder: Path, arms: Sequence[Arm]) -> Iterator[Agreement]:
    """Each arm against the first that has its settings on another backend."""
    firsts: dict[str, Arm] = {}
    for arm in arms if "backend" in arms[0].settings else ():
        first = firsts.setdefault(repr({**arm.settings, "backend": None}), arm)
        if first is not arm and (found := _compared(folder, first, arm)):
            yield found


def _compared(folder: Path, one: Arm, other: Arm) -> Agreement | None:
    count, same, first = 0, 0, None
    for seed in sorted(one.runs.keys() & other.runs.keys()):
        lookups = (_lookups(folder / arm.runs[seed].folder) for arm in (one, other))
        for ours, theirs in zip_longest(*lookups):
            if not (ours and theirs) or ABANDONED in (ours["outcome"], theirs["outcome"]):
                continue
            paths = ours["path"] or ours["outcome"], theirs["path"] or theirs["outcome"]
            count, same = count + 1, same + (paths[0] == paths[1])
            if first is None and paths[0] != paths[1]:
                time_s = float(ours["time_s"])
                first = Disagreement(seed, time_s, ours["origin"], ours["target"], paths)
    return Agreement((one.label, other.label), count, same, same / count, first) if count else None


def _lookups(folder: Path) -> Iterator[dict[str, str]]:
    """They are drawn from the seed alone, so every backend lists the same ones in one order."""
    rows = SavedRun(folder).rows("calls.csv")
    return (row for row in rows if row["kind"] == "lookup" and "path" in row)
