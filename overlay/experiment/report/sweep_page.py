"""The report of a sweep: one table, and a plot of each headline figure."""

from collections.abc import Sequence

from overlay.experiment.report.charts import interval_chart
from overlay.experiment.report.figures import (
    HEADLINES,
    ROUNDS_NOTE,
    headlines,
    scale_of,
    shown_estimate,
)
from overlay.experiment.report.markup import Markup, page, table, tag, verdict
from overlay.experiment.summary import Summary
from overlay.experiment.sweep import Estimate, SweepRow, Trial


def sweep_table(rows: Sequence[SweepRow]) -> tuple[list[str], list[list[str]]]:
    """The header and the cells of a sweep's table."""
    names = _figures(rows)
    sought = ["lookups of"] if _differ_in_kind(rows) else []
    return [*rows[0].settings, *sought, "passed", *(HEADLINES[name] for name in names)], [
        [
            *map(str, row.settings.values()),
            *(row.lookups_of for _ in sought),
            f"{row.runs_ok} of {row.runs}",
            *(shown_estimate(name, row.figures.get(name)) for name in names),
        ]
        for row in rows
    ]


def sweep_notes(rows: Sequence[SweepRow]) -> list[str]:
    """What a reader must know to compare the rows."""
    notes = []
    if _differ_in_kind(rows):
        notes.append(
            "some rows are lookups of keys and others are routes to peers whose coordinates are "
            "known, which is an easier task"
        )
    if any("mean_rounds" in row.figures for row in rows):
        notes.append(ROUNDS_NOTE)
    return notes


def sweep_page(results: Sequence[tuple[Trial, Summary]], rows: Sequence[SweepRow]) -> str:
    scenario = results[0][0].scenario
    runs = [
        (
            tag("a", trial.folder.as_posix(), href=f"{trial.folder.as_posix()}/report.html"),
            verdict(summary.ok, "passed", "failed"),
        )
        for trial, summary in results
    ]
    return page(
        scenario.path.stem,
        tag(
            "p",
            f"{len(results)} runs. Figures are means over seeds, with 95% confidence intervals.",
        ),
        *(tag("p", f"Note: {note}.") for note in sweep_notes(rows)),
        table(*sweep_table(rows)),
        tag("h2", "Compared"),
        tag("div", *(_chart(name, rows) for name in _figures(rows)), class_="charts"),
        *_hops_by_mode(rows),
        tag("h2", "Runs"),
        table(("report", ""), runs),
        tag("h2", "Scenario"),
        tag("pre", scenario.text),
    )


def _differ_in_kind(rows: Sequence[SweepRow]) -> bool:
    return len({row.lookups_of for row in rows if "success_ratio" in row.figures}) > 1


def _label(row: SweepRow, rows: Sequence[SweepRow]) -> str:
    return f"{row.label} (lookups of {row.lookups_of})" if _differ_in_kind(rows) else row.label


def _hops_by_mode(rows: Sequence[SweepRow]) -> list[Markup]:
    used = (name for row in rows for name, each in row.figures.items() if each.mean)
    names = list(dict.fromkeys(name for name in used if name.startswith("hops_by_mode.")))
    cells = [
        [_label(row, rows), *(shown_estimate(name, row.figures.get(name)) for name in names)]
        for row in rows
    ]
    header = ["", *(name.partition(".")[2] for name in names)]
    return [tag("h2", "Hops of a lookup, by mode"), table(header, cells)] if names else []


def _figures(rows: Sequence[SweepRow]) -> list[str]:
    return headlines(
        lambda n: max((r.figures[n].mean for r in rows if n in r.figures), default=None)
    )


def _chart(name: str, rows: Sequence[SweepRow]) -> Markup:
    factor, unit = scale_of(name)
    scaled = []
    for row in (row for row in rows if name in row.figures):
        mean, low, high = row.figures[name]
        estimate = Estimate(mean * factor, low and low * factor, high and high * factor)
        scaled.append((_label(row, rows), estimate))
    title = HEADLINES[name].capitalize() + (unit and f", {unit.strip()}")
    return interval_chart(title, scaled, 100.0 if name.endswith("ratio") else None)
