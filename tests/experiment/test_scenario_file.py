import re

import pytest

from overlay.experiment import ScenarioError, read_scenario
from overlay.experiment.sweep import estimate, plan_sweep


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("peer = 3", "peer: there is no such key; did you mean 'peers'?"),
        ("seed = 3", "peers: this key is needed"),
        ('peers = "3"', "peers: expected a whole number"),
        ("peers = 3\nduration = 5m", "line 2, column 13) in 'duration = 5m'"),
        ('peers = 3\nduration = "5 mins"', "duration: '5 mins' is not a duration"),
        (
            'peers = 3\nlinks.dealy = "1ms"',
            "links.dealy: there is no such key; did you mean 'delay'",
        ),
        ("peers = 3\nlinks.delay = 25", "links.delay: 25 needs a unit"),
        ('peers = 3\nlinks.loss = "100%"', "links.loss: the loss must be under 100%"),
        ('peers = 3\nlinks.latency_matrix = "absent.txt"', "absent.txt: cannot be read"),
        ("peers = 3\nworkload.lookups_per_sec = 1", "did you mean 'lookups_per_s'"),
        ("peers = 3\nworkload.subscribers = 4", "workload.subscribers: expected"),
        ("peers = 3\nworkload.puts_per_s = -1", "workload.puts_per_s: expected a number"),
        ('peers = 3\ntopology = "paper"\nworkload.puts_per_s = 1', "stores no values"),
        ('peers = 3\ntopology = "resiliant"', "did you mean 'resilient'"),
        ('peers = 3\napp = "absent.py"', "app: there is no app 'absent.py'"),
        ('peers = 3\n[events]\nat = "1s"', "begin each event with a line [[events]]"),
        ("peers = 3\nevents = [{at = 1, kil = 1}]", "events.1.kil: there is no such key; did you"),
        ("peers = 3\nevents = [{at = 1, kill = {hub = 1}}]", "did you mean 'hubs'"),
        ('peers = 3\nevents = [{at = 1, kill = "120%"}]', "events.1.kill: expected a number of"),
        ("peers = 3\nevents = [{at = 1, kill = 3}]", "events.1.kill: this takes 3 of the 3"),
        ('peers = 3\nevents = [{at = "1m", heal = true}]', "events.1.at: this is after the end"),
        ("peers = 3\nevents = [{at = 1, kill = 1, add = 1}]", "exactly one of"),
        ("peers = 3\nevents = [{at = 2, add = 1}, {at = 1, partition = 1}]", "events.1.add: this"),
        ('peers = 3\nexpect.succes_ratio = ">= 1"', "did you mean 'success_ratio'"),
        ('peers = 3\nexpect.lost_writes = "none"', "expect.lost_writes: expected a comparison"),
        ("peers = 3\nsweep.seed = 5", "sweep.seed: expected a list"),
        pytest.param("x = " + "[" * 2000 + "]" * 2000, "nested over 16", id="lists"),
        pytest.param("x = " + "{a=" * 20 + "1" + "}" * 20, "nested over 16", id="tables"),
        pytest.param("sweep" + ".a" * 200_000 + " = 1", "nested over 16", id="dots"),
        pytest.param("peers = " + "9" * 5000, "thousands of digits", id="digits"),
        pytest.param("#" * 2_000_000, "at most 1 MiB", id="size"),
        ('peers = 3\nduration = "9999d"', "duration: it can be at most 365 days"),
        ("peers = 3\nworkload.gets_per_s = 1e6", "workload: it has 30,000,000 calls"),
        ('peers = 99\nevents = [{at = 0, churn.lifetime = "1ms"}]', "would start about 2,970,099"),
        ("peers = 199999\nevents = [{at = 0, add = 2}]", "at most 200,000 peers can run at once"),
        (
            "peers = 3\nevents = [{at = 0, churn.lifetime = 9}, {at = 20, kill = 50}]",
            "events.2.kill: this takes 50 of the",
        ),
        (
            'peers = 3\nbackend = "local"\nprocesses = 2\nevents = [{at = 0, freeze = 1}]',
            "processes: only a whole process can freeze",
        ),
    ],
)
def test_a_mistake_is_named_with_its_key(scenario, text, message):
    with pytest.raises(ScenarioError, match=r"scenario\.toml: .*" + re.escape(message)):
        scenario(text)


def test_a_file_from_a_windows_editor_is_read(tmp_path):
    (file := tmp_path / "a.toml").write_bytes('peers = 3\r\nduration = "5m"\r\n'.encode("utf-16"))
    assert read_scenario(file).duration_s == 300


def test_expectations_take_units_and_dotted_names(scenario):
    text = 'peers = 3\n[expect]\nlatency_s.p99 = "< 500ms"\nsuccess_ratio = ">=99%"\npeers = 3'
    found = [(e.figure, e.comparison, e.bound) for e in scenario(text).expectations]
    assert found == [("latency_s.p99", "<", 0.5), ("success_ratio", ">=", 0.99), ("peers", "==", 3)]


def test_a_sweep_reaches_into_events_and_checks_every_combination_first(scenario):
    base = scenario("peers = 9\nevents = [{at = 1, kill = {hubs = 1}}]")
    trials = plan_sweep(base, {"events.1.kill.hubs": [2, "50%"], "seed": [4, 5]})
    assert [(t.scenario.events[0].amount.of(8), t.scenario.seed) for t in trials] == [
        *((2, 4), (2, 5), (4, 4), (4, 5))
    ]
    assert len({trial.folder for trial in trials}) == 4
    with pytest.raises(ScenarioError, match=r"links\.delay: 'soon'"):
        plan_sweep(base, {"links.delay": ["1ms", "soon"]})
    with pytest.raises(ScenarioError, match="events count from 1"):
        plan_sweep(base, {"events.0.at": [2]})
    with pytest.raises(ScenarioError, match="over 10,000 runs"):
        plan_sweep(base, {f"key {n}": range(1000) for n in range(9)})


@pytest.mark.parametrize(("count", "t"), [(2, 12.706), (5, 2.776), (11, 2.228), (31, 2.042)])
def test_an_interval_is_students(count, t):
    values = [0.0] * (count - 1) + [float(count)]  # whose mean and standard error are both 1
    assert estimate(values) == pytest.approx((1, 1 - t, 1 + t), abs=1e-3)
