"""The report of a sweep: one table, and a plot of each headline figure."""

from collections.abc import Sequence

from overlay.experiment.report.charts import interval_chart
from overlay.experiment.report.figures import HEADLINES, headlines, scale_of, shown_estimate
from overlay.experiment.report.markup import Markup, page, table, tag, verdict
from overlay.experiment.summary import Summary
from overlay.experiment.sweep import Estimate, SweepRow, Trial


def sweep_table(rows: Sequence[SweepRow]) -> tuple[list[str], list[list[str]]]:
    """The header and the cells of a sweep's table."""
    names = _figures(rows)
    return [*rows[0].settings, "passed", *(HEADLINES[name] for name in names)], [
        [
            *map(str, row.settings.values()),
            f"{row.runs_ok} of {row.runs}",
            *(shown_estimate(name, row.figures.get(name)) for name in names),
        ]
        for row in rows
    ]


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
        table(*sweep_table(rows)),
        tag("h2", "Compared"),
        tag("div", *(_chart(name, rows) for name in _figures(rows)), class_="charts"),
        tag("h2", "Runs"),
        table(("report", ""), runs),
        tag("h2", "Scenario"),
        tag("pre", scenario.text),
    )


def _figures(rows: Sequence[SweepRow]) -> list[str]:
    return headlines(
        lambda n: max((r.figures[n].mean for r in rows if n in r.figures), default=None)
    )


def _chart(name: str, rows: Sequence[SweepRow]) -> Markup:
    factor, unit = scale_of(name)
    scaled = []
    for row in (row for row in rows if name in row.figures):
        mean, low, high = row.figures[name]
        scaled.append(
            (row.label, Estimate(mean * factor, low and low * factor, high and high * factor))
        )
    title = HEADLINES[name].capitalize() + (unit and f", {unit.strip()}")
    return interval_chart(title, scaled, 100.0 if unit == "%" else None)
