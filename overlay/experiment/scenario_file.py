"""Reads a scenario file, and checks all of it before anything starts."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from functools import partial
from math import inf
from pathlib import Path
from typing import Any

from overlay.core.conditions import Conditions, NetworkConditions
from overlay.core.errors import InvalidInput
from overlay.core.limits import MAX_TIMEOUT_S, Limits
from overlay.core.params import checked_params
from overlay.core.partition_policy import ON_PARTITION
from overlay.core.units import parse_duration, parse_share
from overlay.experiment.caveats import caveats
from overlay.experiment.event_tables import LINK_KEYS, positive_duration, read_events, read_links
from overlay.experiment.group_tables import read_groups
from overlay.experiment.inputs import InputFiles, Map
from overlay.experiment.metrics import PREFIX, figures_of, parts_of
from overlay.experiment.plan import Plan
from overlay.experiment.scenario import (
    BACKENDS,
    COMPARISONS,
    MOST_SIMULATED_PEERS,
    Expectation,
    Scenario,
    Workload,
)
from overlay.experiment.summary import FIGURES, is_duration
from overlay.experiment.toml_table import ScenarioError as ScenarioError
from overlay.experiment.toml_table import Table, flattened, number_up_to, one_of, text, whole_number
from overlay.model.files.source import ReadOptions, Source
from overlay.node.routing.topologies.abilities import Abilities
from overlay.node.routing.topologies.declarations import (
    DEFAULT_TOPOLOGY,
    TOPOLOGIES,
    MapTopology,
    declared,
    make_topology,
    tried_topology,
)
from overlay.swarm.harness import MOST_PEERS
from overlay.swarm.state import DEFAULT_IMAGE

_KEYS = (
    *("peers", "seed", "duration", "app", "backend", "topology", "forwarding", "processes"),
    *("image", "links", "workload", "events", "expect", "sweep", "on_partition", "map", "params"),
    *("groups", "start"),
)
_RATES = tuple(
    f"{kind}_per_s" for kind in ("lookups", "puts", "gets", "races", "discovers", "publishes")
)
_MEMBERS = ("watchers", "announcers", "subscribers")
_WORKLOAD_KEYS = (*_RATES, *_MEMBERS, "keys", "value_bytes", "timeout", "zipf")
_SEED = whole_number(-(1 << 63), 1 << 63)
_MOST_BYTES = 1 << 20
_MOST_DEPTH = 16
_MOST_CALLS = 20_000_000
_MOST_DAYS = 365
_LONG_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){64}""")
"""The TOML parser takes time with the square of a dotted key's length."""
_TOO_DEEP = f"its tables and lists are nested over {_MOST_DEPTH} deep"
_TOO_LARGE = "a scenario file can have at most 1 MiB"
_EXPECTATION = re.compile(rf"\s*({'|'.join(COMPARISONS)})\s*(\S.*)")


