"""`overlay run`."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource
from msgspec.structs import replace

from overlay.cli.options.routing import split_setting, toml_value
from overlay.cli.options.secret import FILE
from overlay.cli.options.swarm import clean_up_on_sigterm
from overlay.cli.output.progress import Progress
from overlay.cli.output.text import counted, json_option, note, print_facts, print_json, print_table
from overlay.core.errors import InvalidInput, OverlayError
from overlay.experiment import Scenario, Summary, read_scenario, run_experiment, write_results
from overlay.experiment.folder import DRAFT_PREFIX
from overlay.experiment.inputs import Copies
from overlay.experiment.report.figures import shown
from overlay.experiment.report.sweep_page import sweep_notes, sweep_table
from overlay.experiment.results import sweep_summary, write_sweep, write_sweep_inputs
from overlay.experiment.run import simulator
from overlay.experiment.scenario import BACKENDS
from overlay.experiment.sweep import Trial, plan_sweep, tabulate_sweep

_Outcome = tuple[Path, list[Summary]]


@click.command("run")
@click.argument("file", type=FILE)
@click.option("--backend", type=click.Choice(BACKENDS), help="Where to run.  [default: sim]")
@click.option("--seed", type=int, help="In place of the file's seed, or of its sweep over seeds.")
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder for the results.  [default: a new one in results/]",
)
@click.option(
    "--force",
    is_flag=True,
    help="Write into --out even if it holds files, in place of any earlier results.",
)
@click.option("--image", help="The image of the docker backend.")
@click.option("--set", "settings", multiple=True, metavar="KEY=VALUE", help="Replace one key.")
@click.option("--sweep", "sweeps", multiple=True, metavar="KEY=A,B", help="Run with each value.")
@click.option("--seeds", type=click.IntRange(1, 10_000), metavar="N", help="Run with N seeds.")
@json_option
def command(
    file: Path,
    backend: str | None,
    seed: int | None,
    out: Path | None,
    force: bool,
    image: str | None,
    settings: tuple[str, ...],
    sweeps: tuple[str, ...],
    seeds: int | None,
    as_json: bool,
) -> None:
    """Run the experiment that a scenario FILE describes, and write its results and a report.

    The exit status is 1 if an expectation is missed, a user's code fails or a peer dies unasked.
    A KEY is a dotted name from the file, such as links.delay or events.1.kill.hubs.
    """
    clean_up_on_sigterm()
    given: dict[str, object] = {"backend": backend, "seed": seed, "image": image}
    overrides, swept = _choices(settings, sweeps, given)
    scenario = read_scenario(file, overrides)
    sweep = {name: values for name, values in scenario.sweep.items() if name not in overrides}
    sweep |= swept
    has_typed_seeds = "seed" in swept and _was_typed("sweeps")
    if seeds is not None and (_was_typed("seeds") or not has_typed_seeds):
        sweep["seed"] = list(range(scenario.seed, scenario.seed + seeds))
    trials = plan_sweep(scenario, sweep) if sweep else []
    # Asked again when there is something to write, since another run may have come first.
    choose_folder = partial(_usable_folder, out, force) if out else partial(_new_folder, scenario)
    choose_folder()
    scenarios = [trial.scenario for trial in trials] or [scenario]
    for remark in dict.fromkeys(remark for each in scenarios for remark in each.notes):
        note(f"{file}: {remark}")
    if trials:
        folder, summaries = _sweep(scenario, scenario.copies(sweep), trials, choose_folder, as_json)
    else:
        folder, summaries = _run(scenario, choose_folder, as_json)
    note(f"the report is {folder / 'report.html'}")
    if failed := [summary for summary in summaries if not summary.ok]:
        which = f"{len(failed)} of {len(summaries)} runs failed; in the first, " if trials else ""
        raise OverlayError(which + _why(failed[0]))


def _choices(
    settings: Sequence[str], sweeps: Sequence[str], given: dict[str, object]
) -> tuple[dict[str, Any], dict[str, list[Any]]]:
    """The keys to set and to sweep. For any one key, what was typed beats the environment."""
    split = partial(split_setting, example="links.delay=25ms")
    sources: dict[str, dict[str, Any]] = {
        "settings": {name: toml_value(text) for name, text in map(split, settings)},
        **{name: {name: value} for name, value in given.items() if value is not None},
        "sweeps": {
            name: list(map(toml_value, text.split(","))) for name, text in map(split, sweeps)
        },
    }
    typed = {name for option in filter(_was_typed, sources) for name in sources[option]}
    for option in (option for option in sources if not _was_typed(option)):
        sources[option] = {n: value for n, value in sources[option].items() if n not in typed}
    swept = sources.pop("sweeps")
    return {name: value for each in sources.values() for name, value in each.items()}, swept


def _was_typed(parameter: str) -> bool:
    source = click.get_current_context().get_parameter_source(parameter)
    return source is ParameterSource.COMMANDLINE


def _run(scenario: Scenario, choose_folder: Callable[[], Path], as_json: bool) -> _Outcome:
    with Progress() as progress:
        run = run_experiment(scenario, progress)
    write_results(run, folder := choose_folder())
    if as_json:
        print_json(run.summary)
    else:
        _print_summary(run.summary)
    return folder, [run.summary]


def _sweep(
    base: Scenario,
    copies: Copies,
    trials: Sequence[Trial],
    choose_folder: Callable[[], Path],
    as_json: bool,
) -> _Outcome:
    results: list[tuple[Trial, Summary]] = []
    with Progress() as progress, simulator() as isolation:

        def show(line: str) -> None:
            progress(f"run {len(results) + 1} of {len(trials)}: {line}")

        for trial in trials:
            run = run_experiment(trial.scenario, show, isolation)
            if not results:  # earlier results stay until there are new ones
                write_sweep_inputs(base, copies, folder := choose_folder())
            write_results(run, folder / trial.folder, folder)
            results.append((trial, replace(run.summary, apps={})))
            del run
    write_sweep(results, rows := tabulate_sweep(results), folder)
    if as_json:
        print_json(sweep_summary(rows))
    else:
        print_table(*sweep_table(rows))
    for remark in sweep_notes(rows):
        note(remark)
    return folder, [summary for _, summary in results]


def _print_summary(summary: Summary) -> None:
    facts = [("peers alive", f"{summary.peers:,}")]
    for kind, sent, good, times in summary.calls():
        latency = f"p50 {shown('_s', times.p50)}, p99 {shown('_s', times.p99)}"
        if kind == "lookups" and summary.lookups_of == "peers":
            latency += "; they are routes to peers, since keys have no owners here"
        facts.append((kind, f"{good:,} of {sent:,} succeeded; {latency}"))
    if summary.races:
        doubles = counted(summary.double_winners, "double winner")
        facts.append(("coordination", f"{doubles}, {counted(summary.watch_faults, 'watch fault')}"))
    if summary.delivery_ratio is not None:
        latency = shown("_s", summary.delivery_latency_s.p50)
        facts.append(("deliveries", f"{shown('ratio', summary.delivery_ratio)}; p50 {latency}"))
    if summary.lookups:
        facts.append(("mean hops", shown("", summary.mean_hops)))
        facts.append(("busiest peer", f"on {shown('share', summary.busiest_share)} of the paths"))
    if summary.mean_rounds is not None:
        messages = shown("", summary.mean_messages)
        facts.append(("rounds", f"each hop is one; a lookup takes {messages} messages"))
    rates = summary.upkeep_bytes_per_peer_s, summary.workload_bytes_per_peer_s
    upkeep, workload = (shown("bytes_per_peer_s", rate) for rate in rates)
    facts.append(("a peer sends", f"{upkeep} of upkeep, {workload} of workload"))
    if summary.failures:
        facts.append(("failures", ", ".join(f"{n:,} {why}" for why, n in summary.failures.items())))
    if summary.puts or summary.races:
        lost, stale = counted(summary.lost_writes, "lost write"), summary.stale_reads
        facts.append(("history", f"{lost}, {counted(stale, 'stale read')}"))
    if summary.stale_reads_in_partitions:
        facts.append(("in partitions", counted(summary.stale_reads_in_partitions, "stale read")))
    if summary.undecided:
        facts.append(("undecided", f"{counted(summary.undecided, 'answer')} could not be judged"))
    if ran := summary.apps.keys() | summary.app_errors.keys():
        facts.append(("apps", f"{len(ran):,} ran, {len(summary.app_errors):,} failed"))
    if summary.routing_errors:
        facts.append(("routing failed", f"on {counted(len(summary.routing_errors), 'peer')}"))
    if summary.deaths:
        facts.append(("died unasked", counted(len(summary.deaths), "peer")))
    for each in summary.expectations:
        facts.append(
            ("expected", f"{each.figure} {each.expected}: {'met' if each.met else 'MISSED'}")
        )
    print_facts(facts)


def _why(summary: Summary) -> str:
    reasons = [
        f"{each.figure} is {'not measured' if each.value is None else f'{each.value:g}'}, "
        f"not {each.expected}"
        for each in summary.expectations
        if not each.met
    ]
    for peer_id, error in list(summary.app_errors.items())[:1]:
        peers = counted(len(summary.app_errors), "peer")
        reasons.append(f"the app failed on {peers}; on {peer_id} it raised {error}")
    for peer_id, error in list(summary.routing_errors.items())[:1]:
        peers = counted(len(summary.routing_errors), "peer")
        reasons.append(
            f"the strategy or the topology failed on {peers}; on {peer_id} with {error} "
            "(peers.log has the traceback)"
        )
    for peer_id, cause in list(summary.deaths.items())[:1]:
        peers = counted(len(summary.deaths), "peer")
        reasons.append(f"{peers} died although no event asked for it; {peer_id}: {cause}")
    return "; ".join(reasons)


def _usable_folder(folder: Path, force: bool) -> Path:
    files = folder.iterdir() if folder.is_dir() else ()
    if not force and any(not file.name.startswith(DRAFT_PREFIX) for file in files):
        raise InvalidInput(f"{folder} is not empty: choose another --out, or add --force")
    existing = next(each for each in (folder, *folder.absolute().parents) if each.exists())
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        raise InvalidInput(
            f"cannot write the results to {folder}: {existing} is not a folder to write in"
        )
    return folder


def _new_folder(scenario: Scenario) -> Path:
    folders = (Path("results", f"{scenario.path.stem}-{number}") for number in count(1))
    return _usable_folder(next(folder for folder in folders if not folder.exists()), False)
