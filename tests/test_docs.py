"""The examples in the README, the tutorial and examples/ run as they are printed."""

import asyncio
import re
import runpy
import subprocess
import sys
from contextlib import closing
from pathlib import Path
from urllib.request import urlopen

import pytest

from overlay import ApiClient
from overlay.sim import Simulation
from tests.swarm.support import Cli, eventually

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)


def follow(shell, page):
    """What the page's commands print."""
    path = f"{Path(sys.executable).parent}:{shell.environment['PATH']}"
    return shell("\n".join(blocks(page, "sh")), env={"PATH": path})


def python(*arguments):
    command = [sys.executable, "-X", "dev", *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=100)
    # This mode also times each step of the loop, which tells only how busy the machine is.
    complaints = re.sub(r"(?m)^Executing <.*> took [\d.]+ seconds\n", "", result.stderr)
    assert (result.returncode, complaints) == (0, "")
    return result.stdout


def test_the_readme_example():
    (example,) = blocks("README.md", "python")
    assert re.fullmatch(r"b'hello'\n[0-9a-f]{32}\n", python("-c", example))


@pytest.mark.slow
def test_the_simulator_examples():
    partition, lease = blocks("docs/how-to/simulate.md", "python")
    assert 1 < float(python("-c", partition)) < 3
    assert python("-c", lease) == "None\n"


@pytest.mark.slow
def test_the_way_from_an_empty_folder_to_a_plot(tmp_path):
    page = "docs/how-to/run-an-experiment.md"
    for name, language in (("hubs.toml", "toml"), ("hello.py", "python")):
        (tmp_path / name).write_text(*blocks(page, language))
    with closing(Cli(tmp_path, program=("bash", "-e", "-c"))) as shell:
        follow(shell, page)
    assert all(
        "<svg" in (tmp_path / name / "report.html").read_text() for name in ("first", "compared")
    )
    assert (tmp_path / "with-app" / "summary.json").read_text().count('"hello, ') == 24


@pytest.mark.slow
def test_the_way_to_ones_own_routing(tmp_path):
    page = "docs/how-to/try-your-own-routing.md"
    sources, scenarios = blocks(page, "python"), blocks(page, "toml")
    for name, source in zip(("load_aware.py", "ring.py"), sources, strict=True):
        assert (ROOT / "examples" / "experiments" / name).read_text().endswith(source)
        (tmp_path / name).write_text(source)
    plots = "load", "ring", "rivals"
    for name, text in zip(plots, scenarios, strict=True):
        (tmp_path / f"{name}.toml").write_text(text)
    briefly = {"OVERLAY_SET": "duration=1s", "OVERLAY_PAIRS": "500"}
    with closing(Cli(tmp_path, program=("bash", "-e", "-c"), env=briefly)) as shell:
        follow(shell, page)
    assert all("<svg" in (tmp_path / name / "report.html").read_text() for name in plots)


@pytest.mark.slow
def test_the_way_from_a_list_of_links_to_a_swarm(tmp_path):
    with closing(Cli(tmp_path, program=("bash", "-e", "-c"))) as shell:
        output = follow(shell, "docs/how-to/embed-a-graph.md")
        assert shell.workers() == []
    fit, tree = map(float, re.findall(r"^success +([\d.]+) \(.* of 5,852 pairs", output, re.M))
    assert (fit > 0.97, tree) == (True, 1)
    assert "to Gavroche" in (tmp_path / "route.svg").read_text()
    assert "77 peers" in output


@pytest.mark.slow
def test_the_tutorial(tmp_path):
    (visitor,) = blocks("docs/tutorial.md", "python")
    (tmp_path / "visitor.py").write_text(visitor)
    with closing(Cli(tmp_path, program=("bash", "-e", "-c"))) as shell:
        output = follow(shell, "docs/tutorial.md")
        assert output.count("yellow") == 4
        assert "its owner says hello" in output
        assert shell.workers() == []


@pytest.mark.slow
def test_the_discovery_example(tmp_path):
    example = ROOT / "examples" / "discovery.py"
    with closing(Cli(tmp_path, program=(sys.executable, example))) as discovery:
        address = discovery.start("serve", "greeter").stdout.readline().strip()
        second = discovery.start("serve", "greeter", "--join", address)
        assert second.stdout.readline()
        second.kill()
        assert python(example, "call", "greeter", "Ada", "--join", address) == "Hello, Ada!\n"
        missing = discovery.run("call", "baker", "--join", address)
        assert (missing.returncode, missing.stderr) == (1, "nobody serves 'baker'\n")


