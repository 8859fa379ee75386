"""Takes a swarm through a scenario. The same code drives simulated peers and real ones."""

import asyncio
from collections.abc import Callable, Iterable
from functools import partial
from heapq import merge

from overlay.core.errors import OverlayError
from overlay.experiment.barriers import Barriers
from overlay.experiment.events import EventDriver
from overlay.experiment.observer import Observer
from overlay.experiment.plan import Plan, Step
from overlay.experiment.recording import Recording
from overlay.experiment.roster import Roster
from overlay.experiment.scenario import Scenario
from overlay.experiment.testbeds import Testbed
from overlay.experiment.workload import WorkloadDriver
from overlay.swarm.logs import Report

_STATUS_REQUESTS_PER_S = 100
_SETTLE_S = 60.0
_MOST_AT_ONCE = 64
"""When the run is behind its schedule, what is under way gets a turn after this many."""


async def drive(scenario: Scenario, recording: Recording, show: Report, testbed: Testbed) -> None:
    began_at: float | None = None

    def now() -> float:
        return 0.0 if began_at is None else testbed.time() - began_at

    roster = Roster(scenario)
    observer = Observer(testbed, roster, recording, now)
    plan = Plan(scenario, observer.links_of)
    workload = WorkloadDriver(scenario, plan, testbed, roster, recording, observer, now)
    events = EventDriver(testbed, roster, observer, recording, now, scenario)

    def begin(decide: Callable[[], Step]) -> None:
        events.begin(decide())

    async def keep_schedule(group: asyncio.TaskGroup) -> None:
        """Begin the events and send the calls, each at its time.

        They share one timeline, so that however late it runs, a call is drawn among the same peers.
        """
        steps = ((time_s, partial(begin, decide)) for time_s, decide in plan.moments())
        timeline: Iterable[tuple[float, Callable[[], None]]]
        timeline = merge(steps, *workload.schedules(group), key=lambda moment: moment[0])
        for number, (time_s, act) in enumerate(timeline):
            if (wait_s := time_s - now()) > 1e-7 or number % _MOST_AT_ONCE == 0:
                await asyncio.sleep(max(0.0, wait_s))
            act()
        await asyncio.sleep(max(0.0, scenario.duration_s - now()))
        events.finish()

    async def keep_census() -> None:
        due_s, step_s = 0.0, scenario.step_s
        while due_s < scenario.duration_s:
            if scenario.backend != "sim":  # being watched costs real peers time
                step_s = max(step_s, float(len(roster.running) // _STATUS_REQUESTS_PER_S))
            due_s = min(scenario.duration_s, due_s + step_s)
            await asyncio.sleep(max(0.0, due_s - now()))
            await observer.take_census(due_s)
            calls = len(recording.calls)
            show(f"running: {due_s:.0f} of {scenario.duration_s:.0f} s, {calls:,} calls")

    await observer.take_census(0.0)
    hubs = await _pick_hubs(scenario, observer, testbed)
    barriers = Barriers(testbed, roster, {roster.id_of(i): name for i, name in hubs.items()})
    is_cued = scenario.has_apps or bool(hubs)
    async with workload.coordination.members():
        if is_cued:
            await barriers.cue_all()
        began_at = recording.began_at = testbed.time()
        try:
            async with asyncio.TaskGroup() as helpers:
                cueing = helpers.create_task(barriers.run()) if is_cued else None
                async with asyncio.TaskGroup() as group:
                    for work in (events.run(), keep_schedule(group), keep_census()):
                        group.create_task(work)
                if cueing is not None:
                    cueing.cancel()
        except* OverlayError as errors:
            raise _first(errors) from None
        await observer.call_the_roll()
        observer.measure_stretch()
        recording.peers_alive = len(roster.running) + len(roster.frozen)
        if scenario.has_apps:
            recording.apps = await testbed.app_statuses(roster.running)
        if any(call.kind in ("put", "race", "publish") for call in recording.calls):
            show("reading every key once more")
            await events.mend()
            await testbed.settle(_SETTLE_S)
            await observer.call_the_roll()
            await workload.read_every_key()
            await workload.coordination.catch_up()
    observer.resolve_doubts()
    recording.indices = {roster.id_of(index): index for index in range(plan.started)}
    casting = scenario.casting()
    names = ((i, hubs.get(n) or casting.role_of(n).group) for i, n in recording.indices.items())
    recording.groups = {peer_id: name for peer_id, name in names if name is not None}


async def _pick_hubs(scenario: Scenario, observer: Observer, testbed: Testbed) -> dict[int, str]:
    """Fill the groups of hubs with the best-linked peers that are in no other, by their indices."""
    hubs: dict[int, str] = {}
    if groups := [group for group in scenario.groups if group.hubs]:
        casting = scenario.casting()
        free = (index for index in range(scenario.peers) if casting.role_of(index).group is None)
        ranked = sorted(free, key=lambda index: -observer.links_of(index))
        for role, count in ((group.role, group.hubs or 0) for group in groups):
            members = ranked[len(hubs) : len(hubs) + count]
            hubs.update(dict.fromkeys(members, role.group or ""))
            if role.peer_bandwidth_bps is not None:
                await testbed.shape(members, {"peer_bandwidth_bps": role.peer_bandwidth_bps}, None)
    return hubs


def _first(error: BaseException) -> BaseException:
    return _first(error.exceptions[0]) if isinstance(error, BaseExceptionGroup) else error
