import json
import signal
from dataclasses import replace
from math import inf
from pathlib import Path
from statistics import median

import pytest

from overlay.experiment import read_scenario, run_experiment, write_results
from overlay.experiment.summary import summarise
from tests.experiment.conftest import rows
from tests.isolation import PROJECT
from tests.swarm.support import eventually

EXAMPLES = PROJECT / "examples" / "experiments"
EVERY_EVENT = """
peers = 6
duration = "9s"
app = "dice.py"
links.delay = "5ms"
workload = { lookups_per_s = 10, puts_per_s = 4, gets_per_s = 4, keys = 10 }
events = [
    { at = "0.5s", add = 2 },
    { at = "1s", kill = { hubs = 1 } },
    { at = "2s", restart = true },
    { at = "3s", leave = { random = 1 } },
    { at = "4s", freeze = 1 },
    { at = "5s", thaw = true },
    { at = "5.5s", shape = { delay = "30ms" } },
    { at = "7s", partition = { random = 1 } },
    { at = "8s", heal = true },
]
expect = { peers = "== 7", lookups = ">= 80", lost_writes = "== 0", stale_reads = "== 0" }
"""
DICE = "import random\nasync def main(peer): return {'id': peer.id, 'roll': random.random()}"


@pytest.mark.parametrize("backend", ["sim", pytest.param("local", marks=pytest.mark.slow)])
def test_one_file_with_every_event_runs_on_either_backend(cli, backend):
    (cli.home / "dice.py").write_text(DICE)
    (cli.home / "all.toml").write_text(EVERY_EVENT)
    summary = cli.json("run", "all.toml", "--backend", backend, "--out", "out")
    assert summary == json.loads((cli.home / "out" / "summary.json").read_text())
    assert summary["ok"] and len(summary["apps"]) == 7
    assert all(result["id"] == peer_id for peer_id, result in summary["apps"].items())
    calls = rows(cli.home / "out" / "calls.csv")
    assert len(calls) == 90 + 36 + 36
    lookups = [c for c in calls if c["kind"] == "lookup" and c["outcome"] == "ok"]
    assert all(float(c["latency_s"]) >= 0.007 * int(c["hops"]) for c in lookups)
    assert [event["action"] for event in rows(cli.home / "out" / "events.csv")] == [
        *("add", "kill", "restart", "leave", "freeze", "thaw", "shape", "partition", "heal")
    ]
    assert len(rows(cli.home / "out" / "timeseries.csv")) == 9
    assert "joined with" in (cli.home / "out" / "peers.log").read_text()
    assert cli.workers() == []


@pytest.mark.slow
def test_a_simulated_run_replays_byte_for_byte_in_another_process(cli):
    (cli.home / "dice.py").write_text(DICE)
    (cli.home / "all.toml").write_text(EVERY_EVENT.replace('"5ms"', '"5ms"\nlinks.loss = "1%"'))

    def files(name, *options):
        cli.run("run", "all.toml", "--out", name, *options, env={"PYTHONHASHSEED": str(len(name))})
        files = filter(Path.is_file, (cli.home / name).rglob("*"))
        return {str(file.relative_to(cli.home / name)): file.read_bytes() for file in files}

    first = files("a")
    assert len(first) > 20 and first == files("bb")
    assert first["calls.csv"] != files("c", "--seed", 2)["calls.csv"]


def test_calls_keep_their_schedule_however_slow_the_answers_are(scenario):
    run = run_experiment(
        scenario("peers=3\nduration=2\nlinks.delay='400ms'\nworkload.puts_per_s=5")
    )
    assert [call.time_s for call in run.recording.calls] == pytest.approx(
        [n / 5 for n in range(10)]
    )
    assert run.summary.put_latency_s.p50 >= 0.8


def test_the_checker_counts_the_writes_that_a_mass_kill_loses(scenario):
    text = "peers = 20\nduration = 10\nworkload.puts_per_s = 20\nevents = [{at = 10, kill = 18}]"
    assert run_experiment(scenario(text)).summary.lost_writes > 10


