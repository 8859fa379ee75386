"""Runs the trials of a sweep, several at a time, and says how far it has come."""

import time
from collections.abc import Callable, Sequence
from datetime import timedelta

from overlay.experiment.run import Run, run_experiment
from overlay.experiment.simulators import Simulators
from overlay.experiment.sweep import Trial
from overlay.swarm.logs import Report

Finished = Callable[[Trial, Run], None]


class SweepRunner:
    def __init__(self, trials: Sequence[Trial], skipped: int, show: Report) -> None:
        """`skipped` is how many other trials were done before."""
        self._trials, self._skipped, self._show = trials, skipped, show
        self._done = 0
        self._began = self._latest = time.monotonic()

    def run(self, simulate: Simulators, finished: Finished) -> None:
        """Call `finished` with each run, on this thread.

        Runs on real peers come last and one at a time, or they would disturb each other's timing.
        """
        simulated = [trial for trial in self._trials if trial.scenario.backend == "sim"]
        simulate(
            [trial.scenario for trial in simulated],
            self._report,
            lambda number, run: self._finish(simulated[number], run, finished),
        )
        for trial in (t for t in self._trials if t.scenario.backend != "sim"):
            self._finish(trial, run_experiment(trial.scenario, self._report), finished)

    def _finish(self, trial: Trial, run: Run, finished: Finished) -> None:
        finished(trial, run)
        self._done, self._latest = self._done + 1, time.monotonic()
        self._report("")

    def _report(self, line: str) -> None:
        total, left = self._skipped + len(self._trials), len(self._trials) - self._done
        words = f"{total - left:,} of {total:,} runs done"
        if self._done and left:
            ends_at = self._latest + (self._latest - self._began) / self._done * left
            words += f", about {timedelta(seconds=max(1, round(ends_at - time.monotonic())))} left"
        self._show(f"{words}; {line}" if line else words)
