"""Running the experiments on all cores. The numbers depend on the seeds alone."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from dataclasses import replace
from multiprocessing.connection import Connection
from pathlib import Path
from tempfile import TemporaryFile
from typing import NamedTuple

from overlay.core.errors import InvalidInput, OverlayError
from overlay.lab.experiments import EXPERIMENTS
from overlay.lab.plan import FULL, Plan
from overlay.lab.report import REPORT, output_files, write_output
from overlay.lab.results import Measurements, Reproduction, Section, Value
from overlay.system.extras import require

_Progress = Callable[[int, int], None]


class _Trial(NamedTuple):
    name: str
    seed: int


def reproduce(
    folder: str | os.PathLike[str],
    plan: Plan = FULL,
    *,
    only: Sequence[str] = (),
    jobs: int | None = None,
    force: bool = False,
    progress: _Progress = lambda done, total: None,
) -> Reproduction:
    """Run the experiments (or `only` those named), and write the results into `folder`.

    Unless `jobs` is 1 this spawns processes, so a script needs `if __name__ == "__main__":`.
    Without `force`, it refuses at the start to replace any file.
    """
    for library in ("matplotlib", "networkx"):
        require(library, "reproducing the paper")
    if unknown := [name for name in only if name not in EXPERIMENTS]:
        raise InvalidInput(f"no experiment is named {unknown[0]!r}: use {', '.join(EXPERIMENTS)}")
    chosen = [experiment for name, experiment in EXPERIMENTS.items() if not only or name in only]
    _prepare(Path(folder), [experiment.name for experiment in chosen], force)
    started = time.monotonic()
    trials = [_Trial(e.name, plan.first_seed + run) for e in chosen for run in range(e.runs(plan))]
    measured = _run(plan, trials, min(jobs or _cores(), len(trials)), progress)
    sections = []
    for experiment in chosen:
        own = (trial for trial in trials if trial.name == experiment.name)
        data = Measurements((trial.seed, value) for trial in own for value in measured[trial])
        claims = [replace(c, is_judged=not plan.is_reduced) for c in experiment.claims(plan, data)]
        sections.append(Section(experiment, data, claims))
    result = Reproduction(plan, sections, Path(folder, REPORT), time.monotonic() - started)
    write_output(result)
    return result


def _prepare(folder: Path, names: list[str], force: bool) -> None:
    """Make the folder. If the results could not be kept, fail now and not after minutes of work."""
    try:
        for file in output_files(folder, names):
            if file.exists() and not force:
                raise InvalidInput(f"{file} exists; choose another --output, or use --force")
        folder.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InvalidInput(f"{folder}: cannot be written: {error.strerror}") from error


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _run(
    plan: Plan, trials: list[_Trial], jobs: int, progress: _Progress
) -> dict[_Trial, list[Value]]:
    measured: dict[_Trial, list[Value]] = {}
    if jobs == 1:
        for trial in trials:
            progress(len(measured), len(trials))
            measured[trial] = _measure(plan, *trial)
        return measured
    context = multiprocessing.get_context("spawn")
    lifeline, held = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(jobs, context, _start_worker, (lifeline,))
    # Experiments with few runs have the long ones. Starting with them keeps every core busy.
    queue = sorted(trials, key=lambda trial: EXPERIMENTS[trial.name].runs(plan))
    try:
        pending = {pool.submit(_measure, plan, *trial): trial for trial in queue}
        while pending:
            for future in wait(pending, 1, FIRST_COMPLETED).done:
                measured[pending.pop(future)] = future.result()
            progress(len(measured), len(trials))
        pool.shutdown()
    except BrokenProcessPool as error:
        raise OverlayError("a worker process died; if memory ran out, use fewer --jobs") from error
    finally:
        held.close()
        pool.shutdown()
        lifeline.close()
    return measured


def _start_worker(lifeline: Connection) -> None:
    """Leave Ctrl-C to the parent, and end as soon as it lets go of the pipe or dies."""

    def watch() -> None:
        lifeline.poll(None)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _measure(plan: Plan, name: str, seed: int) -> list[Value]:
    return list(EXPERIMENTS[name].measure(plan, seed))
