"""`overlay run`."""

import os
import re
import shlex
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from overlay.cli.options.routing import split_setting, toml_value
from overlay.cli.options.secret import FILE
from overlay.cli.options.swarm import clean_up_on_sigterm
from overlay.cli.output.experiments import print_run, print_sweep, why_failed
from overlay.cli.output.progress import Progress
from overlay.cli.output.text import json_option, note
from overlay.core.errors import InvalidInput, OverlayError
from overlay.experiment import Run, Scenario, Summary, read_scenario, run_experiment, write_results
from overlay.experiment.folder import DRAFT_PREFIX
from overlay.experiment.results import write_sweep_inputs
from overlay.experiment.resuming import check_same, still_to_run
from overlay.experiment.saved import SavedRun, is_run, runs_in
from overlay.experiment.scenario import BACKENDS
from overlay.experiment.simulators import Simulators, simulators
from overlay.experiment.sweep import Trial, plan_sweep
from overlay.experiment.sweep_results import SweepResults, write_sweep
from overlay.experiment.sweep_runner import SweepRunner

_Shard = tuple[int, int]


def _shard(_: click.Context, __: click.Parameter, text: str | None) -> _Shard | None:
    match = re.fullmatch(r"([0-9]{1,6})/([0-9]{1,6})", text or "")
    if text is not None and not (match and 1 <= int(match[1]) <= int(match[2])):
        raise click.BadParameter(f"{text!r} is not K/N with K from 1 to N, such as 2/8")
    return (int(match[1]), int(match[2])) if match else None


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
@click.option("--image", help="The image of the containers or pods.")
@click.option("--set", "settings", multiple=True, metavar="KEY=VALUE", help="Replace one key.")
@click.option("--sweep", "sweeps", multiple=True, metavar="KEY=A,B", help="Run with each value.")
@click.option("--seeds", type=click.IntRange(1, 10_000), metavar="N", help="Run with N seeds.")
@click.option(
    "--jobs",
    type=click.IntRange(1, 1024),
    default=1,
    metavar="N",
    help="Simulate N runs at a time.",
)
@click.option("--scheduler", metavar="ADDRESS", help="Simulate on the workers of a Dask cluster.")
@click.option("--resume", is_flag=True, help="Skip the runs that --out holds already.")
@click.option(
    "--shard", metavar="K/N", callback=_shard, help="Run only the Kth of N parts of the sweep."
)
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
    jobs: int,
    scheduler: str | None,
    resume: bool,
    shard: _Shard | None,
    as_json: bool,
) -> None:
    """Run the experiment that a scenario FILE describes, and write its results and a report.

    The exit status is 1 if an expectation is missed, a user's code fails or a peer dies unasked.
    A KEY is a dotted name from the file, such as links.delay or events.1.kill.hubs.
    """
    if resume and (force or not out):
        raise click.UsageError("--resume needs --out, and cannot go with --force.")
    if scheduler and _was_typed("jobs") and _was_typed("scheduler"):
        raise click.UsageError("--jobs cannot go with --scheduler, whose workers set the number.")
    simulate = simulators(jobs, None if _was_typed("jobs") else scheduler or None)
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
    if shard and not trials:
        raise click.UsageError("--shard divides a sweep, and this is a single run.")
    place = _Place(scenario, out, force, resume)
    scenarios = [trial.scenario for trial in trials] or [scenario]
    for remark in dict.fromkeys(remark for each in scenarios for remark in each.notes):
        note(f"{file}: {remark}")
    if scheduler and any(each.backend != "sim" for each in scenarios):
        note("only simulated runs go to the Dask cluster; the others are made from here")
    if not trials:
        summaries = [_run(scenario, place, simulate)]
        print_run(summaries[0], as_json)
    elif results := _sweep(scenario, sweep, trials, place, simulate, shard or (1, 1)):
        print_sweep(results, as_json)
        summaries = [run.summary for arm in results.arms for run in arm.runs.values()]
    else:
        note(f"this shard has none of the {len(trials)} runs")
        return
    note(f"the report is {place.claim() / 'report.html'}")
    if failed := [summary for summary in summaries if not summary.ok]:
        which = f"{len(failed)} of {len(summaries)} runs failed; in the first, " if trials else ""
        raise OverlayError(which + why_failed(failed[0]))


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


