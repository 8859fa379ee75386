"""The report of one run."""

import json
from collections.abc import Sequence

from overlay.core.units import format_duration
from overlay.experiment.report.charts import Points, rank_chart, time_chart
from overlay.experiment.report.figures import HEADLINES, ROUNDS_NOTE, headlines, shown
from overlay.experiment.report.markup import Markup, page, table, tag, verdict
from overlay.experiment.run import Run
from overlay.experiment.summary import Summary
from overlay.experiment.time_series import Step

_MOST_APPS_LISTED = 20
_WHERE = {"sim": "in the simulator", "local": "on processes", "docker": "in containers"}


def run_page(run: Run, steps: Sequence[Step], version: str) -> str:
    scenario, summary = run.scenario, run.summary
    events = [each for each in run.recording.happenings if " " not in each.action]
    facts = [
        f"{scenario.peers:,} peers {_WHERE[scenario.backend]}",
        format_duration(scenario.duration_s),
        *([f"lookups of {summary.lookups_of}"] if summary.lookups else []),
        *scenario.conditions.describe(),
        *(f"{n} = {v}" for n, v in scenario.overrides.items() if n not in ("seed", "backend")),
        f"seed {scenario.seed}",
        f"overlay {version}",
    ]
    cards = (
        tag("div", tag("b", shown(name, summary.figure(name))), HEADLINES[name])
        for name in headlines(summary.figure)
    )
    listed = [(n, f"{each.time_s:.1f} s", each.text) for n, each in enumerate(events, 1)]
    return page(
        scenario.path.stem,
        tag("p", verdict(summary.ok, "Passed", "Failed"), " · " + " · ".join(facts)),
        *(tag("p", f"Note: {note}.") for note in summary.notes),
        *([tag("p", f"Note: {ROUNDS_NOTE}.")] if summary.mean_rounds is not None else []),
        tag("div", *cards, class_="cards"),
        tag("h2", "Over time"),
        tag("div", *_charts(run, steps, [each.time_s for each in events]), class_="charts"),
        tag("h2", "Load by peer"),
        tag("div", *_load_charts(run), class_="charts"),
        *_section("Events", ("mark", "time", "what happened"), listed),
        *_tables(summary),
        tag("h2", "Scenario"),
        tag("pre", scenario.text),
    )


def _charts(run: Run, steps: Sequence[Step], events: Sequence[float]) -> list[Markup]:
    duration_s, half_step_s = run.scenario.duration_s, run.scenario.step_s / 2

    def line(column: str, factor: float = 1.0) -> Points:
        values = ((min(duration_s, s.time_s + half_step_s), getattr(s, column)) for s in steps)
        return [(time_s, None if value is None else value * factor) for time_s, value in values]

    def counted(column: str) -> Points:
        return [(census.time_s, getattr(census, column)) for census in run.recording.censuses]

    charts = {
        "Success, %": {
            "lookups": line("success_ratio", 100),
            "puts": line("put_success_ratio", 100),
            "gets": line("get_success_ratio", 100),
        },
        "Lookup latency, ms": {
            "median": line("latency_p50_s", 1000),
            "99th percentile": line("latency_p99_s", 1000),
        },
        "Mean hops": {"hops": line("mean_hops")},
        "Links of a peer": {"mean": counted("mean_links"), "most": counted("most_links")},
        "Peers that answer": {"peers": counted("peers")},
    }
    return [time_chart(title, series, duration_s, events) for title, series in charts.items()]


def _load_charts(run: Run) -> list[Markup]:
    loads, duration_s = run.recording.loads.values(), run.scenario.duration_s
    charts = {
        "Requests relayed a second": [load.relayed for load in loads],
        "Workload sent, B/s": [load.workload_bytes for load in loads],
        "Upkeep sent, B/s": [load.upkeep_bytes for load in loads],
    }
    return [rank_chart(title, [n / duration_s for n in counts]) for title, counts in charts.items()]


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
