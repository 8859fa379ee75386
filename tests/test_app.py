"""Apps on real and simulated peers."""

import asyncio
import inspect
import sys

import pytest

from overlay import AppError, Conditions, Peer
from overlay.app import find_app, load_app
from overlay.sim import SimulatedPeer, Simulation, converge
from tests.sockets import until


async def greet_the_neighbours(peer):
    async def greet(_):
        return b"hello"

    peer.handle("greet", greet)
    return [(await peer.request(other, "greet")).decode() for other in peer.neighbors]


async def test_a_request_that_arrives_while_a_peer_joins_waits_for_its_apps_handler():
    slow = Conditions(delay_s=0.05)
    async with Peer(conditions=slow) as first:
        second = Peer(bootstrap=first.address, conditions=slow, app=greet_the_neighbours)
        starting = asyncio.create_task(second.start())
        await until(lambda: first.neighbors)
        assert not second.ready
        assert await first.request(second.id, "greet") == b"hello"
        await starting
        await second.close()


async def test_a_peer_serves_on_after_its_app_raised_and_says_which_it_was(caplog):
    async def app(_):
        raise SystemExit("no more")

    async with Peer(app=app) as peer:
        await until(lambda: peer.app_status.state == "failed")
        assert f"the app of {peer.id} raised SystemExit: no more" in caplog.text
        await peer.put("key", b"v")


async def test_an_app_can_clean_up_when_its_peer_closes_and_can_close_it():
    async def tidy(peer):
        try:
            await asyncio.Future()
        finally:
            await peer.put("farewell", b"v")

    async def leave(peer):
        await peer.close()

    async with Peer() as first:
        async with Peer(bootstrap=first.address, app=tidy):
            pass
        assert await first.get("farewell") == b"v"
        async with Peer(bootstrap=first.address, app=leave) as brief:
            await asyncio.wait_for(brief.wait_closed(), 20)


def test_a_simulated_peer_has_every_public_name_of_a_real_one():
    def public(kind):
        return {name for name in dir(kind) if not name.startswith("_")}

    assert public(Peer) <= public(SimulatedPeer)
    for name in (name for name in public(Peer) if callable(getattr(Peer, name))):
        real, simulated = (inspect.signature(getattr(kind, name)) for kind in (Peer, SimulatedPeer))
        assert real.parameters == simulated.parameters


def test_simulated_apps_miss_no_request():
    with Simulation(1, app=greet_the_neighbours) as simulation:
        simulation.grow(25)
        simulation.run_for(5)
        statuses = [each.peer.app_status for each in simulation.live]
        assert {status.state for status in statuses} == {"returned"}
        assert {word for status in statuses for word in status.result} == {"hello"}


def test_a_simulated_apps_tasks_freeze_and_end_with_its_machine():
    ticks = {}

    async def app(peer):
        async def tick():
            while True:
                await asyncio.sleep(1)
                ticks[peer.id] = ticks.get(peer.id, 0) + 1

        await asyncio.create_task(tick())

    with Simulation(app=app) as simulation:
        simulation.grow(3)
        converge(simulation, 30)
        frozen, killed, _ = peers = simulation.live
        simulation.freeze([frozen])
        simulation.crash([killed])
        ticks.clear()
        simulation.run_for(10)
        assert [ticks.get(peer.id) for peer in peers] == [None, None, 10]
        simulation.thaw([frozen])
        simulation.run_for(2.5)
        assert ticks[frozen.id] == 3 and not killed.tasks


def test_peers_in_one_process_do_not_share_an_apps_globals(tmp_path):
    (tmp_path / "counting.py").write_text(
        "runs = []\nasync def main(peer):\n    runs.append(peer)\n    return len(runs)\n"
    )
    with Simulation(app=tmp_path / "counting.py") as simulation:
        simulation.grow(3)
        assert [each.peer.app_status.result for each in simulation.live] == [1, 1, 1]


async def test_an_app_can_be_a_module_of_a_package_with_imports_of_its_own(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.path", list(sys.path))
    (package := tmp_path / "apps_of_a_test").mkdir()
    (package / "__init__.py").touch()
    (package / "words.py").write_text("WORD = 'found'")
    (package / "chat.py").write_text("from .words import WORD\nasync def main(p): return WORD")
    assert await load_app(find_app("apps_of_a_test.chat", tmp_path))(None) == "found"


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("import missing_module", "failed to import: ModuleNotFoundError"),
        ("async def main(peer:", "failed to import: SyntaxError"),
        ("def main(peer): pass", "must define `async def main"),
        ("async def main(): pass", "must define `async def main"),
        (None, "there is no app"),
    ],
)
def test_an_app_that_cannot_run_is_refused_with_the_cause(tmp_path, source, cause):
    if source is not None:
        (tmp_path / "app.py").write_text(source)
    with pytest.raises(AppError, match=cause):
        load_app(find_app("app.py", tmp_path))
