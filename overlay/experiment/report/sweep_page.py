"""The report of a sweep: its arms side by side, their differences, and its charts."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from overlay.experiment.agreement import Agreement
from overlay.experiment.metrics import parts_of
from overlay.experiment.report.charts import (
    DISTRIBUTIONS,
    Chart,
    Distribution,
    Point,
    distribution_chart,
    distributions,
    file_name,
    thinned,
)
from overlay.experiment.report.figures import (
    ROUNDS_NOTE,
    axis_label,
    headlines,
    scale_of,
    shown,
    shown_difference,
    shown_estimate,
    title_of,
)
from overlay.experiment.report.markup import Markup, page, table, tag, verdict
from overlay.experiment.report.svg import figure_of
from overlay.experiment.saved import SavedRun
from overlay.experiment.sweep import Arm, SweepRow, estimate


def sweep_table(rows: Sequence[SweepRow]) -> tuple[list[str], list[list[str]]]:
    """The header and the cells of a sweep's table."""
    names = _figures(rows)
    sought = ["lookups of"] if _differ_in_kind(rows) else []
    return [*rows[0].settings, *sought, "passed", *map(title_of, names)], [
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


def agreement_in_words(agreement: Agreement) -> str:
    one, other = agreement.arms
    share = shown("share", agreement.share)
    counts = f"{agreement.same:,} of {agreement.lookups:,} lookups"
    return f"{share} of the paths agree between {one} and {other} ({counts})"


def sweep_charts(folder: Path, arms: Sequence[Arm], rows: Sequence[SweepRow]) -> list[Chart]:
    counts = sorted({row.runs for row in rows})
    seeds = f"{counts[0]} to {counts[-1]}" if len(counts) > 1 else str(counts[0])
    if counts == [1]:
        bars = band = "1 seed, so there is no interval."
    else:
        bars = f"Mean of {seeds} seeds. A bar is its 95% confidence interval."
        band = f"Mean of {seeds} seeds. A band is its 95% confidence interval at each value."
    spreads: dict[str, dict[str, list[Point]]] = {name: {} for name in DISTRIBUTIONS}
    for arm, label in zip(arms, _labels(rows), strict=True):
        runs = [distributions(SavedRun(folder / run.folder)) for run in arm.runs.values()]
        for name, series in spreads.items():
            if found := [run[name] for run in runs if name in run]:
                series[label] = _mean_distribution(found)
    return [
        *(_interval_chart(name, rows, bars) for name in _figures(rows)),
        *(distribution_chart(name, band, series) for name, series in spreads.items() if series),
    ]


def sweep_page(
    first: SavedRun,
    arms: Sequence[Arm],
    rows: Sequence[SweepRow],
    agreements: Sequence[Agreement],
    differences: Sequence[SweepRow],
    charts: Sequence[Chart],
) -> str:
    runs = [
        (
            tag("a", place.as_posix(), href=f"{place.as_posix()}/report.html"),
            verdict(summary.ok, "passed", "failed"),
        )
        for arm in arms
        for place, summary in arm.runs.values()
    ]
    count = f"{len(runs)} run{'s' * (len(runs) > 1)}"
    return page(
        first.title,
        tag("p", f"{count}. Figures are means over seeds, with 95% confidence intervals."),
        *(tag("p", f"Note: {note}.") for note in sweep_notes(rows)),
        table(*sweep_table(rows)),
        *_differences(rows, differences),
        *([tag("h2", "Paths on each backend")] if agreements else []),
        *(part for each in agreements for part in _agreement(each)),
        tag("h2", "Compared"),
        tag("div", *map(figure_of, charts), class_="charts"),
        *_hops_by_mode(rows),
        tag("h2", "Runs"),
        table(("report", ""), runs),
        tag("h2", "Scenario"),
        tag("pre", first.text),
    )


def _differences(rows: Sequence[SweepRow], differences: Sequence[SweepRow]) -> list[Markup]:
    def cell(name: str, row: SweepRow) -> object:
        if (found := row.figures.get(name)) is None:
            return shown(name, None)
        is_clear = found.low is not None and found.high is not None and found.low * found.high > 0
        return tag("b" if is_clear else "span", shown_difference(name, found))

    names = _figures(rows)
    cells = [[_label(row, rows), row.runs, *(cell(n, row) for n in names)] for row in differences]
    return [
        tag("h2", f"Differences from {_label(rows[0], rows)}"),
        tag(
            "p",
            "They are taken seed by seed. The 95% confidence interval of a bold one leaves out 0.",
        ),
        table(["", "seeds", *map(title_of, names)], cells),
    ] * bool(cells)


def _agreement(agreement: Agreement) -> list[Markup]:
    parts = [tag("p", f"{agreement_in_words(agreement)}.")]
    if (first := agreement.first_difference) is not None:
        which = f"seed {first.seed}, at {first.time_s:.3f} s, from {first.origin} to {first.target}"
        parts.append(tag("p", f"The first that does not is the lookup of {which}:"))
        parts.append(table(("", "path"), zip(agreement.arms, first.paths, strict=True)))
    return parts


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


def _labels(rows: Sequence[SweepRow]) -> list[str]:
    """They are numbered if a value is swept twice."""
    labels = [_label(row, rows) for row in rows]
    return (
        labels
        if len(set(labels)) == len(labels)
        else [f"{n}: {each}" for n, each in enumerate(labels, 1)]
    )


def _figures(rows: Sequence[SweepRow]) -> list[str]:
    def most(name: str) -> float | None:
        return max((row.figures[name].mean for row in rows if name in row.figures), default=None)

    names = dict.fromkeys(name for row in rows for name in row.figures)
    return headlines(most) + [n for n in names if (parts := parts_of(n)) and parts[1] == "mean"]


def _interval_chart(name: str, rows: Sequence[SweepRow], caption: str) -> Chart:
    factor, series = scale_of(name)[0], {}
    for row, label in zip(rows, _labels(rows), strict=True):
        if name in row.figures:
            mean, low, high = row.figures[name]
            series[label] = [
                Point(row.runs, mean * factor, low and low * factor, high and high * factor)
            ]
    title, most = title_of(name), 100.0 if name.endswith("ratio") else None
    title = title if parts_of(name) else title.capitalize()
    return Chart(
        file_name(name), "intervals", title, axis_label(name), "arm", caption, series, most=most
    )


def _mean_distribution(runs: Sequence[Distribution]) -> list[Point]:
    values = np.unique(np.concatenate([run.values for run in runs]))
    values = values[thinned(len(values))]
    shares = np.array([run.share_at(values) for run in runs]).T.tolist()
    points = []
    for value, (mean, low, high) in zip(values.tolist(), map(estimate, shares), strict=True):
        points.append(Point(value, mean, low and max(0.0, low), high and min(100.0, high)))
    return points
