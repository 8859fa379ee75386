"""Scenarios with a map, a strategy or a topology of one's own, and how they are compared."""

import shutil
from collections import Counter

import pytest

from overlay.experiment import ScenarioError, read_scenario, run_experiment, write_results
from overlay.model import Router, read_map, static_network, write_map
from tests.experiment.conftest import BACKENDS, rows
from tests.isolation import PROJECT

EXAMPLES = PROJECT / "examples" / "experiments"
OWN_OGF = """
def next_hop(me, neighbors, packet):
    best = min(neighbors, key=packet.distance)
    return best if packet.distance(best) < packet.distance(me) else None
"""
ON_A_MAP = 'map = "map.edge"\nprocesses = 2\nduration = "2s"\nworkload.lookups_per_s = 60\n'
SMALL = 'peers = 12\nprocesses = 2\nduration = "2s"\nworkload.lookups_per_s = 20\n'


@pytest.fixture
def network(tmp_path):
    """A third of its links are left out, so that it has local minima."""
    whole = static_network(40, gamma=3.0, seed=2)
    thinned = whole.with_links([link for at, link in enumerate(whole.links) if at % 3])
    write_map(thinned.largest_component(), tmp_path / "map.edge")
    return read_map(tmp_path / "map.edge")


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_users_ogf_takes_the_built_in_paths(run, network, tmp_path, backend):
    (tmp_path / "ogf.py").write_text(OWN_OGF)
    recording = run(ON_A_MAP, forwarding="ogf.py", backend=backend).recording
    index, router = recording.indices, Router(network, "ogf")
    assert {call.outcome for call in recording.calls} == {"ok", "no_route"}
    for call in recording.calls:
        trace = router.route(index[call.origin], index[call.target])
        assert [index[each] for each in call.path] == (trace.path if trace.delivered else [])


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_strategy_that_raises_fails_the_run_with_its_traceback(run, tmp_path, backend):
    source = "def next_hop(me, neighbors, packet):\n    return packet.params['wieght']\n"
    (tmp_path / "typo.py").write_text(source)
    result = run(SMALL, forwarding="typo.py", backend=backend)
    assert not result.summary.ok and "routing_error" in result.summary.failures
    assert set(result.summary.routing_errors.values()) == {"KeyError: 'wieght'"}
    assert result.summary.routing_errors.keys() <= result.recording.indices.keys()
    assert 'typo.py", line 2, in next_hop' in "\n".join(result.recording.log_lines)


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_results_account_for_every_relay(run, tmp_path, backend):
    result = run(SMALL, topology="chord", backend=backend, **{"params.successors": 1})
    write_results(result, tmp_path / "out")
    calls, peers = (rows(tmp_path / "out" / name) for name in ("calls.csv", "peers.csv"))
    relayed = Counter(each for call in calls for each in call["path"].split()[1:-1])
    summary = result.summary
    assert (summary.success_ratio, summary.lookups_of, len(peers)) == (1, "keys", 12)
    assert Counter({peer["id"]: int(peer["relayed"]) for peer in peers}) == relayed
    assert summary.busiest_share == max(relayed.values()) / len(calls)
    assert all(len(call["modes"].split()) == int(call["hops"]) for call in calls)
    assert summary.hops_by_mode.keys() == {"table", "last"} and summary.mean_stretch >= 1
    assert sum(summary.hops_by_mode.values()) == pytest.approx(summary.mean_hops)
    assert "Load by peer" in (tmp_path / "out" / "report.html").read_text()


def test_upkeep_does_not_grow_with_the_workload(run):
    text = 'peers = 12\nduration = "60s"\n'
    idle = run(text).summary
    busy = run(text + "workload = { lookups_per_s = 10, puts_per_s = 10 }").summary
    assert idle.workload_bytes_per_peer_s == 0 < idle.upkeep_bytes_per_peer_s
    assert busy.upkeep_bytes_per_peer_s < 2 * idle.upkeep_bytes_per_peer_s
    assert busy.workload_bytes_per_peer_s > 10 * idle.upkeep_bytes_per_peer_s


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_mesh_goes_round_cut_links_and_takes_a_peer_back(run, network, backend):
    events = [{"at": 0.5, "cut": 4}, {"at": 0.5, "kill": 1}, {"at": 3, "restart": True}]
    changes = {"topology": "mesh", "duration": 6, "workload.timeout": 30, "events": events}
    result = run(ON_A_MAP.replace("60", "20"), backend=backend, **changes)
    assert result.summary.ok and result.summary.peers == len(network)
    assert result.summary.success_ratio == 1
    cut = result.recording.happenings[0]
    links = {frozenset(pair) for pair in zip(cut.peers[::2], cut.peers[1::2], strict=True)}
    later = (call.path for call in result.recording.calls if call.time_s > cut.time_s + 1.5)
    assert len(links) == 4
    assert links.isdisjoint(frozenset(p[n : n + 2]) for p in later for n in range(len(p)))


