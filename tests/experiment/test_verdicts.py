"""A run accounts for everything that happened in it."""

import signal
import sys

import psutil
import pytest

from overlay import OverlayError
from overlay.experiment import ScenarioError
from overlay.swarm.state import identity_of
from tests.experiment.conftest import BACKENDS
from tests.swarm.support import eventually, is_alive

IDS = [identity_of("0", index).id for index in range(8)]
"""Those of seed 0."""


def lines(*parts):
    return "\n".join(parts)


@pytest.mark.parametrize("backend", BACKENDS)
def test_an_apps_failure_counts_whatever_becomes_of_its_peer(run, backend):
    app = f"""
import asyncio
class Odd(BaseException): pass
print("imported")
async def main(peer):
    print('{{"from": "%s"}}' % peer.id)
    if peer.id == {IDS[1]!r}:
        async with asyncio.timeout(30):
            try:
                raise KeyError("before closing")
            finally:
                await peer.close()
    if await peer.get(peer.id) is None:
        await peer.put(peer.id, b"has run")
        raise Odd("the first time")
"""
    text = "peers = 4\nduration = 3\nevents = [{at = 0.5, kill = 2}, {at = 1, restart = 1}]"
    result = run(text, app, backend=backend)
    expected = dict.fromkeys(IDS[:4], "Odd: the first time")
    assert result.summary.app_errors == expected | {IDS[1]: "KeyError: 'before closing'"}
    assert not result.summary.ok and result.summary.deaths == {}
    for peer_id in IDS[:4]:
        printed = (line for line in result.recording.log_lines if f'"from": "{peer_id}"' in line)
        assert next(printed).count(peer_id) == 2


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_peer_that_its_app_stops_spoils_no_figure(run, backend):
    app = f"""
async def main(peer):
    if peer.id == {IDS[0]!r}:
        await peer.abort()
    if peer.id in {IDS[2:4]!r}:
        async with peer.subscribe("workload") as messages:
            await anext(messages)
        await (peer.abort() if peer.id == {IDS[2]!r} else peer.close())
"""
    workload = "lookups_per_s = 40, publishes_per_s = 5, subscribers = 7, announcers = 7"
    text = f"peers = 7\nduration = 3\nworkload = {{ {workload} }}"
    result = run(text, app, backend=backend)
    summary = result.summary
    assert (summary.ok, summary.peers, summary.failures) == (True, 4, {})
    assert summary.success_ratio == summary.delivery_ratio == 1 and summary.abandoned > 20
    stops = [each.peers[0] for each in result.recording.happenings if each.action == "app stop"]
    assert sorted(stops) == sorted([IDS[0], *IDS[2:4]])


def test_a_run_whose_apps_all_stop_their_peers_measures_nothing(run):
    text = 'peers = 3\nduration = 1\nworkload.puts_per_s = 3\nexpect.puts_ok = "> 0"'
    summary = run(text, "async def main(peer): await peer.close()").summary
    assert (summary.peers, summary.abandoned, summary.ok) == (0, 3, False)


@pytest.mark.slow
def test_a_process_that_dies_fails_the_run_even_if_an_event_would_have_killed_it(run):
    app = f"""
import asyncio, os
async def main(peer):
    while await peer.get("workload-0") is None:
        await asyncio.sleep(0.05)
    if peer.id in {IDS[1:3]!r}:
        os._exit(0)
"""
    text = lines(
        "peers = 4\nduration = 3\nworkload = { puts_per_s = 4, keys = 1, timeout = 1 }",
        "events = [{at = 2, kill = 3}, {at = 2.1, restart = 1}]",
    )
    summary = run(text, app, backend="local").summary
    assert summary.deaths == dict.fromkeys(IDS[1:3], "its process has ended") and not summary.ok


