"""The files that a run or a sweep leaves."""

import csv
import os
import platform
import tomllib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, astuple, fields
from importlib.metadata import version
from operator import attrgetter
from pathlib import Path
from typing import Any

import msgspec
import tomli_w

from overlay.experiment.folder import drafted
from overlay.experiment.inputs import Copies
from overlay.experiment.recording import Call, Happening, PeerLoad
from overlay.experiment.report.run_page import run_page
from overlay.experiment.report.sweep_page import sweep_page
from overlay.experiment.run import Run
from overlay.experiment.scenario import Scenario
from overlay.experiment.summary import FIGURES, Summary
from overlay.experiment.sweep import Estimate, SweepRow, Trial
from overlay.experiment.time_series import Step, time_series

FORMAT = 2
_LINKED_FROM_BYTES = 1 << 16
_PEER_COLUMNS = "id", "index", "name", "group", *(each.name for each in fields(PeerLoad))


def write_results(run: Run, folder: Path, sweep_folder: Path | None = None) -> None:
    """Write all of them or none, in place of any earlier results. Raises `StorageError`.

    A simulated run gives the same bytes every time. Large inputs that `sweep_folder` holds already
    are linked and not copied.
    """
    scenario, recording, steps = run.scenario, run.recording, time_series(run)
    release, copies = version("hyperbolic-overlay"), run.inputs or scenario.copies()
    columns = [each.name for each in fields(Call)]
    happenings = ((*each[:-1], " ".join(each.peers)) for each in recording.happenings)
    with drafted(folder, sources=_sources(scenario, copies)) as draft:
        inputs = _write_inputs(scenario, copies, draft, folder, sweep_folder)
        provenance = {
            "version": release,
            "python": platform.python_version(),
            "backend": scenario.backend,
            "seed": scenario.seed,
            "scenario": scenario.path.name,
            "overrides": scenario.overrides,
        }
        write_json(draft / "run.json", provenance | inputs)
        write_csv(draft / "calls.csv", columns, map(attrgetter(*columns), recording.calls))
        write_csv(draft / "peers.csv", _PEER_COLUMNS, _peer_rows(run))
        write_csv(draft / "timeseries.csv", Step._fields, steps)
        write_csv(draft / "events.csv", Happening._fields, happenings)
        write_text(draft / "peers.log", (f"{line}\n" for line in recording.log_lines))
        write_text(draft / "report.html", run_page(run, steps, release))
        write_json(draft / "summary.json", run.summary)


def _peer_rows(run: Run) -> Iterator[Sequence[object]]:
    nodes, loads = run.scenario.nodes, run.recording.loads
    for peer_id, index in run.recording.indices.items():
        name = nodes[index].name if nodes else None
        yield peer_id, index, name, None, *astuple(loads.get(peer_id) or PeerLoad())


def write_sweep_inputs(scenario: Scenario, copies: Copies, folder: Path) -> None:
    """Begin a sweep's folder, in place of any earlier results. Raises `StorageError`."""
    with drafted(folder, sources=_sources(scenario, copies)) as draft:
        write_json(draft / "sweep.json", _write_inputs(scenario, copies, draft, folder, None))


def write_sweep(
    results: Sequence[tuple[Trial, Summary]], rows: Sequence[SweepRow], folder: Path
) -> None:
    """The tables and the report that stand above the folders of a sweep's runs."""
    names = list(rows[0].settings)
    with drafted(folder, replacing=False) as draft:
        write_csv(
            draft / "runs.csv",
            [*names, "seed", "ok", *FIGURES, "lookups_of"],
            (
                [*t.settings.values(), s.seed, s.ok, *map(s.figure, FIGURES), s.lookups_of]
                for t, s in results
            ),
        )
        write_csv(
            draft / "sweep.csv",
            [*names, "runs", "figure", *Estimate._fields, "lookups_of"],
            (
                [*row.settings.values(), row.runs, name, *estimate, row.lookups_of]
                for row in rows
                for name, estimate in row.figures.items()
            ),
        )
        write_text(draft / "report.html", sweep_page(results, rows))
        write_json(draft / "summary.json", sweep_summary(rows))


def sweep_summary(rows: Sequence[SweepRow]) -> dict[str, object]:
    table = [
        {**asdict(row), "figures": {name: each._asdict() for name, each in row.figures.items()}}
        for row in rows
    ]
    return {"ok": all(row.runs_ok == row.runs for row in rows), "sweep": table}


def write_json(path: Path, value: object) -> None:
    path.write_bytes(msgspec.json.format(msgspec.json.encode(value)) + b"\n")


def write_text(path: Path, text: str | Iterable[str]) -> None:
    with path.open("w", encoding="utf-8", errors="backslashreplace") as file:
        file.writelines([text] if isinstance(text, str) else text)


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file:
        writer = csv.writer(file)
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)


def _cell(value: object) -> object:
    """A value as it goes into a CSV file.

    An apostrophe keeps a spreadsheet from taking text for a formula.
    """
    if isinstance(value, tuple):
        return " ".join(value)
    if isinstance(value, str):
        is_formula = value[:1] in ("\t", "\r") or value.lstrip()[:1] in ("=", "+", "-", "@")
        return f"'{value}" if is_formula else value
    return round(value, 6) if isinstance(value, float) else value


def _sources(scenario: Scenario, copies: Copies) -> list[Path]:
    return [scenario.path, *(copy.source for copy in copies.files.values())]


def _write_inputs(
    scenario: Scenario, copies: Copies, draft: Path, folder: Path, pool: Path | None
) -> dict[str, Any]:
    """Write the scenario and the copies of its files.

    Returns the fields that say which files are copies, and so may be removed with the rest.
    """
    if copies.values == tomllib.loads(scenario.text):
        write_text(draft / "scenario.toml", scenario.text)
    else:
        write_text(draft / "scenario.toml", tomli_w.dumps(copies.values))
        write_text(draft / "original.toml", scenario.text)
    for name, (_, data) in copies.files.items():
        (draft / name).parent.mkdir(parents=True, exist_ok=True)
        if pool is not None and len(data) >= _LINKED_FROM_BYTES:
            with suppress(OSError):  # not every file system has links
                is_copy = not (pool / name).samefile(copies.files[name].source)
                if is_copy and (pool / name).read_bytes() == data:
                    os.link(pool / name, draft / name)
                    continue
        (draft / name).write_bytes(data)
    copied = (n for n, c in copies.files.items() if (folder / n).resolve() != c.source.resolve())
    return {"format": FORMAT, "inputs": sorted(copied)}
