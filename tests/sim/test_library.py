"""The simulator does what a real loop and a real peer would, or refuses as they do."""

import asyncio
import gc
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy
import pytest

from overlay import (
    Conditions,
    InvalidInput,
    JoinFailed,
    ListenFailed,
    MapTopology,
    NotRunning,
    PaperTopology,
    Refused,
)
from overlay.sim import Simulation, converge, run_scenario
from overlay.sim.link_end import LinkEnd
from overlay.sim.scenarios import rare_collections


@pytest.fixture
def simulation():
    with Simulation() as simulation:
        simulation.grow(2)
        yield simulation


@pytest.mark.parametrize(
    "options",
    [
        {"topology": "paper"},
        {"topology": PaperTopology},
        {"limits": {"max_hops": 3}},
        {"conditions": 0.025},
        {"app": 3},
        {"latency_s": 0.01},
        {"latency_s": (-1, 1)},
    ],
    ids=str,
)
def test_a_wrong_option_is_named(options):
    with pytest.raises(InvalidInput, match=next(iter(options))):
        Simulation(**options)


@pytest.mark.parametrize(
    ("misuse", "error", "words"),
    [
        (lambda s: s.start(topology=object()), InvalidInput, "topology is an object"),
        (lambda s: s.start(peer_id="alice"), InvalidInput, "32 hexadecimal digits"),
        (lambda s: s.start(["nowhere"]), InvalidInput, "bad address"),
        (lambda s: s.start(address=s.live[0].address), ListenFailed, "another simulated peer"),
        (lambda s: s.start([], outbound_only=True), InvalidInput, "cannot found"),
        (lambda s: s.start(topology=PaperTopology(), outbound_only=True), InvalidInput, "only"),
        (lambda s: s.crash([s.live[0].peer]), InvalidInput, "this simulation's peers"),
        (lambda s: s.freeze(s.live[0]), InvalidInput, "a list"),
        (lambda s: s.run_for(-1), InvalidInput, "from 0 up"),
        (lambda s: s.run_for(float("inf")), InvalidInput, "finite"),
        (lambda s: s.run_until(bool, 1, step_s=0), InvalidInput, "step_s"),
        (lambda s: s.run(s.live[0].peer.get), InvalidInput, "takes a coroutine"),
        (lambda s: s.run(asyncio.open_connection("127.0.0.1", 1)), InvalidInput, "no sockets"),
        (lambda s: s.live[0].peer.handle("name", None), InvalidInput, "a handler is"),
        (lambda s: asyncio.run(s.live[0].peer.get("k")), InvalidInput, "simulation.run"),
        (lambda s: asyncio.run(s.live[0].peer.close()), InvalidInput, "simulation.run"),
    ],
)
def test_a_misuse_is_refused_and_does_no_harm(simulation, misuse, error, words):
    with pytest.raises(error, match=words):
        misuse(simulation)
    assert converge(simulation, 30) == [] and len(simulation.peers) == 2


def test_time_passes_neither_from_within_nor_after_the_end():
    async def nested():
        simulation.run_for(1)

    with Simulation() as simulation:
        peer = simulation.start().peer
        with pytest.raises(InvalidInput, match="running already"):
            simulation.run(nested())
    for late in (
        simulation.start,
        lambda: simulation.run_for(1),
        lambda: asyncio.run(peer.get("k")),
    ):
        with pytest.raises(NotRunning):
            late()


def test_a_peer_of_another_topology_is_refused(simulation):
    stranger = simulation.start(topology=PaperTopology())
    simulation.run_for(5)
    assert isinstance(stranger.failure, Refused) and "its topology" in str(stranger.failure)


def test_growth_that_cannot_succeed_ends():
    with Simulation(conditions=Conditions(delay_s=60)) as simulation, pytest.raises(JoinFailed):
        simulation.grow(2)


def test_an_undisturbed_network_of_the_papers_topology_has_converged():
    with Simulation(1, topology=PaperTopology()) as simulation:
        simulation.grow(12)
        assert converge(simulation, 10) == []


