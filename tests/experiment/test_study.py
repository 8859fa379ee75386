"""Groups, Zipf keys, sessions, and what apps get from `run`."""

from collections import Counter
from statistics import fmean, median

import pytest

from overlay.experiment import ScenarioError, write_results
from overlay.experiment.plan import Plan
from overlay.sim import Simulation
from tests.experiment.conftest import BACKENDS, rows
from tests.experiment.test_routing import EXAMPLES

SMALL = 'peers = 8\nprocesses = 2\nduration = "3s"\n'
TRACE = "peer,joins_s,leaves_s\na,0.2,1\nb,0.4,\na,1.5,99\nlate,50,60\n"


def steps(scenario):
    return [(time_s, decide()) for time_s, decide in Plan(scenario).moments()]


def test_groups_take_their_shares_and_keep_members_as_they_grow(scenario):
    def members(share):
        groups = [{"name": "a", "share": share}, {"name": "b", "count": 7}]
        casting = scenario("peers = 50", groups=groups).casting()
        return [casting.role_of(index).group for index in range(5050)]

    fifth, half = members("20%"), members("50%")
    assert Counter(fifth[:50]) == {"a": 10, "b": 7, None: 33}
    assert fifth[50:].count("a") == pytest.approx(1000, rel=0.1) and "b" not in fifth[50:]
    assert all(later == "a" for first, later in zip(fifth, half, strict=True) if first == "a")


GROUPS = """
workload.lookups_per_s = 10
params = { word = "usual", kept = 1 }
[[groups]]
name = "hidden"
count = 2
outbound_only = true
params.word = "hidden"
[[groups]]
name = "small"
share = "25%"
limits.max_payload_bytes = 10
app = "other.py"
[[groups]]
name = "hubs"
hubs = 1
params.word = "hub"
"""
TELLS = """
from overlay import TooLarge
async def main(peer, run):
    await run.started()
    try:
        await peer.request(peer.id, "echo", bytes(11))
    except TooLarge:
        return NAME, run.index, run.group, "too large"
    return NAME, run.index, run.group, run.params, peer.outbound_only
"""


@pytest.mark.parametrize("backend", BACKENDS)
def test_each_group_gets_what_it_names(run, tmp_path, backend):
    (tmp_path / "other.py").write_text(f"NAME = 'other'{TELLS}")
    result = run(SMALL + GROUPS, f"NAME = 'usual'{TELLS}", backend=backend)
    write_results(result, tmp_path / "out")
    expected = {
        "": ["usual", None, {"word": "usual", "kept": 1}, False],
        "hidden": ["usual", "hidden", {"word": "hidden", "kept": 1}, True],
        "small": ["other", "small", "too large"],
        "hubs": ["usual", "hubs", {"word": "hub", "kept": 1}, False],
    }
    peers = rows(tmp_path / "out" / "peers.csv")
    assert Counter(peer["group"] for peer in peers) == {"": 3, "hidden": 2, "small": 2, "hubs": 1}
    for peer in peers:
        name, *rest = expected[peer["group"]]
        assert result.summary.apps[peer["id"]] == [name, int(peer["index"]), *rest]
    assert result.summary.ok and result.summary.success_ratio == 1


@pytest.mark.parametrize("backend", BACKENDS)
def test_hubs_take_their_strategy_and_their_app_at_time_0(run, tmp_path, backend):
    (tmp_path / "none.py").write_text("def next_hop(me, neighbors, packet): ...")
    (tmp_path / "hub.py").write_text("async def main(peer): return 'hub'")
    groups = [{"name": "hubs", "hubs": 2, "forwarding": "none.py", "app": "hub.py"}]
    keys = {"peers": 14, "groups": groups, "workload.lookups_per_s": 30, "backend": backend}
    result = run(SMALL, **keys)
    loads, hubs = result.recording.loads, result.recording.groups.keys()
    assert result.summary.apps == dict.fromkeys(hubs, "hub") and len(hubs) == 2
    others = [load.links for peer_id, load in loads.items() if peer_id not in hubs]
    assert min(loads[each].links for each in hubs) >= max(others)
    assert result.summary.failures.keys() == {"no_route"}
    assert all(hubs.isdisjoint(call.path[:-1]) for call in result.recording.calls)


