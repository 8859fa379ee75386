"""The tables and the report that stand above the folders of a sweep's runs."""

from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from overlay.experiment.agreement import Agreement, agreements
from overlay.experiment.folder import drafted
from overlay.experiment.report.sweep_page import sweep_charts, sweep_page
from overlay.experiment.saved import SavedRun, naming_bad_tables, runs_in, swept_names
from overlay.experiment.sweep import Arm, ArmRun, Estimate, SweepRow, differences, tabulate
from overlay.experiment.tables import write_charts, write_csv, write_json, write_text


class SweepResults(NamedTuple):
    arms: list[Arm]
    rows: list[SweepRow]
    agreements: list[Agreement]

    def document(self) -> dict[str, object]:
        """What `summary.json` holds."""
        table = [
            {**asdict(row), "figures": {name: each._asdict() for name, each in row.figures.items()}}
            for row in self.rows
        ]
        paths = {"path_agreement": self.agreements} if self.agreements else {}
        return {"ok": all(row.runs_ok == row.runs for row in self.rows), "sweep": table, **paths}


def write_sweep(folder: Path) -> SweepResults | None:
    """Make them from the runs that are there, if there are any. Raises `OverlayError`.

    It looks again afterwards, so of several shards the last to write has seen every run.
    """
    results, places = None, list[Path]()
    while places != (places := runs_in(folder)):
        with naming_bad_tables(folder):
            results = _write(folder, [SavedRun(folder / place) for place in places])
    return results


def _write(folder: Path, runs: list[SavedRun]) -> SweepResults:
    names, by_folder = swept_names(folder, runs), dict[Path, Arm]()
    for run in runs:
        settings = {name: run.provenance.overrides.get(name) for name in names}
        summary, arm = run.summary(), by_folder.setdefault(run.folder.parent, Arm(settings, {}))
        arm.runs[summary.seed] = ArmRun(run.folder.relative_to(folder), replace(summary, apps={}))
    arms = list(by_folder.values())
    results = SweepResults(arms, tabulate(arms), list(agreements(folder, arms)))
    paired, charts = differences(arms), sweep_charts(folder, arms, results.rows)
    with drafted(folder, replacing=False) as draft:
        _write_runs(draft / "runs.csv", names, arms)
        _write_estimates(draft / "sweep.csv", names, results.rows)
        _write_estimates(draft / "differences.csv", names, paired)
        write_charts(draft, charts)
        write_text(draft / "report.html", sweep_page(runs[0], *results, paired, charts))
        write_json(draft / "summary.json", results.document())
    return results


def _write_runs(path: Path, names: list[str], arms: list[Arm]) -> None:
    figures = list(dict.fromkeys(name for arm in arms for name in arm.figures))
    rows = (
        [*arm.settings.values(), seed, s.ok, *(s.tabulated(n) for n in figures), s.lookups_of]
        for arm in arms
        for seed, (_, s) in arm.runs.items()
    )
    write_csv(path, [*names, "seed", "ok", *figures, "lookups_of"], rows)


def _write_estimates(path: Path, names: list[str], rows: list[SweepRow]) -> None:
    cells = (
        [*row.settings.values(), row.runs, name, *estimate, row.lookups_of]
        for row in rows
        for name, estimate in row.figures.items()
    )
    write_csv(path, [*names, "runs", "figure", *Estimate._fields, "lookups_of"], cells)
