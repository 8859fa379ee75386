"""The runs behind `overlay simulate`."""

import asyncio
import gc
import random
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from overlay.core.conditions import NetworkConditions
from overlay.core.errors import InvalidInput, OverlayError
from overlay.core.records import AppStatus
from overlay.sim.audit import LookupReport, Prober, converge, measure_lookups
from overlay.sim.faults import churn
from overlay.sim.loop import VirtualLoop
from overlay.sim.network import SimPeer
from overlay.sim.simulation import Simulation

SCENARIOS = ("steady", "hub-loss", "churn", "partition")
HUB_SHARE = 0.02
RECOVERY_S = 60.0
_ENDS_PER_LOOK = 32

Progress = Callable[[str], None]


@dataclass(frozen=True, slots=True, kw_only=True)
class Outcome:
    """The swarm at the end of a run. Under churn, the lookups are those made during it."""

    scenario: str
    seed: int
    peers: int
    lookups: int
    answered: int
    delivered: int
    """Lookups that ended at the key's true owner."""
    mean_hops: float
    busiest_share: float
    mean_links: float
    most_links: int
    core: int
    table_faults: list[str]
    """Differences from the link rule, and peers not yet at rest."""
    recovery_s: float
    """Virtual time from the end of the faults (or of growth) until the swarm was at rest."""
    virtual_s: float
    moves: dict[str, int]
    errors: dict[str, int]
    latency_stretch: float | None = None
    """The median time of a lookup over the median direct round trip between the same ends."""
    apps: dict[str, Any] = field(default_factory=dict)
    """What each peer's app returned, by id. None for one that has not."""
    app_errors: dict[str, str] = field(default_factory=dict)
    """What each app that failed raised, also on the peers that are gone."""


def run_scenario(
    scenario: str,
    peers: int,
    seed: int,
    *,
    lookups: int = 5000,
    duration_s: float = 60.0,
    mean_lifetime_s: float = 600.0,
    progress: Progress = lambda _: None,
    app: Path | None = None,
    conditions: NetworkConditions | None = None,
    supervise: Callable[[VirtualLoop], AbstractContextManager[object]] = nullcontext,
) -> Outcome:
    """Grow a swarm, put it through one scenario, and check it. Churn and a partition last for
    `duration_s`, and apps are given as long again to return. It all happens inside `supervise`.
    """
    if scenario not in SCENARIOS:
        raise InvalidInput(f"the scenario must be one of {', '.join(SCENARIOS)}, not {scenario!r}")
    if peers < 1 or lookups < 1 or not 0 < duration_s < 1e9 or not 0 < mean_lifetime_s < 1e12:
        raise InvalidInput("peers, lookups, the duration and the lifetime must all be positive")
    simulation = Simulation(seed, app=app, conditions=conditions)
    with rare_collections(simulation), seeded_random(seed), supervise(simulation.loop), simulation:
        simulation.grow(peers, lambda joined: progress(f"growing: {joined} of {peers} peers"))
        report = None
        if scenario != "steady":
            progress("settling")
            converge(simulation, RECOVERY_S)
        if scenario == "hub-loss":
            simulation.crash(simulation.hubs(min(peers - 1, max(1, round(peers * HUB_SHARE)))))
        elif scenario == "churn":
            report = _look_up_under_churn(
                simulation, lookups, duration_s, mean_lifetime_s, progress
            )
        elif scenario == "partition":
            simulation.partition(simulation.rng.sample(simulation.live, peers // 2))
            for tenth in range(10):
                progress(f"partitioned: {tenth * duration_s / 10:.0f} of {duration_s:.0f} s")
                simulation.run_for(duration_s / 10)
            simulation.heal()
        progress("settling" if scenario == "steady" else "recovering")
        outcome = assess(simulation, scenario, lookups, report)
        return outcome if app is None else _with_apps(outcome, simulation, duration_s)


def _with_apps(outcome: Outcome, simulation: Simulation, patience_s: float) -> Outcome:
    def statuses() -> dict[str, AppStatus]:
        return {each.id: s for each in simulation.live if (s := each.peer.app_status)}

    simulation.run_until(lambda: all(s.state != "running" for s in statuses().values()), patience_s)
    return replace(
        outcome,
        apps={peer_id: status.result for peer_id, status in statuses().items()},
        app_errors=simulation.app_errors,
    )


def assess(
    simulation: Simulation, scenario: str, lookups: int, report: LookupReport | None = None
) -> Outcome:
    """Give the swarm `RECOVERY_S` to come to rest, then measure it."""
    started_at = simulation.now
    faults = converge(simulation, RECOVERY_S)
    recovery_s = simulation.now - started_at
    report = report or measure_lookups(simulation, lookups)
    if not (nodes := [peer.node for peer in simulation.live]):
        raise OverlayError("no peer is left to measure")
    links = [len(node.neighbors) for node in nodes]
    return Outcome(
        scenario=scenario,
        seed=simulation.seed,
        peers=len(nodes),
        lookups=report.lookups,
        answered=report.answered,
        delivered=report.delivered,
        mean_hops=report.mean_hops,
        busiest_share=report.busiest_share,
        mean_links=sum(links) / len(links),
        most_links=max(links),
        core=sum(node.record.in_core for node in nodes),
        table_faults=faults,
        recovery_s=recovery_s,
        virtual_s=simulation.now,
        moves=dict(sum((node.stats.moves for node in nodes), Counter[str]())),
        errors=dict(report.errors),
        latency_stretch=report.latency_stretch,
    )


def _look_up_under_churn(
    simulation: Simulation, lookups: int, duration_s: float, lifetime_s: float, progress: Progress
) -> LookupReport:
    prober, started_at = Prober(simulation), simulation.now
    made: list[asyncio.Task[None]] = []

    def look_up_a_few() -> None:
        elapsed_s = simulation.now - started_at
        progress(f"churning: {elapsed_s:.0f} of {duration_s:.0f} s")
        prober.refresh()
        while len(made) < min(lookups, lookups * (elapsed_s + 0.1) / duration_s):
            made.append(simulation.loop.create_task(prober.look_up()))

    churn(simulation, duration_s, lifetime_s, look_up_a_few)
    simulation.run_until(lambda: all(task.done() for task in made), RECOVERY_S, 0.1)
    return prober.report


@contextmanager
def seeded_random(seed: int) -> Iterator[None]:
    """Seed `random` and `numpy.random`, so that a run replays even if its app uses them."""
    import numpy  # It takes 11 MiB, and a `Simulation` does not need it.

    state, numpy_state = random.getstate(), numpy.random.get_state()
    random.seed(seed)
    numpy.random.seed(seed % (1 << 32))
    try:
        yield
    finally:
        random.setstate(state)
        numpy.random.set_state(numpy_state)


@contextmanager
def rare_collections(simulation: Simulation | None = None) -> Iterator[None]:
    """Make the garbage collector run seldom: a large swarm is millions of long-lived objects.

    A peer that has ended is garbage that only the collector finds. So with a `simulation`, it also
    runs each time that the ended peers are half as many as the running ones.
    """
    uncollected = 0

    def note_end(_: SimPeer) -> None:
        nonlocal uncollected
        assert simulation is not None
        uncollected += 1
        if uncollected % _ENDS_PER_LOOK == 0 and 0 < len(simulation.peers) <= 2 * uncollected:
            uncollected = 0
            gc.collect()

    thresholds = gc.get_threshold()
    gc.set_threshold(1_000_000, 50, 100)
    if simulation is not None:
        simulation.ended.append(note_end)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
