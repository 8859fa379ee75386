"""The report of one run."""

import json
from collections.abc import Sequence

from overlay.experiment.metrics import PREFIX, Metric, figures_of
from overlay.experiment.report.charts import (
    Chart,
    Point,
    distribution_chart,
    distributions,
    file_name,
)
from overlay.experiment.report.figures import (
    ROUNDS_NOTE,
    axis_label,
    headlines,
    scale_of,
    shown,
    title_of,
)
from overlay.experiment.report.markup import Markup, page, table, tag, verdict
from overlay.experiment.report.svg import figure_of
from overlay.experiment.saved import SavedRun
from overlay.experiment.summary import Summary

_MOST_APPS_LISTED = 20
_WHERE = {
    "sim": "in the simulator",
    "local": "on processes",
    "docker": "in containers",
    "kubernetes": "in pods",
}
_OVER_TIME: list[tuple[str, str, str, float, dict[str, str]]] = [
    (
        "success",
        "Success",
        "calls that succeed (%)",
        100,
        {"lookups": "success_ratio", "puts": "put_success_ratio", "gets": "get_success_ratio"},
    ),
    (
        "latency",
        "Lookup latency",
        "time of a lookup (ms)",
        1000,
        {"median": "latency_p50_s", "99th percentile": "latency_p99_s"},
    ),
    ("hops", "Mean hops", "hops of a lookup", 1, {"mean": "mean_hops"}),
    ("links", "Links of a peer", "links", 1, {"mean": "mean_links", "most": "most_links"}),
    ("peers", "Peers that answer", "peers", 1, {"peers": "peers"}),
]
"""Each chart's name, title, axis, the factor for its unit, and the column of each line."""


def run_charts(run: SavedRun, summary: Summary) -> tuple[list[Chart], list[Chart]]:
    """Those over time, and the distributions."""
    steps, marks = list(run.rows("timeseries.csv")), [time_s for time_s, _ in _events(run)]
    seeds = f"1 seed ({summary.seed}), so there is no band."
    caption = seeds + " Dashed lines mark the events." * bool(marks)
    means = (f"{PREFIX}{name}.mean" for name in summary.metrics)
    own = [(file_name(f), title_of(f), axis_label(f), scale_of(f)[0], {"mean": f}) for f in means]
    over_time = []
    for name, title, axis, factor, columns in _OVER_TIME + own:
        lines = {
            label: [
                Point(float(s["time_s"]), float(s[of]) * factor if s[of] else None) for s in steps
            ]
            for label, of in columns.items()
            if any(step[of] for step in steps)
        }
        if lines:
            over_time.append(Chart(name, "lines", title, "time (s)", axis, caption, lines, marks))
    return over_time, [
        distribution_chart(
            name, seeds, {name: list(map(Point, each.values.tolist(), each.shares.tolist()))}
        )
        for name, each in distributions(run).items()
    ]


def run_page(run: SavedRun, summary: Summary, over_time: list[Chart], spreads: list[Chart]) -> str:
    overrides = run.provenance.overrides
    facts = [
        _WHERE.get(summary.backend, summary.backend),
        *run.provenance.facts,
        *([f"lookups of {summary.lookups_of}"] if summary.lookups else []),
        *(f"{n} = {v}" for n, v in overrides.items() if n not in ("seed", "backend")),
        f"seed {summary.seed}",
        f"overlay {run.provenance.version}",
    ]
    cards = (
        tag("div", tag("b", shown(name, summary.figure(name))), title_of(name))
        for name in headlines(summary.figure)
    )
    events = [(n, f"{time_s:.1f} s", text) for n, (time_s, text) in enumerate(_events(run), 1)]
    metrics = [
        (name, *(shown(figure, summary.figure(figure)) for figure in figures_of([name])))
        for name in summary.metrics
    ]
    return page(
        run.title,
        tag("p", verdict(summary.ok, "Passed", "Failed"), " · " + " · ".join(facts)),
        *(tag("p", f"Note: {note}.") for note in summary.notes),
        *([tag("p", f"Note: {ROUNDS_NOTE}.")] if summary.mean_rounds is not None else []),
        tag("div", *cards, class_="cards"),
        tag("h2", "Over time"),
        tag("div", *map(figure_of, over_time), class_="charts"),
        tag("h2", "Distributions"),
        tag("div", *map(figure_of, spreads), class_="charts"),
        *_section("Events", ("mark", "time", "what happened"), events),
        *_section("The apps' metrics", ("", *Metric.__struct_fields__), metrics),
        *_tables(summary),
        tag("h2", "Scenario"),
        tag("pre", run.text),
    )


def _events(run: SavedRun) -> list[tuple[float, str]]:
    """Those of the scenario, without each arrival and crash of a churn."""
    rows = run.rows("events.csv")
    return [(float(row["time_s"]), row["text"]) for row in rows if " " not in row["action"]]


def _tables(summary: Summary) -> list[Markup]:
    expectations = [
        (v.figure, v.expected, shown(v.figure, v.value), verdict(v.met, "met", "missed"))
        for v in summary.expectations
    ]
    calls = [
        (
            kind,
            f"{sent:,}",
            f"{good:,}",
            *(shown("_s", s) for s in (times.p50, times.p99, times.max)),
        )
        for kind, sent, good, times in summary.calls()
    ]
    apps: list[tuple[str, object]] = [
        *((i, verdict(False, "", f"raised {error}")) for i, error in summary.app_errors.items()),
        *(
            (i, json.dumps(r, ensure_ascii=False)[:300])
            for i, r in summary.apps.items()
            if i not in summary.app_errors
        ),
    ]
    modes = [(mode, shown("", hops)) for mode, hops in summary.hops_by_mode.items()]
    some = f", the first {_MOST_APPS_LISTED} of {len(apps):,}" * (len(apps) > _MOST_APPS_LISTED)
    return [
        *_section("Expectations", ("figure", "expected", "measured", ""), expectations),
        *_section(
            "Calls", ("", "sent", "succeeded", "median", "99th percentile", "slowest"), calls
        ),
        *_section("Hops of a lookup, by mode", ("mode", "mean hops"), modes),
        *_section(
            f"Failures of the strategy or the topology, on {len(summary.routing_errors):,} peers",
            ("peer", "the first; peers.log has its traceback"),
            list(summary.routing_errors.items())[:_MOST_APPS_LISTED],
        ),
        *_section(
            "Deaths that no event asked for", ("peer", "cause"), list(summary.deaths.items())
        ),
        *_section("Failures", ("cause", "calls"), list(summary.failures.items())),
        *_section(f"Apps{some}", ("peer", "result"), apps[:_MOST_APPS_LISTED]),
    ]


def _section(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> list[Markup]:
    return [tag("h2", title), table(header, rows)] if rows else []
