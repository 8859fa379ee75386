"""Where simulated runs happen, several at a time."""

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from functools import partial

from overlay.experiment.run import Run, run_experiment, simulator
from overlay.experiment.scenario import Scenario
from overlay.swarm.logs import Report
from overlay.system.extras import require
from overlay.system.fork_server import ForkServer

Finished = Callable[[int, Run], None]
"""Gets the place of a scenario in its list, and its run."""
Simulators = Callable[[Sequence[Scenario], Report, Finished], None]
"""Runs the scenarios. It reports each on the caller's thread, in the order in which they end."""


def simulators(jobs: int = 1, scheduler: str | None = None) -> Simulators:
    """So many processes here, or else the workers of the Dask scheduler at that address."""
    if scheduler is None:
        return partial(_simulate_here, jobs)
    require("distributed", "--scheduler", "dask")
    from overlay.experiment.dask_workers import simulate_on_cluster

    return partial(simulate_on_cluster, scheduler)


def _simulate_here(
    jobs: int, scenarios: Sequence[Scenario], show: Report, finished: Finished
) -> None:
    waiting, running = deque(enumerate(scenarios)), dict[Future[Run], tuple[int, ForkServer]]()

    def begin(server: ForkServer) -> None:
        if waiting:
            number, scenario = waiting.popleft()
            running[threads.submit(run_experiment, scenario, show, server)] = number, server

    with ExitStack() as stack:
        servers = [stack.enter_context(simulator()) for _ in range(min(jobs, len(scenarios)))]
        threads = stack.enter_context(ThreadPoolExecutor(jobs))
        for server in servers:
            stack.callback(server.interrupt)
            begin(server)
        while running:
            work = wait(running, return_when=FIRST_COMPLETED).done.pop()
            number, server = running.pop(work)
            run = work.result()
            begin(server)
            finished(number, run)
            del run, work
