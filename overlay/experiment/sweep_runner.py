"""Runs the trials of a sweep, several at a time, and says how far it has come."""

import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from datetime import timedelta

from overlay.experiment.run import Run, run_experiment, simulator
from overlay.experiment.sweep import Trial
from overlay.swarm.logs import Report
from overlay.system.fork_server import ForkServer

Finished = Callable[[Trial, Run], None]


class SweepRunner:
    def __init__(self, trials: Sequence[Trial], skipped: int, show: Report) -> None:
        """`skipped` is how many other trials were done before."""
        self._trials, self._skipped, self._show = trials, skipped, show
        self._done = 0
        self._began = self._latest = time.monotonic()

    def run(self, jobs: int, finished: Finished) -> None:
        """Call `finished` with each run, on this thread.

        Runs on real peers come last and one at a time, or they would disturb each other's timing.
        """
        self._simulate([t for t in self._trials if t.scenario.backend == "sim"], jobs, finished)
        for trial in (t for t in self._trials if t.scenario.backend != "sim"):
            self._finish(trial, run_experiment(trial.scenario, self._report), finished)

    def _simulate(self, trials: list[Trial], jobs: int, finished: Finished) -> None:
        waiting, running = deque(trials), dict[Future[Run], tuple[Trial, ForkServer]]()

        def begin(server: ForkServer) -> None:
            if waiting:
                trial = waiting.popleft()
                work = threads.submit(run_experiment, trial.scenario, self._report, server)
                running[work] = trial, server

        with ExitStack() as stack:
            servers = [stack.enter_context(simulator()) for _ in range(min(jobs, len(trials)))]
            threads = stack.enter_context(ThreadPoolExecutor(jobs))
            for server in servers:
                stack.callback(server.interrupt)
                begin(server)
            while running:
                work = wait(running, return_when=FIRST_COMPLETED).done.pop()
                trial, server = running.pop(work)
                run = work.result()
                begin(server)
                self._finish(trial, run, finished)
                del run, work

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