@pytest.mark.slow
def test_the_election_example(tmp_path):
    with closing(Cli(tmp_path, program=(sys.executable, ROOT / "examples/election.py"))) as run:
        leader = run.start("Ada")
        address = leader.stdout.readline().strip()
        assert leader.stdout.readline() == "I lead\n"
        follower = run.start("Bob", "--join", address)
        assert follower.stdout.readline() and follower.stdout.readline() == "'Ada' leads\n"
        leader.kill()
        assert follower.stdout.readline() == "I lead\n"


@pytest.mark.slow
@pytest.mark.parametrize("victim", ["the front end's worker", "another worker", "the front end"])
def test_the_job_queue_example_does_each_job_once_while_a_process_is_killed(tmp_path, victim):
    def start(*arguments):
        process = run.start(*arguments)
        return process, process.stdout.readline().strip()

    def ask(job=None):
        with urlopen(url, job, timeout=60) as response:
            return response.read().decode()

    with closing(Cli(tmp_path, program=(sys.executable, ROOT / "examples/job_queue.py"))) as run:
        founder = start("worker")
        joined = [start("worker", "--join", founder[1]) for _ in range(2)]
        workers, addresses = zip(founder, *joined, strict=True)
        front, url = start("front", *addresses)
        for number in range(1, 13):
            assert ask(b"job %d" % number) == f"{number}\n"
            if number == 6:
                eventually(ask)  # Some jobs are done now, and others are under way.
                processes = {"the front end's worker": workers[0], "another worker": workers[2]}
                processes.get(victim, front).kill()
                if victim == "the front end":
                    front, url = start("front", *addresses)
        results = "".join(f"{number} JOB {number}\n" for number in range(1, 13))
        eventually(lambda: ask() == results)
        with ApiClient(addresses) as client:
            eventually(lambda: not list(client.scan("queue/")))
        for worker in workers:
            worker.kill()
        done = [line for worker in workers for line in worker.stdout]
    # A worker may be killed between storing a result and saying so.
    assert len(set(done)) == len(done) >= 12 - (victim != "the front end")


def test_the_election_example_outlives_an_outage_of_the_other_candidate(capsys):
    stand = runpy.run_path(str(ROOT / "examples/election.py"))["stand"]
    with Simulation(seed=1, on_partition="wait") as simulation:
        simulation.grow(2)
        ada, bob = simulation.live

        async def through_an_outage():
            standing = asyncio.create_task(stand(ada.peer, b"Ada"))
            for step in (simulation.freeze, simulation.thaw):
                await asyncio.sleep(60)
                step([bob])
            await asyncio.sleep(60)
            assert not standing.done()
            said = capsys.readouterr().out.splitlines()
            standing.cancel()
            await asyncio.wait([standing])
            return said

        said = simulation.run(through_an_outage())
    assert said[:2] == ["I lead", "I no longer lead"] and said[-1] == "I lead"


@pytest.mark.slow
def test_the_chat_example(tmp_path):
    with closing(Cli(tmp_path, program=(sys.executable, ROOT / "examples/chat.py"))) as chat:
        ada = chat.start("Ada")
        address = ada.stdout.readline().strip()
        chat("Bob", "--join", address, input="hello\n\x1b[2Jbye\n")
        assert [ada.stdout.readline() for _ in range(2)] == ["Bob: hello\n", "Bob: ?[2Jbye\n"]


def test_the_coordination_examples():
    (example,) = blocks("docs/reference/coordination.md", "python")
    assert python("-c", example) == "b'v1'\nb'v2'\nb'eu-west'\nb'hello' 0\n"


def test_the_example_of_locks():
    (example,) = blocks("docs/reference/locks.md", "python")
    assert python("-c", example) == "b'Ada'\ntaken\nTrue\n"


@pytest.mark.slow
def test_the_way_to_a_backup_and_back(tmp_path):
    with closing(Cli(tmp_path, program=("bash", "-e", "-c"))) as shell:
        assert "restored 2 of 2 keys\ncolour\nsession\n" in follow(shell, "docs/how-to/back-up.md")


def test_the_example_of_reach_and_privacy():
    (example,) = blocks("docs/reference/reach-and-privacy.md", "python")
    assert python("-c", example) == "b'paid'\nb'HELLO'\nb'up'\n"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
