"""What is drawn from the seed depends on nothing else."""

from statistics import fmean

import pytest
from msgspec.structs import replace

from overlay.experiment import run_experiment
from overlay.experiment.sweep import Arm, ArmRun, plan_sweep, tabulate
from tests.experiment.conftest import BACKENDS

STORY = """
peers = 6
seed = 2
duration = 4
workload.lookups_per_s = 10
events = [
    { at = 0.2, add = 2 },
    { at = 0.3, kill = 1 },
    { at = 0.4, leave = 1 },
    { at = 0.5, freeze = 1 },
    { at = 0.6, churn = { lifetime = "5s", duration = "3s" } },
    { at = 1.5, thaw = true },
]
"""


def drawn(run):
    """Whatever the peers did with it."""
    events = [(each.action, each.peers) for each in run.recording.happenings]
    return events, [(call.kind, call.origin) for call in run.recording.calls]


def times(run):
    return [round(each.time_s, 6) for each in (*run.recording.happenings, *run.recording.calls)]


def test_every_arm_gets_the_same_events_and_calls_at_the_same_times(run):
    first = run(STORY)
    assert {"churn add", "churn kill"} <= {action for action, _ in drawn(first)[0]}
    for other in (run(STORY, topology="paper"), slow := run(STORY, **{"links.delay": "400.3ms"})):
        assert (drawn(other), times(other)) == (drawn(first), times(first))
    assert [c.target for c in slow.recording.calls] == [c.target for c in first.recording.calls]
    assert drawn(run(STORY, seed=1)) != drawn(first)


@pytest.mark.slow
def test_processes_get_the_simulators_events_and_calls(run):
    simulated, real = run(STORY), run(STORY, backend="local")
    assert drawn(real) == drawn(simulated) and real.summary.ok
    assert [c.target for c in real.recording.calls] == [c.target for c in simulated.recording.calls]


@pytest.mark.parametrize("backend", BACKENDS)
def test_an_event_does_not_wait_for_a_join(run, backend):
    events = '{at = 0, shape.delay = "50s"}, {at = 0.1, add = 1}, {at = 0.2, partition = 1}'
    lookups = "workload = { lookups_per_s = 20, timeout = 0.1 }"  # some wait for the newcomer
    result = run(f"peers = 2\nduration = 1\nevents = [{events}]\n{lookups}", backend=backend)
    assert [each.action for each in result.recording.happenings] == ["shape", "add", "partition"]
    assert (result.summary.peers, result.summary.deaths) == (2, {})  # it is still joining


def test_a_seed_gives_the_same_result_after_other_runs_whatever_the_app_keeps(run, tmp_path):
    (tmp_path / "memory.py").write_text("seen = set()")
    app = """
import asyncio, numpy, memory
async def main(peer):
    memory.seen.add(peer)
    await asyncio.sleep(3)
    records, ids = set(peer.neighbors), {each.id for each in peer.neighbors}
    return [each.id for each in (*memory.seen, *records)], list(ids), numpy.random.random()
"""
    text = "peers = 8\nduration = 3"
    first = run(text, app)
    run(text, app, seed=1)
    assert run(text, app).summary.apps == first.summary.apps
    assert run_experiment(first.scenario).summary.apps == first.summary.apps
    assert all(len(order) > 8 for order, _, _ in first.summary.apps.values())


@pytest.mark.parametrize("delay_ms", [0.05, 1.1])
def test_a_delay_keeps_its_fraction_of_a_millisecond(run, delay_ms):
    text = f'peers = 2\nduration = 1\nworkload.lookups_per_s = 20\nlinks.delay = "{delay_ms}ms"'
    taken = [call.latency_s for call in run(text).recording.calls if call.hops == 1]
    assert taken and taken == pytest.approx([2 * delay_ms / 1000] * len(taken))


def test_an_interval_ends_where_its_figures_range_does(run, scenario):
    summary = run("peers = 2\nduration = 1\nworkload.lookups_per_s = 2").summary
    trials = plan_sweep(scenario("peers = 2"), {"seed": [1, 2, 3]})
    samples = [(1.0, 0), (1.0, 0), (0.9, 3)]
    summaries = [replace(summary, success_ratio=r, abandoned=n) for r, n in samples]
    (row,) = tabulate(
        [
            Arm(
                {},
                {
                    t.scenario.seed: ArmRun(t.folder, s)
                    for t, s in zip(trials, summaries, strict=True)
                },
            )
        ]
    )
    assert row.figures["success_ratio"] == pytest.approx((fmean([1, 1, 0.9]), 0.8232, 1), abs=1e-4)
    assert row.figures["abandoned"] == pytest.approx((1, 0, 5.303))


def test_a_sweep_holds_one_matrix(scenario, tmp_path):
    (tmp_path / "m.csv").write_text("0,40\n40,0\n")
    base = scenario('peers = 2\nlinks.latency_matrix = "m.csv"')
    trials = plan_sweep(base, {"seed": [1, 2], "peers": [2, 3]})
    assert len({id(trial.scenario.conditions.round_trips_ms) for trial in trials}) == 1


def test_the_simulator_lets_go_of_dead_peers(run):
    app = """
import asyncio, gc
from overlay.sim import SimPeer
async def main(peer):
    if peer.id[0] in "012":
        print("machines", sum(type(each) is SimPeer for each in gc.get_objects()))
    await asyncio.sleep(3600)
"""
    result = run('peers = 5\nduration = 60\nevents = [{at = 0, churn.lifetime = "3s"}]', app)
    counts = [int(line.split()[-1]) for line in result.recording.log_lines if "machines" in line]
    assert len(counts) > 12 and max(counts) < 55