def _run(scenario: Scenario, place: "_Place", simulate: Simulators) -> Summary:
    if place.resume and place.out and is_run(place.out):
        check_same(scenario, place.out)
        note(f"{place.out} is done already")
        return SavedRun(place.claim()).summary()
    if place.resume and place.out and runs_in(place.out):
        raise InvalidInput(f"cannot resume: {place.out} holds a sweep, and this is a single run")
    runs: list[Run] = []
    with Progress() as progress:
        if scenario.backend == "sim":
            simulate([scenario], progress, lambda _, run: runs.append(run))
        else:
            runs.append(run_experiment(scenario, progress))
    write_results(runs[0], place.claim())
    return runs[0].summary


def _sweep(
    base: Scenario,
    sweep: dict[str, list[Any]],
    trials: list[Trial],
    place: "_Place",
    simulate: Simulators,
    shard: _Shard,
) -> SweepResults | None:
    own, copies = trials[shard[0] - 1 :: shard[1]], base.copies(sweep)
    due = own
    if place.resume and place.out and place.out.is_dir():
        left = {trial.folder for trial in still_to_run(trials, place.out)}
        due = [trial for trial in own if trial.folder in left]
        place.claim()
    has_begun = False

    def finished(trial: Trial, run: Run) -> None:
        nonlocal has_begun
        if not has_begun:  # earlier results stay until there are new ones
            swept = list(trial.settings)
            write_sweep_inputs(base, copies, swept, place.claim(), replacing=not place.resume)
            has_begun = True
        write_results(run, place.claim() / trial.folder, place.claim())

    try:
        with Progress() as progress:
            SweepRunner(due, len(own) - len(due), progress).run(simulate, finished)
    except BaseException:
        if has_begun:
            with suppress(OverlayError):
                write_sweep(place.claim())
            folder = shlex.quote(str(place.folder))
            note(f"{folder} has the runs that are done; to go on, use --out {folder} --resume")
        raise
    return write_sweep(place.folder) if place.folder else None


class _Place:
    """The folder for the results."""

    def __init__(self, scenario: Scenario, out: Path | None, force: bool, resume: bool) -> None:
        self.out, self.resume = out, resume
        self.folder: Path | None = None
        self._choose = (
            partial(_usable_folder, out, force, resume) if out else partial(_new_folder, scenario)
        )
        self._choose()

    def claim(self) -> Path:
        """Choose again when there is something to write, since another run may have come first."""
        self.folder = self.folder or self._choose()
        return self.folder


def _usable_folder(folder: Path, force: bool = False, resume: bool = False) -> Path:
    files = [file.name for file in folder.iterdir()] if folder.is_dir() else []
    is_in_use = any(not name.startswith(DRAFT_PREFIX) for name in files)
    has_results = is_run(folder) or "sweep.json" in files or (is_in_use and runs_in(folder))
    # Another shard may be putting the sweep's first files there.
    is_begun = has_results or any(name.startswith(DRAFT_PREFIX) for name in files)
    if is_in_use and not (force or (resume and is_begun)):
        remedy = "add --force or --resume" if has_results else "add --force"
        raise InvalidInput(f"{folder} is not empty: choose another --out, or {remedy}")
    existing = next(each for each in (folder, *folder.absolute().parents) if each.exists())
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        raise InvalidInput(
            f"cannot write the results to {folder}: {existing} is not a folder to write in"
        )
    return folder


def _new_folder(scenario: Scenario) -> Path:
    folders = (Path("results", f"{scenario.path.stem}-{number}") for number in count(1))
    return _usable_folder(next(folder for folder in folders if not folder.exists()))
