"""Simulated runs on the workers of a Dask cluster.

A task carries its scenario and the user's programs, and calls `run_experiment` as `--jobs` does.
Dask itself gives a lost worker's tasks to another.
"""

import asyncio
import logging
import pickle
import tempfile
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple
from uuid import uuid4

import distributed
from distributed.comm.core import connect

from overlay.core.errors import InvalidInput, OverlayError, Unreachable, describe
from overlay.experiment.inputs import Copies
from overlay.experiment.run import Run, run_experiment
from overlay.experiment.scenario import Scenario
from overlay.swarm.logs import Report
from overlay.swarm.shipping import mover, pack, places_of, unpack
from overlay.system.release import DISTRIBUTION, Release, this_release

_CONNECT_S = 10
_LOOK_EVERY_S = 1
_SPARE_TASKS = 8
"""Submitted beyond two for each thread, so that a cluster which grows on demand sees the demand."""


class _Task:
    """Unpickling it makes the run.

    So the function that Dask is given is `pickle.loads`, which any scheduler and worker can read. A
    worker that cannot read a task drops its connection, and says nothing of the cause.
    """

    def __init__(self, scenario: Scenario, release: Release) -> None:
        places = places_of(scenario.choices)
        work = replace(scenario, files=None), places, pack(places)
        self._arguments = tuple(release), pickle.dumps(work)

    def __reduce__(self) -> tuple[Any, ...]:
        return _simulate, self._arguments


class _Submitted(NamedTuple):
    number: int
    inputs: Copies


def simulate_on_cluster(
    address: str, scenarios: Sequence[Scenario], show: Report, finished: Callable[[int, Run], None]
) -> None:
    if not scenarios:
        return
    waiting, running = deque(enumerate(scenarios)), dict[Any, _Submitted]()
    release = this_release()
    with _connected(address) as client:
        with _explained(address, client, release):
            _check_workers(client, release)
        while waiting or running:
            with _explained(address, client, release):
                threads = sum(client.nthreads().values())
                while waiting and len(running) < 2 * threads + _SPARE_TASKS:
                    number, scenario = waiting.popleft()
                    task = pickle.dumps(_Task(scenario, release))
                    work = client.submit(pickle.loads, task, key=f"overlay-run-{uuid4().hex}")
                    running[work] = _Submitted(number, scenario.copies())
                show(f"on {threads:,} Dask threads" if threads else "waiting for a Dask worker")
                with suppress(TimeoutError):
                    distributed.wait(list(running), _LOOK_EVERY_S, "FIRST_COMPLETED")
            for work in [each for each in running if each.done()]:
                with _explained(address, client, release):
                    recording, summary = pickle.loads(work.result())
                number, inputs = running.pop(work)
                work.release()
                finished(number, Run(scenarios[number], recording, summary, inputs))
                del recording


def _simulate(release: tuple[str, str], work: bytes) -> bytes:
    worker = distributed.get_worker()
    Release(*release).require_same(this_release(), f"the Dask worker {worker.address}")
    scenario, places, files = pickle.loads(work)
    state = worker.state.tasks[worker.get_current_task()]

    def stop_if_cancelled(_: str) -> None:
        if state.state == "cancelled":  # Dask cannot interrupt a task's thread
            raise OverlayError("the run was cancelled")

    with tempfile.TemporaryDirectory(dir=worker.local_directory) as folder:
        unpack(files, Path(folder))
        run = run_experiment(scenario.moved(mover(places, folder)), stop_if_cancelled)
    return pickle.dumps((run.recording, run.summary))


def _check_workers(client: Any, ours: Release) -> None:
    """The first question is one that a worker can answer whatever it has installed."""
    versions = client.run(version, DISTRIBUTION, on_error="return")
    for worker, theirs in client.run(this_release, on_error="return").items():
        if isinstance(versions.get(worker), ImportError):
            raise InvalidInput(f"the Dask worker {worker} lacks {DISTRIBUTION} {ours.version}")
        if not isinstance(theirs, Release) and isinstance(versions.get(worker), str):
            theirs = None if isinstance(theirs, OSError) else Release(versions[worker], "")
        if isinstance(theirs, Release):  # or else it has just come or gone
            ours.require_same(theirs, f"the Dask worker {worker}")


async def _try_address(address: str) -> None:
    """A `Client` that fails on a bad address hangs for 20 s as it is collected."""
    options = distributed.Security().get_connection_args("client")
    await (await connect(address, _CONNECT_S, **options)).close()


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    """Leaving the block cancels what is under way."""
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # our errors say the same
    try:
        asyncio.run(_try_address(address))
        client = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
    except OSError:
        raise Unreachable(f"no Dask scheduler answers at {address}") from None
    except (ValueError, TypeError, RuntimeError) as error:
        raise InvalidInput(
            f"cannot use the Dask scheduler {address!r}, as in tcp://HOST:8786: {error}"
        ) from None
    with client, client.as_current():
        yield client


@contextmanager
def _explained(address: str, client: Any, release: Release) -> Iterator[None]:
    try:
        yield
    except OverlayError:
        raise
    except distributed.KilledWorker as error:
        raise OverlayError(
            f"a run has lost {error.allowed_failures + 1} Dask workers; it may need more memory"
        ) from None
    except Exception as error:
        try:
            _check_workers(client, release)  # one that has joined late may not know the task
        except OverlayError:
            raise
        except Exception:
            raise Unreachable(f"the Dask scheduler at {address} has gone") from None
        raise OverlayError(f"Dask has failed a run: {describe(error)}") from None