def test_numpys_numbers_are_numbers():
    r, theta = numpy.array([1.5, 2.0]), numpy.array([0.5, 2], dtype=numpy.float32)
    with Simulation(conditions=Conditions(delay_s=r[0] / 1000)) as simulation:
        for n in range(2):
            simulation.start(topology=MapTopology(r=r[n], theta=theta[n]))
            simulation.run_for(1)
        assert [len(each.peer.neighbors) for each in simulation.live] == [1, 1]


def test_a_peer_restarts_with_its_own_topology():
    with Simulation() as simulation:
        for theta in (0.5, 2.0):
            peer = simulation.start(topology=MapTopology(r=1, theta=theta))
            simulation.run_for(1)
        again = simulation.restart(peer)
        simulation.run_for(1)
        assert again.node.topology == peer.node.topology


def test_work_in_an_executor_gives_its_result_and_takes_no_virtual_time(simulation):
    async def work():
        with ThreadPoolExecutor() as pool, pytest.raises(ZeroDivisionError):
            await asyncio.get_running_loop().run_in_executor(pool, divmod, 1, 0)
        return await asyncio.to_thread(threading.get_ident)

    before = simulation.now
    assert simulation.run(work()) != threading.get_ident() and simulation.now == before


def test_a_thread_that_calls_into_the_loop_is_an_error(simulation):
    thread = threading.Thread(target=simulation.loop.call_soon_threadsafe, args=[int])
    thread.start()
    thread.join()
    with pytest.raises(InvalidInput, match="does not wait for a thread"):
        simulation.run_for(1)


@pytest.mark.parametrize("pause_s", [0, 1e-9])
def test_an_app_that_polls_lets_time_pass_and_ends_with_its_machine(pause_s):
    polls = []

    async def app(_):
        loop = asyncio.get_running_loop()
        while True:
            try:
                await asyncio.sleep(pause_s)
            except asyncio.CancelledError:
                polls.clear()
            polls.append(loop.time())

    with Simulation(app=app) as simulation:
        peer = simulation.start()
        simulation.run_for(2)
        assert polls[-1] == pytest.approx(2, abs=0.002)
        simulation.crash([peer])
        simulation.run_for(2)
        assert len(polls) <= 101 and all(time_s < 2.01 for time_s in polls)


def test_simulate_reports_the_apps_that_failed_on_peers_that_are_gone(tmp_path):
    (tmp_path / "app.py").write_text("async def main(peer): raise KeyError(1)")
    outcome = run_scenario("hub-loss", 5, 0, lookups=1, app=tmp_path / "app.py")
    assert (outcome.peers, len(outcome.app_errors)) == (4, 5)


def test_a_simulation_loads_neither_numpy_nor_cryptography():
    script = "import sys, overlay.sim; overlay.sim.Simulation().grow(3); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "overlay.sim.network" in loaded and not {"numpy", "cryptography"} & set(loaded)


def test_closed_links_are_freed_without_the_garbage_collector():
    def count_ends():
        ends = (each for each in gc.get_objects() if type(each) is LinkEnd)
        return sum(end.peer.network is simulation.network for end in ends)

    with rare_collections(), Simulation() as simulation:
        simulation.grow(40)
        simulation.run_for(60)
        assert simulation.network.messages["Release"] > 100
        before = count_ends()
        gc.collect()
        assert count_ends() == before


def test_a_walk_that_is_called_off_is_freed_without_the_garbage_collector():
    def count_errors():
        return sum(type(each) is asyncio.CancelledError for each in gc.get_objects())

    with rare_collections(), Simulation() as simulation:
        gc.collect()
        simulation.grow(100)
        before = count_errors()
        gc.collect()
        assert count_errors() == before


def test_the_views_of_a_peer_share_their_members():
    with Simulation() as simulation:
        simulation.grow(20)
        assert converge(simulation, 60) == []
        views = [piece.view for piece in simulation.live[0].node.store.record.pieces if piece.view]
        members = [member for view in views for member in view.members]
        assert len({id(member) for member in members}) == len(set(members)) < len(members)
