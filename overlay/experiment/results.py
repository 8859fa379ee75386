"""The files that a run or a sweep leaves."""

import os
import platform
import tomllib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import astuple, fields
from importlib.metadata import version
from operator import attrgetter
from pathlib import Path
from typing import Any

import tomli_w

from overlay.core.units import format_duration
from overlay.experiment.folder import drafted
from overlay.experiment.inputs import Copies
from overlay.experiment.recording import Call, Happening, PeerLoad, Sample
from overlay.experiment.report.run_page import run_charts, run_page
from overlay.experiment.run import Run
from overlay.experiment.saved import FORMAT, SavedRun, naming_bad_tables
from overlay.experiment.scenario import Scenario
from overlay.experiment.summary import Summary
from overlay.experiment.tables import write_charts, write_csv, write_json, write_text
from overlay.experiment.time_series import Step, metric_series, time_series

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
            "duration_s": scenario.duration_s,
            "facts": [
                f"{scenario.peers:,} peers",
                format_duration(scenario.duration_s),
                *scenario.conditions.describe(),
            ],
        }
        write_json(draft / "run.json", provenance | inputs)
        write_csv(draft / "calls.csv", columns, map(attrgetter(*columns), recording.calls))
        write_csv(draft / "peers.csv", _PEER_COLUMNS, _peer_rows(run))
        write_csv(draft / "metrics.csv", Sample._fields, recording.samples)
        metrics = metric_series(run)
        rows = ((*step, *(each[n] for each in metrics.values())) for n, step in enumerate(steps))
        write_csv(draft / "timeseries.csv", [*Step._fields, *metrics], rows)
        write_csv(draft / "events.csv", Happening._fields, happenings)
        write_text(draft / "peers.log", (f"{line}\n" for line in recording.log_lines))
        write_json(draft / "summary.json", run.summary)
        _write_report(SavedRun(draft), draft)


def rewrite_report(folder: Path) -> Summary:
    """Make a run's report again from its tables. Raises `OverlayError`."""
    run = SavedRun(folder)
    with drafted(folder, replacing=False) as draft, naming_bad_tables(folder):
        return _write_report(run, draft)


def _write_report(run: SavedRun, folder: Path) -> Summary:
    summary = run.summary()
    over_time, distributions = run_charts(run, summary)
    write_charts(folder, over_time + distributions)
    write_text(folder / "report.html", run_page(run, summary, over_time, distributions))
    return summary


def _peer_rows(run: Run) -> Iterator[Sequence[object]]:
    nodes, loads = run.scenario.nodes, run.recording.loads
    for peer_id, index in run.recording.indices.items():
        name = nodes[index].name if nodes else None
        yield (
            peer_id,
            index,
            name,
            run.recording.groups.get(peer_id),
            *astuple(loads.get(peer_id) or PeerLoad()),
        )


def write_sweep_inputs(
    scenario: Scenario, copies: Copies, swept: Sequence[str], folder: Path, *, replacing: bool
) -> None:
    """Begin a sweep's folder, if `replacing` in place of any earlier results.

    Raises `StorageError`.
    """
    with drafted(folder, replacing=replacing, sources=_sources(scenario, copies)) as draft:
        manifest = _write_inputs(scenario, copies, draft, folder, None)
        write_json(draft / "sweep.json", manifest | {"swept": swept})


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
