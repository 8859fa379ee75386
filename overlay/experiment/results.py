"""The folder that a run leaves."""

import csv
import platform
import shutil
from collections.abc import Iterable, Sequence
from dataclasses import asdict, astuple, fields
from importlib.metadata import version
from pathlib import Path

import msgspec

from overlay.experiment.recording import Call, Happening
from overlay.experiment.report.run_page import run_page
from overlay.experiment.report.sweep_page import sweep_page
from overlay.experiment.run import Run
from overlay.experiment.summary import FIGURES, Summary
from overlay.experiment.sweep import Estimate, SweepRow, Trial
from overlay.experiment.time_series import Step, time_series


def write_results(run: Run, folder: Path) -> None:
    """Files of the same names are replaced. A simulated run gives the same bytes every time."""
    scenario, recording, steps = run.scenario, run.recording, time_series(run)
    release = version("hyperbolic-overlay")
    provenance = {
        "version": release,
        "python": platform.python_version(),
        "backend": scenario.backend,
        "seed": scenario.seed,
        "scenario": scenario.path.name,
        "overrides": scenario.overrides,
    }
    folder.mkdir(parents=True, exist_ok=True)
    write_json(folder / "summary.json", run.summary)
    write_json(folder / "run.json", provenance)
    write_csv(folder / "calls.csv", [f.name for f in fields(Call)], map(astuple, recording.calls))
    write_csv(folder / "timeseries.csv", Step._fields, steps)
    happenings = ((*each[:-1], " ".join(each.peers)) for each in recording.happenings)
    write_csv(folder / "events.csv", Happening._fields, happenings)
    write_text(folder / "peers.log", "".join(f"{line}\n" for line in recording.log_lines))
    write_text(folder / "report.html", run_page(run, steps, release))
    if (copy := folder / "scenario.toml").resolve() != scenario.path.resolve():
        write_text(copy, scenario.text)
    if scenario.app is not None and scenario.app.parent.resolve() != folder.resolve():
        shutil.copyfile(scenario.app, folder / scenario.app.name)


def write_json(path: Path, value: object) -> None:
    path.write_bytes(msgspec.json.format(msgspec.json.encode(value)) + b"\n")


def write_text(path: Path, text: str) -> None:
    path.write_text(text, encoding="utf-8", errors="backslashreplace")


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(header)
        writer.writerows([round(c, 6) if isinstance(c, float) else c for c in row] for row in rows)


def write_sweep(
    results: Sequence[tuple[Trial, Summary]], rows: Sequence[SweepRow], folder: Path
) -> None:
    """The tables and the report that stand above the folders of a sweep's runs."""
    names = list(rows[0].settings)
    write_csv(
        folder / "runs.csv",
        [*names, "seed", "ok", *FIGURES],
        ([*t.settings.values(), s.seed, s.ok, *map(s.figure, FIGURES)] for t, s in results),
    )
    write_csv(
        folder / "sweep.csv",
        [*names, "runs", "figure", *Estimate._fields],
        (
            [*row.settings.values(), row.runs, name, *estimate]
            for row in rows
            for name, estimate in row.figures.items()
        ),
    )
    write_json(folder / "summary.json", sweep_summary(rows))
    write_text(folder / "report.html", sweep_page(results, rows))


def sweep_summary(rows: Sequence[SweepRow]) -> dict[str, object]:
    table = [
        {**asdict(row), "figures": {name: each._asdict() for name, each in row.figures.items()}}
        for row in rows
    ]
    return {"ok": all(row.runs_ok == row.runs for row in rows), "sweep": table}
