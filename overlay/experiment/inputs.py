"""The files that a scenario names, and the copies of them that make its results stand alone."""

from collections.abc import Callable, Mapping
from hashlib import sha256
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from overlay.app import check_app, find_app, import_root
from overlay.core.conditions import Conditions
from overlay.model.files.churn_trace import Session, read_churn_trace
from overlay.model.files.latency_matrix import read_latency_matrix
from overlay.model.files.reading import files_read_with, read_graph, read_map
from overlay.node.routing.topologies.declarations import checked_topology
from overlay.swarm.app_files import files_of
from overlay.swarm.maps import conditions_of_links, nodes_of
from overlay.swarm.shaping import RoundTrips
from overlay.swarm.state import MapNode
from overlay.system.strategy_file import checked_forwarding

RESULT_FILES = frozenset(
    {
        *("summary.json", "run.json", "calls.csv", "timeseries.csv", "events.csv", "peers.log"),
        *("peers.csv", "metrics.csv", "differences.csv", "charts"),
        *("report.html", "scenario.toml", "original.toml", "sweep.json", "runs.csv", "sweep.csv"),
    }
)
"""No copy may take one of these names."""
_PATH_KEYS = "app", "latency_matrix", "map", "topology", "forwarding", "trace"


class Copy(NamedTuple):
    source: Path
    data: bytes


class Copies(NamedTuple):
    values: dict[str, Any]
    """The scenario's keys, with each path leading to its copy."""
    files: dict[str, Copy]
    """By their paths in the folder of results."""


class Map(NamedTuple):
    nodes: tuple[MapNode, ...]
    conditions: dict[int, dict[int, Conditions]]


class InputFiles:
    """Reads each file once, however many runs of a sweep name it."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._matrices: dict[str, RoundTrips] = {}
        self._traces: dict[str, list[Session]] = {}
        self._notes: dict[tuple[str, str], list[str]] = {}
        self._maps: dict[tuple[str, bool], Map] = {}
        self._data: dict[tuple[str, str], list[Copy]] = {}
        """Each table of data with the files that belong to it, by its key and its name."""
        self._programs: dict[tuple[str, str], Path] = {}
        """The users' Python files, likewise."""

    def matrix(self, name: str) -> RoundTrips:
        if name not in self._matrices:
            path, notes = self._folder / name, list[str]()
            self._matrices[name] = read_latency_matrix(path, notes.append)
            self._note("latency_matrix", name, [path], notes)
        return self._matrices[name]

    def trace(self, name: str) -> list[Session]:
        if name not in self._traces:
            path, notes = self._folder / name, list[str]()
            self._traces[name] = read_churn_trace(path, notes.append)
            self._note("trace", name, [path], notes)
        return self._traces[name]

    def app(self, name: str) -> Path:
        if ("app", name) not in self._programs:
            check_app(path := find_app(name, self._folder))
            self._programs["app", name] = path
        return self._programs["app", name]

    def topology(self, name: str) -> str:
        """A built-in name as it is, or a file's absolute path."""
        return self._noted("topology", name, checked_topology(name, self._folder))

    def forwarding(self, name: str) -> str:
        return self._noted("forwarding", name, str(checked_forwarding(name, self._folder)))

    def map(self, name: str, needs_coordinates: bool) -> Map:
        if (name, needs_coordinates) not in self._maps:
            path, notes = self._folder / name, list[str]()
            if needs_coordinates:
                nodes = nodes_of(read_map(path, notify=notes.append))
            else:
                nodes = nodes_of(read_graph(path, notify=notes.append, note_dropped=True))
            self._note("map", name, [path, *files_read_with(path)], notes)
            self._maps[name, needs_coordinates] = Map(nodes, conditions_of_links(path, nodes))
        return self._maps[name, needs_coordinates]

    def _note(self, key: str, name: str, files: list[Path], notes: list[str]) -> None:
        self._data[key, name] = [Copy(file, file.read_bytes()) for file in files]
        for file in files:
            notes = [note.replace(str(file), file.name) for note in notes]
        self._notes[key, name] = notes

    def _noted(self, key: str, name: str, choice: str) -> str:
        if Path(choice).is_absolute():
            self._programs[key, name] = Path(choice)
        return choice

    def notes(self, values: Mapping[str, Any]) -> list[str]:
        """What was inferred or left out in reading the files that these keys name."""
        notes: list[str] = []

        def collect(key: str, name: str) -> str:
            notes.extend(self._notes.get((key, name), ()))
            return name

        _with_paths_replaced(values, collect)
        return list(dict.fromkeys(notes))

    def copies(self, values: Mapping[str, Any]) -> Copies:
        """The copies of the files that these keys name.

        A file below the scenario's folder keeps its place. Any other goes to inputs/.
        """
        files: dict[str, Copy] = {}

        def copy(key: str, name: str) -> str:
            if group := self._data.get((key, name)):
                path, root = group[0].source, group[0].source.parent
            elif (key, name) in self._programs:
                root = import_root(path := self._programs[key, name])
                group = [Copy(file, file.read_bytes()) for file in files_of(path)]
            else:
                return name
            if self._stays_in_place(name, root, group):
                place = root.absolute().relative_to(self._folder.absolute())
            else:
                digest = sha256(b"".join(each.data for each in group)).hexdigest()
                place = Path("inputs", digest[:8])
                name = (place / path.relative_to(root)).as_posix()
            files.update({(place / c.source.relative_to(root)).as_posix(): c for c in group})
            return name

        return Copies(_with_paths_replaced(values, copy), files)

    def _stays_in_place(self, name: str, root: Path, group: list[Copy]) -> bool:
        folder, written = self._folder.absolute(), PurePosixPath(name)
        if written.is_absolute() or ".." in written.parts:
            return False
        return root.absolute().is_relative_to(folder) and not any(
            each.source.absolute().relative_to(folder).parts[0] in RESULT_FILES for each in group
        )


def _with_paths_replaced(value: Any, replace: Callable[[str, str], str], key: str = "") -> Any:
    """The keys of a scenario, with `replace(key, path)` for each path, also those in its sweep."""
    if isinstance(value, Mapping):
        return {
            name: each
            if "params" in name.split(".")
            else _with_paths_replaced(each, replace, name.rpartition(".")[2])
            for name, each in value.items()
        }
    if isinstance(value, list):
        return [_with_paths_replaced(each, replace, key) for each in value]
    return replace(key, value) if key in _PATH_KEYS else value