def test_a_peer_that_cannot_join_fails_the_run(run):
    text = 'peers = 2\nduration = 2\nevents = [{at = 0, shape.delay = "50s"}, {at = 1, add = 1}]'
    summary = run(text).summary
    assert list(summary.deaths) == [IDS[2]] and not summary.ok and summary.peers == 2


@pytest.mark.parametrize(("fault", "left"), [("kill", 1), ("freeze", 2)])
def test_a_newcomer_is_not_blamed_when_its_contacts_go(run, fault, left):
    events = f"events = [{{at = 0, add = 1}}, {{at = 0.1, {fault} = {{hubs = 2}}}}]"
    summary = run(lines('peers = 2\nduration = 5\nlinks.delay = "100ms"', events)).summary
    assert (summary.ok, summary.peers) == (True, left)


def test_an_app_that_ends_the_simulator_is_an_error(run):
    with pytest.raises(OverlayError, match="the simulator exited unasked, with status 0"):
        run("peers = 1", "import os\nasync def main(peer): os._exit(0)")
    with pytest.raises(ScenarioError, match=r"app: the import of .* exited unasked, with status 3"):
        run("peers = 1", "import os\nos._exit(3)")


def test_an_app_that_waits_for_a_thread_of_its_own_fails(run):
    app = """
import asyncio, threading
async def main(peer):
    threading.Thread(target=threading.Event().wait).start()
    await asyncio.Future()
"""
    (error,) = run("peers = 1\nduration = 1", app).summary.app_errors.values()
    assert "left a thread running" in error and "asyncio.to_thread" in error


@pytest.mark.slow
def test_an_app_that_blocks_the_simulator_is_named_with_its_line(run):
    app = """
import time
async def main(peer):
    while True:
        try: time.sleep(100)
        except BaseException: pass
"""
    with pytest.raises(OverlayError, match=f"{IDS[0]} has let no virtual time pass") as caught:
        run("peers = 1", app)
    assert "time.sleep(100)" in "".join(caught.value.__notes__)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("backend", "number", "status"),
    [("sim", signal.SIGTERM, 143), ("sim", signal.SIGKILL, -9), ("local", signal.SIGKILL, -9)],
)
def test_a_signal_ends_a_run_and_all_its_processes_whatever_they_do(cli, backend, number, status):
    app = f"""
import os, pathlib, signal, subprocess
async def main(peer):
    child = subprocess.Popen([{sys.executable!r}, "-c", "import time; time.sleep(300)"])
    signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
    pathlib.Path({str(cli.home / "pids")!r}).write_text(f"{{os.getpid()}} {{child.pid}} ")
    os.kill(os.getpid(), signal.SIGSTOP)
"""
    (cli.home / "app.py").write_text(app)
    (cli.home / "a.toml").write_text('peers = 1\napp = "app.py"')
    process, pids = cli.start("run", "a.toml", "--backend", backend), cli.home / "pids"
    eventually(lambda: pids.exists() and pids.read_text().endswith(" "))
    started = [psutil.Process(int(pid)) for pid in pids.read_text().split()]
    started += psutil.Process(process.pid).children(recursive=True)
    process.send_signal(number)
    assert process.wait(60) == status
    eventually(lambda: not any(map(is_alive, started)))
    assert not (cli.home / "results").exists() and not list(cli.home.glob("swarms/*"))


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (
            'topology = "paper"\nevents = [{at = 1, partition = 1}, {at = 2, heal = true}]',
            "events.2.heal: the paper topology has no way to merge",
        ),
        ("events = [{at = 1, heal = true}]", "events.1.heal: this does nothing"),
        ("events = [{at = 2, freeze = 1}, {at = 1, thaw = true}]", "events.2.thaw: this does"),
        ("workload.watchers = 1", "workload.watchers: this tests little without"),
        ("expect.lost_writes = 0", "expect.lost_writes: this is always 0"),
    ],
)
def test_a_scenario_is_told_what_it_cannot_do(scenario, text, note):
    (found,) = scenario(f"peers = 3\n{text}").notes
    assert found.startswith(note)
