"""Reads a folder of results, of this release or an earlier one. Every report is made from these."""

import csv
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec.structs import replace

from overlay.core.errors import InvalidInput
from overlay.experiment.summary import Summary
from overlay.node.routing.topologies.declarations import DEFAULT_TOPOLOGY, abilities
from overlay.system.files import reason

T = TypeVar("T")

FORMAT = 2
_RUN = re.compile(r"(?:(\d+)-[\w.-]*/)?seed-(-?\d+)")
_MOST_CELL_CHARS = 1 << 30
"""One cell lists all the peers of an event."""


class Provenance(msgspec.Struct, frozen=True):
    """A run's `run.json`."""

    version: str
    scenario: str
    overrides: dict[str, Any]
    format: int = 1
    inputs: list[str] = []
    facts: list[str] = []
    """Its size, length and conditions, in words."""
    duration_s: float | None = None


class _SweepManifest(msgspec.Struct):
    swept: list[str] | None = None


class SavedRun:
    """Any of its methods raises `InvalidInput` for a file that cannot be read."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.provenance = _decoded(folder / "run.json", Provenance)
        if self.provenance.format > FORMAT:
            raise InvalidInput(f"{folder} is from a later release, {self.provenance.version}")

    @property
    def title(self) -> str:
        return Path(self.provenance.scenario).stem

    @property
    def text(self) -> str:
        """The scenario file, as it was written."""
        original = self.folder / "original.toml"
        with _reading(file := original if original.exists() else self.folder / "scenario.toml"):
            return file.read_text(encoding="utf-8")

    @cached_property
    def values(self) -> dict[str, Any]:
        with _reading(file := self.folder / "scenario.toml"):
            return tomllib.loads(file.read_text(encoding="utf-8"))

    def summary(self) -> Summary:
        summary = _decoded(self.folder / "summary.json", Summary)
        if self.provenance.format > 1:
            return summary
        topology = (self.values | self.provenance.overrides).get("topology", DEFAULT_TOPOLOGY)
        return replace(summary, lookups_of="keys" if abilities(topology).has_keys else "peers")

    def rows(self, name: str) -> Iterator[dict[str, str]]:
        """The rows of one of its tables; none if its release had no such table."""
        csv.field_size_limit(_MOST_CELL_CHARS)
        if (file := self.folder / name).exists():
            with _reading(file), file.open(newline="", encoding="utf-8") as lines:
                yield from csv.DictReader(lines, restval="")


def is_run(folder: Path) -> bool:
    """Whether a whole run is there. Its summary is the last file to appear."""
    return (folder / "run.json").is_file() and (folder / "summary.json").is_file()


def runs_in(folder: Path) -> list[Path]:
    """The whole runs of a sweep, relative to its folder, by arm and then by seed."""
    found = {}
    for run in (*folder.glob("seed-*"), *folder.glob("*/seed-*")):
        if (match := _RUN.fullmatch(run.relative_to(folder).as_posix())) and is_run(run):
            found[int(match[1] or 0), int(match[2]), run.parent.name] = run.relative_to(folder)
    return [found[key] for key in sorted(found)]


def swept_names(folder: Path, runs: list[SavedRun]) -> list[str]:
    """The keys that a sweep varies, apart from the seed."""
    manifest = folder / "sweep.json"
    if manifest.exists() and (names := _decoded(manifest, _SweepManifest).swept) is not None:
        return names
    if all(run.folder.parent == folder for run in runs):
        return []
    overrides = [run.provenance.overrides for run in runs]
    names = [name for name in overrides[0] if name != "seed"]
    return [
        name for name in names if any(o.get(name) != overrides[0][name] for o in overrides)
    ] or (names)


@contextmanager
def naming_bad_tables(folder: Path) -> Iterator[None]:
    """Turn the error that an edited table causes into one that says so."""
    try:
        yield
    except InvalidInput:
        raise
    except (KeyError, ValueError) as error:
        problem = f"it lacks the column {error}" if isinstance(error, KeyError) else error
        raise InvalidInput(f"a table in {folder} is not as it was written: {problem}") from None


def _decoded(file: Path, shape: type[T]) -> T:
    with _reading(file):
        return msgspec.json.decode(file.read_bytes(), type=shape)


@contextmanager
def _reading(file: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InvalidInput(f"cannot read {file}: {reason(error)}") from None
    except (msgspec.DecodeError, tomllib.TOMLDecodeError, UnicodeDecodeError, csv.Error) as error:
        raise InvalidInput(f"cannot read {file}: {error}") from None
