"""One run of a scenario."""

from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial

from overlay.experiment.driver import drive
from overlay.experiment.inputs import Copies
from overlay.experiment.recording import Recording
from overlay.experiment.scenario import Scenario
from overlay.experiment.summary import Summary, summarise
from overlay.experiment.testbeds import simulated
from overlay.swarm.logs import Report, ignore
from overlay.system.fork_server import ForkServer


@dataclass(frozen=True, slots=True)
class Run:
    scenario: Scenario
    recording: Recording
    summary: Summary
    inputs: Copies | None = field(default=None, repr=False)
    """As they were when it began."""


def simulator() -> ForkServer:
    """The server in which simulated runs happen.

    Each gets a fresh process, and several can share its start.
    """
    return ForkServer("the simulator")


def run_experiment(
    scenario: Scenario, show: Report = ignore, server: ForkServer | None = None
) -> Run:
    """Run a scenario to its end, and leave nothing running however it ends.

    `show` hears of its progress.
    """
    inputs = scenario.copies()
    if scenario.backend == "sim":
        lines: list[str] = []
        with ExitStack() as stack:
            server = server or stack.enter_context(simulator())
            work = partial(_simulate, replace(scenario, files=None))
            recording, summary = server.call(work, show, lines.append)
        recording.log_lines = lines
    else:
        from overlay.experiment.testbeds.real import run_on

        recording = Recording()
        run_on(scenario, partial(drive, scenario, recording, show), recording, show)
        summary = _conclude(scenario, recording)
    return Run(scenario, recording, summary, inputs)


def _conclude(scenario: Scenario, recording: Recording) -> Summary:
    recording.happenings.sort(key=lambda happening: happening.time_s)
    return summarise(scenario, recording)


def _simulate(scenario: Scenario, show: Report) -> tuple[Recording, Summary]:
    recording = Recording()
    simulated.run_on(scenario, partial(drive, scenario, recording, show), recording, show)
    return recording, _conclude(scenario, recording)