def test_a_folder_of_results_holds_the_map_and_the_code(run, network, tmp_path):
    (tmp_path / "ogf.py").write_text(OWN_OGF)
    write_results(first := run(ON_A_MAP, forwarding="ogf.py"), tmp_path / "out")
    for name in ("ogf.py", "map.edge", "map.coord"):
        (tmp_path / name).unlink()
    again = run_experiment(read_scenario(tmp_path / "out" / "scenario.toml"))
    assert again.summary == first.summary


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ('peers = 3\ntopology = "mesh"', "topology: mesh needs a map"),
        ('peers = 3\ntopology = "cord"', "topology: .*did you mean 'chord'"),
        ('peers = 3\nforwarding = "none.py"', "forwarding: .*a Python file that exists"),
        ('peers = 3\ntopology = "chord"\nparams.successors = 0', "params: .*params.successors"),
        ('peers = 3\ntopology = "chord"\nworkload.puts_per_s = 1', "workload: .*stores no values"),
        ("peers = 3\nparams.day = 2020-01-01", "params: the parameter day must be"),
        ("peers = 3\nevents = [{ at = 1, cut = 1 }]", "events.1.cut: only a map"),
        ('peers = 3\nmap = "map.edge"', "peers: a map has a peer for each"),
        ('map = "map.edge"\ntopology = "chord"', "map: the chord topology makes its own links"),
        ('map = "map.edge"\nevents = [{ at = 1, add = 1 }]', "events.1.add: a map has no room"),
        ('map = "map.edge"\nevents = [{ at = 1, cut = 999 }]', "events.1.cut: this takes 999 of"),
        ('map = "absent.edge"', "map: .*absent.edge"),
    ],
)
def test_a_mistake_is_named_with_its_key(scenario, network, text, problem):
    with pytest.raises(ScenarioError, match=problem):
        scenario(text)


def test_a_parameter_that_nothing_reads_is_noted(scenario):
    notes = scenario('peers = 3\ntopology = "kademlia"\nparams = { k = 8, alhpa = 2 }').notes
    assert notes == ("params.alhpa: the kademlia topology has no such setting",)


def test_a_table_says_when_it_sets_keys_beside_peers(cli):
    (cli.home / "small.toml").write_text(SMALL)
    result = cli.run("run", "small.toml", "--sweep", "topology=paper,chord", "--out", "out")
    header, paper, chord = (line.split() for line in result.stdout.splitlines())
    assert (header[1:3], paper[1], chord[1]) == (["lookups", "of"], "peers", "keys")
    assert [row["lookups_of"] for row in rows(cli.home / "out" / "runs.csv")] == ["peers", "keys"]
    assert "which is an easier task" in (cli.home / "out" / "report.html").read_text()


def means(result, figure):
    return [row["figures"][figure]["mean"] for row in result["sweep"]]


def test_the_ring_example_shows_what_long_links_save(cli):
    result = cli.json("run", EXAMPLES / "ring.toml", "--set", "peers=40", "--set", "duration=3s")
    none, one, three = means(result, "mean_hops")
    assert result["ok"] and none > 1.5 * one > 1.5 * three


@pytest.mark.slow
def test_the_load_aware_example_relieves_the_hubs(cli):
    small = "--set", "duration=10s", "--set", "events.1.shape.peer_bandwidth=600kbit"
    result = cli.json("run", EXAMPLES / "load-aware.toml", *small)
    plain, aware = means(result, "busiest_share")
    assert aware < plain / 2 and means(result, "success_ratio")[1] == 1
    plain, aware = means(result, "latency_s.p99")
    assert aware < plain / 2


@pytest.mark.slow
def test_the_rivals_example_compares_three_overlays(cli):
    small = "--set", "peers=30", "--set", "duration=20s", "--seed", "1"
    result = cli.json("run", EXAMPLES / "rivals.toml", *small)
    assert min(means(result, "success_ratio")) > 0.98
    ours, chord, kademlia = means(result, "mean_messages")
    assert ours < chord < kademlia


def test_a_run_of_iterative_lookups_has_no_busiest_relay(scenario):
    text = (
        'peers = 30\ntopology = "kademlia"\nparams.k = 3\nduration = 2\nworkload.lookups_per_s = 50'
    )
    summary = run_experiment(scenario(text)).summary
    assert summary.mean_rounds > 1
    assert (summary.busiest_share, summary.mean_stretch) == (None, None)


@pytest.mark.slow
def test_a_check_of_iterative_lookups_finds_no_relay_and_no_stretch(cli):
    cli("swarm", "up", 7, "--processes", 1, "--topology", "kademlia", "--param", "k=3")
    report = cli.json("swarm", "check", "--lookups", 50)
    assert report["mean_hops"] > 1
    assert (report["busiest_share"], report["mean_stretch"]) == (0, None)


@pytest.mark.slow
def test_the_commands_take_a_strategy_and_a_topology(cli, network):
    for name in ("ring.py", "load_aware.py"):
        shutil.copy(EXAMPLES / name, cli.home)
    routed = cli.json("route", "map.edge", "--algorithm", "load_aware.py", "--param", "weight=1")
    assert (routed["algorithm"], routed["success_ratio"]) == ("load_aware.py", 1)
    choices = "--topology", "ring.py", "--forwarding", "load_aware.py", "--param", "far_links=1"
    peers = cli.json("swarm", "up", 6, "--processes", 1, *choices)["peers"]
    assert {(p["topology"], p["forwarding"]) for p in peers} == {("custom-ring", "load_aware.py")}
    assert cli.json("swarm", "check", "--lookups", 50)["ok"]
    (cli.home / "ring.py").unlink()
    assert "ended 6 peers" in cli("swarm", "down")