def test_a_groups_bandwidth_holds_for_its_newcomers_too(run):
    source = """
async def main(peer, run):
    await run.started()
    clock = __import__("asyncio").get_running_loop().time
    began = clock()
    await peer.request(peer.neighbors[0], "echo", bytes(10_000))
    return clock() - began
"""
    groups = [{"name": "thin", "share": "100%", "peer_bandwidth": "400kbit"}]
    result = run(SMALL, source, peers=2, groups=groups, events=[{"at": 1, "add": 1}])
    assert len(result.summary.apps) == 3 and min(result.summary.apps.values()) > 0.39


BARRIERS = """
import asyncio
async def main(peer, run):
    run.record("early", 1)
    await run.started()
    if run.index == 1:
        return
    if run.index == 2:
        run.record("last_words", -2.5)
        await asyncio.sleep(1)
        return await peer.abort()
    for turn in range(3):
        await asyncio.sleep(0.03 * run.index)
        run.record("arrived", turn)
        await run.barrier("turn")
        run.record("left", turn)
"""


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_barrier_waits_for_all_but_the_dead_and_no_record_is_lost(run, tmp_path, backend):
    expect = {"metrics": {"left": {"count": 18}}, "metrics.last_words.mean": "< 0"}
    result = run(SMALL, BARRIERS, backend=backend, duration=6, expect=expect)
    assert result.summary.ok and len(result.summary.expectations) == 2
    samples, metrics = result.recording.samples, result.summary.metrics
    for turn in range(3):
        times = ([s.time_s for s in samples if s[2:] == (n, turn)] for n in ("arrived", "left"))
        arrived, left = times
        assert len(left) == 6 and max(*arrived, 0.9) <= min(left)
    assert (metrics["early"].sum, metrics["left"].mean, metrics["left"].p99) == (8, 1, 2)
    write_results(result, tmp_path / "out")
    series = rows(tmp_path / "out" / "timeseries.csv")
    assert sum(int(row["metrics.left.count"]) for row in series) == 18
    assert len(rows(tmp_path / "out" / "metrics.csv")) == 8 + 1 + 2 * 18


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_killed_peers_records_count_and_its_restart_is_cued_again(run, backend):
    source = "async def main(peer, run):\n    await run.started()\n    run.record('began', 1)"
    events = [{"at": 1, "kill": 3}, {"at": 1, "restart": True}]
    result = run(SMALL, source, events=events, backend=backend, processes=8, duration=4)
    assert result.summary.metrics["began"].count == 11


@pytest.mark.parametrize(
    ("call", "problem"),
    [
        ("run.record('x', 'fast')", "a metric's value"),
        ("run.record('x', float('nan'))", "cannot take nan"),
        ("run.record('', 1)", "1 to 64 printable characters"),
        ("[run.record(str(n), 1) for n in range(257)]", "can record 256 metrics"),
    ],
)
def test_a_bad_record_fails_the_app(run, call, problem):
    summary = run("peers = 1\nduration = 1", f"async def main(peer, run): {call}").summary
    assert not summary.ok and problem in next(iter(summary.app_errors.values()))


def test_outside_a_run_an_app_starts_at_once_and_has_no_barrier():
    async def main(peer, run):
        await run.started()
        run.record("x", run.index)
        await run.barrier("never")

    with Simulation(app=main) as simulation:
        simulation.grow(1)
        assert "Unsupported: a barrier needs" in next(iter(simulation.app_errors.values()))


def test_zipf_keys_fall_off_by_their_exponent(run):
    workload = {"lookups_per_s": 3000, "gets_per_s": 1000, "keys": 20, "zipf": 1.0}
    calls = run("peers = 1\nduration = 2", workload=workload).recording.calls
    for kind in ("lookup", "get"):
        counts = Counter(call.target for call in calls if call.kind == kind)
        shares = [counts[f"workload-{rank}"] / counts.total() for rank in (0, 1, 3)]
        assert shares == pytest.approx([0.278, 0.139, 0.069], abs=0.025) and len(counts) == 20