def read_scenario(path: Path | str, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Read and check a scenario file.

    `overrides` are set on top of the file, by dotted names such as `links.delay`.

    Raises `ScenarioError`.
    """
    path = Path(path)
    try:
        if path.is_file() and path.stat().st_size > _MOST_BYTES:
            raise InvalidInput(f"{path}: {_TOO_LARGE}")
        source = Source(path, ReadOptions(lambda _: None, encoding_remedy="save it as UTF-8"))
    except InvalidInput as error:
        raise ScenarioError(str(error)) from None
    return _read(path, source.text, overrides or {}, InputFiles(path.parent))


def varied(base: Scenario, overrides: Mapping[str, Any]) -> Scenario:
    """The scenario with more overrides. No file is read again. Raises `ScenarioError`."""
    files = base.files or InputFiles(base.path.parent)
    return _read(base.path, base.text, {**base.overrides, **overrides}, files)


def with_seed(base: Scenario, seed: Any) -> Scenario:
    """As `varied` for the seed alone. The result shares all else with `base`."""
    with _naming(base.path):
        setting = {"seed": Table("", {"seed": seed}, _KEYS).require("seed", _SEED)}
        overrides, values = {**base.overrides, **setting}, {**base.values, **setting}
        scenario = replace(base, seed=seed, overrides=overrides, values=values)
        if any(event.action == "churn" for event in base.events[:-1]):
            Plan(scenario).check()  # how many peers the later events find depends on the seed
        return scenario


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except ScenarioError as error:
        error.args = (f"{path}: {error}",)
        raise


def _read(path: Path, content: str, overrides: Mapping[str, Any], files: InputFiles) -> Scenario:
    with _naming(path):
        _check_depth(values := _parsed(content))
        for name, value in overrides.items():
            _check_depth(value, 1 + name.count("."))
            _set(values, name, deepcopy(value))
        top = Table("", values, _KEYS)
        scenario = _scenario(top, path, content, overrides, files)
        groups = read_groups(
            top.values.get("groups", []), scenario.usual_role, scenario.peers, files
        )
        scenario = replace(scenario, groups=groups)
        _check_routing(scenario, top)
        _check_groups(scenario, top)
        _check_together(scenario, top)
        Plan(scenario).check()
        return replace(scenario, notes=(*files.notes(scenario.values), *caveats(scenario)))


def _parsed(content: str) -> dict[str, Any]:
    if len(content) > _MOST_BYTES:
        raise ScenarioError(_TOO_LARGE)
    if _LONG_KEY.search(content):
        raise ScenarioError(_TOO_DEEP)
    try:
        return tomllib.loads(content)
    except tomllib.TOMLDecodeError as error:
        raise ScenarioError(f"{error}{_hint(error, content)}") from None
    except RecursionError:
        raise ScenarioError(_TOO_DEEP) from None
    except ValueError:
        raise ScenarioError("it has a number with thousands of digits") from None


def _check_depth(value: object, depth: int = 0) -> None:
    if depth > _MOST_DEPTH:
        raise ScenarioError(_TOO_DEEP)
    if isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            _check_depth(each, depth + 1)


def _hint(error: tomllib.TOMLDecodeError, content: str) -> str:
    place = re.search(r"at line (\d+)", str(error))
    line = content.split("\n")[int(place[1]) - 1 if place else -1].strip()
    return f" in {line[:80]!r}; text, durations and shares need straight quotes" if line else ""


def _set(values: Any, name: str, value: object) -> None:
    *tables, last = name.split(".")
    try:
        for key in tables:
            is_list = isinstance(values, list)
            values = _entry(values, key) if is_list else values.setdefault(key, {})
        values[last] = value
    except (ValueError, LookupError, TypeError, AttributeError):
        raise ScenarioError(f"{name}: there is no such key; events count from 1") from None


def _entry(tables: list[Any], key: str) -> Any:
    """An event or a group by its number, or a group by its name."""
    if key.isdecimal():
        return dict(enumerate(tables, 1))[int(key)]
    return {table.get("name"): table for table in tables}[key]


def _scenario(
    top: Table, path: Path, content: str, overrides: Mapping[str, Any], files: InputFiles
) -> Scenario:
    duration_s = top.get("duration", positive_duration, 30.0)
    if duration_s > _MOST_DAYS * 86_400:
        raise top.error("duration", f"it can be at most {_MOST_DAYS} days")
    usual = MapTopology.name if "map" in top.values else DEFAULT_TOPOLOGY
    topology = top.get("topology", partial(_topology, files), usual)
    chart = _map(top, declared(topology), files)
    backend = top.get("backend", one_of(*BACKENDS), "sim")
    most = MOST_SIMULATED_PEERS if backend == "sim" else MOST_PEERS
    peers = len(chart.nodes) or top.require("peers", whole_number(1, most))
    changes, round_trips_ms = read_links(top.table("links", LINK_KEYS), files)
    return Scenario(
        peers=peers,
        seed=top.get("seed", _SEED, 0),
        duration_s=duration_s,
        backend=backend,
        topology=topology,
        forwarding=top.get("forwarding", lambda name: files.forwarding(text(name)), "gpgf"),
        processes=top.get("processes", whole_number(1, MOST_PEERS), None),
        image=top.get("image", text, DEFAULT_IMAGE),
        app=top.get("app", lambda name: files.app(text(name)), None),
        conditions=NetworkConditions(
            everyone=Conditions(**changes),
            round_trips_ms=round_trips_ms or {},
            links=chart.conditions,
        ),
        workload=_workload(top.table("workload", _WORKLOAD_KEYS), peers),
        events=read_events(top.values.get("events", []), duration_s, files),
        expectations=_expectations(top.values.get("expect", {})),
        sweep=_sweep(top.values.get("sweep", {})),
        path=path,
        text=content,
        overrides=overrides,
        values={key: value for key, value in top.values.items() if key != "sweep"},
        files=files,
        on_partition=top.get("on_partition", one_of(*ON_PARTITION), "continue"),
        params=top.get("params", checked_params, {}),
        nodes=chart.nodes,
        start=top.get("start", one_of("join", "settled"), "join"),
    )


def _topology(files: InputFiles, value: object) -> str:
    if not (name := text(value)).endswith(".py"):
        one_of(*TOPOLOGIES)(name)
    declared(choice := files.topology(name))
    return choice


def _map(top: Table, topology: Abilities, files: InputFiles) -> Map:
    if not topology.needs_map:
        if "map" in top.values:
            raise top.error("map", f"the {topology.name} topology makes its own links")
        return Map((), {})
    if "map" not in top.values:
        raise top.error("topology", f'{topology.name} needs a map: set map = "FILE"')
    if "peers" in top.values:
        raise top.error("peers", "a map has a peer for each of its nodes, so leave this out")
    found = top.require("map", lambda name: files.map(text(name), topology.needs_coordinates))
    if len(found.nodes) > MOST_PEERS:
        raise top.error("map", f"it has {len(found.nodes):,} nodes; the limit is {MOST_PEERS:,}")
    return found


def _check_routing(scenario: Scenario, top: Table) -> None:
    name, params = scenario.topology, scenario.params
    place = (0.0, 0.0) if scenario.abilities.needs_coordinates else None
    try:
        make_topology(name, params=params, coordinates=place)
    except InvalidInput as error:
        raise top.error("params", error) from None
    top.get("forwarding", lambda _: tried_topology(name, scenario.forwarding, params, place), None)
    if scenario.nodes and scenario.backend == "docker":
        raise top.error(
            "map", "a map runs in the simulator, on processes or in pods, not on Docker"
        )
    for event in scenario.events:
        key = f"events.{event.number}.{event.action}"
        if scenario.nodes and event.action in ("add", "churn"):
            raise top.error(key, "a map has no room for more peers; restart brings back its own")
        if event.action == "cut" and not scenario.nodes:
            raise top.error(key, "only a map has links that can be named before the run")


def _check_groups(scenario: Scenario, top: Table) -> None:
    topology = scenario.abilities
    place = (0.0, 0.0) if topology.needs_coordinates else None
    for number, group in enumerate(scenario.groups, 1):
        role, key = group.role, f"groups.{number}"
        try:
            tried_topology(scenario.topology, role.forwarding, role.params, place)
        except InvalidInput as error:
            failure = top.error(key, error)
            failure.__notes__ = getattr(error, "__notes__", [])
            raise failure from None
        if role.outbound_only and not topology.takes_outbound_only:
            raise top.error(
                f"{key}.outbound_only", f"the {topology.name} topology has no such peers"
            )
    if scenario.groups and scenario.casting().role_of(0).outbound_only:
        raise top.error("groups", "at least one of the first peers must not be outbound-only")


def _check_together(scenario: Scenario, top: Table) -> None:
    """Refuse keys that are valid one by one."""
    topology = scenario.abilities
    needs_keys = any(getattr(scenario.workload, key) for key in (*_RATES[1:], *_MEMBERS))
    if needs_keys and not topology.has_store:
        raise top.error(
            "workload", f"the {topology.name} topology stores no values, so it has only lookups"
        )
    calls = sum(scenario.calls_at(getattr(scenario.workload, key)) for key in _RATES)
    if calls > _MOST_CALLS:
        raise top.error("workload", f"it has {calls:,} calls, and a run can have {_MOST_CALLS:,}")
    if scenario.start == "settled" and not (
        topology.follows_link_rule and scenario.backend == "sim"
    ):
        raise top.error("start", "only the resilient topology starts settled, in the simulator")
    actions = {event.action for event in scenario.events}
    is_packed = scenario.backend == "local" and (scenario.processes or inf) < scenario.peers
    if is_packed and "freeze" in actions:
        raise top.error("processes", "only a whole process can freeze, so leave this out")


def _workload(table: Table, peers: int) -> Workload:
    usual = Workload()
    amounts: dict[str, Any] = {key: table.get(key, number_up_to(1e6), 0.0) for key in _RATES}
    amounts |= {key: table.get(key, whole_number(0, peers), 0) for key in _MEMBERS}
    timeout_s = table.get("timeout", positive_duration, usual.timeout_s)
    if timeout_s > MAX_TIMEOUT_S:
        raise table.error("timeout", f"it can be at most {MAX_TIMEOUT_S:g} s")
    return Workload(
        **amounts,
        keys=table.get("keys", whole_number(1, 10_000_000), usual.keys),
        value_bytes=table.get(
            "value_bytes", whole_number(1, Limits().max_payload_bytes), usual.value_bytes
        ),
        timeout_s=timeout_s,
        zipf=table.get("zipf", number_up_to(100), None),
    )


def _expectations(values: object) -> tuple[Expectation, ...]:
    flat = dict(flattened(values)) if isinstance(values, dict) else {}
    metrics = [
        (parts_of(key) or [key.removeprefix(PREFIX)])[0] for key in flat if key.startswith(PREFIX)
    ]
    table = Table("expect", flat or values, [*FIGURES, *figures_of(metrics)])
    return tuple(table.require(name, partial(_expectation, name)) for name in table.values)


def _expectation(figure: str, value: object) -> Expectation:
    written = f"== {value}" if isinstance(value, int | float) else str(value)
    if not (match := _EXPECTATION.fullmatch(written)):
        raise InvalidInput(f'expected a comparison such as ">= 0.99" or "== 0", not {value!r}')
    bound = match[2].strip()
    try:
        if bound.endswith("%"):
            number = parse_share(bound)
        else:
            number = parse_duration(bound) if is_duration(figure) else float(bound)
    except ValueError:
        raise InvalidInput(
            f"{bound!r} is not a number that {figure} can be compared with"
        ) from None
    return Expectation(figure, match[1], number, written.strip())


def _sweep(values: object) -> dict[str, list[Any]]:
    if not isinstance(values, dict):
        raise ScenarioError("sweep: expected a table of keys, each with a list of values")
    sweep = dict(flattened(values))
    for name, choices in sweep.items():
        if not (isinstance(choices, list) and choices):
            raise ScenarioError(f"sweep.{name}: expected a list of values, not {choices!r}")
    return sweep