@pytest.mark.slow
def test_a_miss_and_a_failing_app_make_the_status_1_and_the_report_keeps_text_as_text(cli):
    (cli.home / "bad.py").write_text("async def main(peer): raise ValueError('<script>')")
    (cli.home / "a.toml").write_text('peers = 2\napp = "bad.py"  # </pre>\nexpect.peers = "> 2"')
    line = cli.run("run", "a.toml").stderr.splitlines()[-1]
    assert "peers is 2, not > 2; the app failed on 2 peers" in line and "ValueError" in line
    report = (cli.home / "results" / "a-1" / "report.html").read_text()
    assert "&lt;script&gt;" in report and "<script" not in report and report.count("</pre>") == 1
    assert "is not empty" in cli.error("run", "a.toml", "--out", "results/a-1")
    assert cli.run("run", "a.toml", "--out", "results/a-1", "--force").returncode == 1


@pytest.mark.slow
def test_ctrl_c_leaves_no_peer_and_no_swarm(cli):
    (cli.home / "long.toml").write_text('peers = 3\nduration = "1h"\nworkload.lookups_per_s = 20')
    process = cli.start("run", "long.toml", "--backend", "local")
    assert eventually(lambda: "running" in process.stderr.readline())
    process.send_signal(signal.SIGINT)
    assert process.wait(60) == 130
    assert cli.workers() == [] and cli("swarm", "list") == "no swarm is up\n"


@pytest.mark.slow
def test_the_hub_loss_example_shows_which_topology_survives(cli):
    result = cli.json(
        "run",
        EXAMPLES / "hub-loss.toml",
        "--set",
        "peers=50",
        "--set",
        "workload.lookups_per_s=8",
        "--out",
        "out",
    )
    paper, resilient = (row["figures"]["success_ratio"] for row in result["sweep"])
    assert paper["high"] < 0.9 and resilient["low"] > 0.99
    assert len(rows(cli.home / "out" / "runs.csv")) == 6
    assert (cli.home / "out" / "2-resilient" / "seed-3" / "report.html").exists()
    assert "topology = paper" in (cli.home / "out" / "report.html").read_text()


@pytest.mark.slow
def test_the_churn_example_replaces_peers_and_loses_nothing():
    run = run_experiment(read_scenario(EXAMPLES / "churn.toml"))
    actions = [each.action for each in run.recording.happenings]
    assert run.summary.ok and min(actions.count("churn kill"), actions.count("churn add")) > 4


@pytest.mark.slow
def test_the_partition_example_is_stale_only_while_it_is_cut(tmp_path):
    write_results(run := run_experiment(read_scenario(EXAMPLES / "partition.toml")), tmp_path)
    assert run.summary.ok and run.summary.stale_reads_in_partitions > 0
    assert run.recording.gave_up_s > 25
    for unexcused in (
        summarise(replace(run.scenario, on_partition="wait"), run.recording),
        summarise(run.scenario, replace(run.recording, gave_up_s=inf)),
    ):
        assert not (unexcused.ok or unexcused.stale_reads_in_partitions)
    ((cut_s, merged_s),) = run.recording.partitions
    assert cut_s == pytest.approx(10) and 60 < merged_s < 80
    assert "cut off 8 peers" in (tmp_path / "report.html").read_text()


def test_the_app_example_measures_the_delay_of_each_hop():
    results = run_experiment(read_scenario(EXAMPLES / "ping.toml")).summary.apps.values()
    assert len(results) == 12 and median(result["neighbor_ms"] for result in results) == 50


@pytest.mark.parametrize("backend", ["sim", pytest.param("local", marks=pytest.mark.slow)])
def test_races_watches_discovery_and_a_topic_outlive_a_hub(scenario, tmp_path, backend):
    text = """
    peers = 5
    duration = "2s"
    events = [{ at = "1s", kill = { hubs = 1 } }]
    [workload]
    races_per_s = 4
    discovers_per_s = 4
    publishes_per_s = 10
    watchers = 5
    announcers = 3
    subscribers = 5
    """
    run = run_experiment(scenario(text, backend=backend))
    summary = run.summary
    assert (summary.double_winners, summary.watch_faults, summary.failures) == (0, 0, {})
    assert min(summary.races_ok, summary.discovers_ok) >= 4
    assert summary.delivery_ratio == 1 and summary.deliveries == 4 * summary.publishes_ok >= 40
    assert sum(len(watch.states) for watch in run.recording.coordination.watches) > 8
    write_results(run, tmp_path / "out")
    assert "messages delivered" in (tmp_path / "out" / "report.html").read_text()