@pytest.mark.parametrize(
    ("law", "shape", "median_s"),
    [("weibull", 0.5, 24.0), ("weibull", 2, 93.9), ("pareto", 3, 52.0)],
)
def test_sessions_follow_their_law_and_the_network_keeps_its_size(scenario, law, shape, median_s):
    events = [{"at": 0, "churn": {"lifetime": 100, law: shape}}]
    began, lengths, size, sizes = {}, [], 500, []
    for time_s, step in steps(scenario("peers = 500\nduration = 4000", events=events)):
        for peer in step.peers:
            size += 1 if step.action == "churn add" else -1
            if step.action == "churn add" and time_s < 1000:
                began[peer] = time_s
            elif peer in began:
                lengths.append(time_s - began[peer])
        sizes.append(size)
    assert (fmean(lengths), median(lengths)) == pytest.approx((100, median_s), rel=0.1)
    assert 400 < min(sizes) < max(sizes) < 600


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_trace_brings_a_peer_back_with_its_id(run, tmp_path, backend):
    (tmp_path / "sessions.csv").write_text(TRACE)
    events = [{"at": 0.5, "churn": {"trace": "sessions.csv"}}]
    result = run(SMALL, events=events, backend=backend)
    index, churn = result.recording.indices, result.recording.happenings[1:-1]
    assert [(each.action, index[each.peers[0]]) for each in churn] == [
        *(("churn add", 8), ("churn add", 9), ("churn kill", 8), ("churn add", 8))
    ]
    assert [time_s for time_s, _ in steps(result.scenario)] == [0.5, 0.7, 0.9, 1.5, 2.0, 3.0]
    assert result.summary.ok and result.summary.peers == 10
    assert "sessions.csv" in result.inputs.files


def test_a_settled_start_takes_events_and_outbound_peers(run):
    text = """
    peers = 40
    start = "settled"
    duration = 20
    workload = { lookups_per_s = 10, puts_per_s = 3, gets_per_s = 3 }
    groups = [{ name = "hidden", count = 3, outbound_only = true }]
    events = [{ at = 2, kill = { hubs = 2 } }, { at = 6, add = 3 }, { at = 10, restart = true }]
    expect = { success_ratio = 1, lost_writes = 0, stale_reads = 0, peers = 43, puts_ok = 60 }
    """
    assert run(text).summary.ok


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("groups = [{ name = 'a' }]", "groups.1.name: a group needs exactly one of"),
        ("groups = [{ count = 1 }]", "groups.1.name: this key is needed"),
        ("groups = [{ name = 'a', count = 1 }, { name = 'a', count = 1 }]", "groups.2.name: an"),
        ("groups = [{ name = 'a', count = 5 }, { name = 'b', share = '50%' }]", "take 9 of the 8"),
        ("groups = [{ name = 'a', hubs = 1, outbound_only = true }]", "before the hubs are known"),
        ("groups = [{ name = 'a', count = 8, outbound_only = true }]", "at least one of the first"),
        ("groups = [{ name = 'a', count = 1, limits.max_hop = 1 }]", "did you mean 'max_hops'"),
        ("groups = [{ name = 'a', count = 1, forwarding = 'ogf' }]", "groups.1: .*rule of its own"),
        ("events = [{ at = 0, churn = { lifetime = 9, pareto = 1 } }]", "sessions have no mean"),
        ("events = [{ at = 0, churn = { lifetime = 9, trace = 't.csv' } }]", "lifetime: a trace"),
        ("events = [{ at = 2.9, churn = { trace = 't.csv' } }]", "must count from the event"),
        ("start = 'settled'\nbackend = 'local'", "start: only the resilient"),
        ("expect.metrics.x.avg = 1", "expect.metrics.x.avg: there is no such key"),
    ],
)
def test_a_mistake_is_named_with_its_key(scenario, tmp_path, text, problem):
    (tmp_path / "t.csv").write_text(TRACE)
    with pytest.raises(ScenarioError, match=problem):
        scenario(SMALL + text)


@pytest.mark.slow
def test_the_droppers_example_says_how_much_they_hurt(cli):
    small = "--set", "peers=40", "--set", "duration=8s", "--sweep", "groups.droppers.share=0%,30%"
    cli("run", EXAMPLES / "droppers.toml", *small, "--jobs", 2, "--out", "out")
    differences = rows(cli.home / "out" / "differences.csv")
    (loss,) = (row for row in differences if row["figure"] == "success_ratio")
    assert (
        loss["runs"] == "5" and float(loss["low"]) < float(loss["mean"]) < float(loss["high"]) < 0
    )
