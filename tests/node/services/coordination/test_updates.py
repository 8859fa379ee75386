"""`update` in the simulator."""

import pytest

from overlay import Conflict, InvalidInput, Timeout
from tests.stories import outcomes, replicas, swarm, together


def plus_one(old):
    return b"%d" % (int(old or 0) + 1)


def test_contending_updates_all_take_effect_once_within_the_default_timeout():
    with swarm(10) as simulation:
        calls = [peer.peer.update("n", plus_one) for peer in simulation.live for _ in range(6)]
        entries = together(simulation, calls)
        assert sorted(int(entry.value) for entry in entries) == list(range(1, 61))
        last = max(entries, key=lambda entry: entry.version)
        assert simulation.run(simulation.live[0].peer.get_entry("n")) == last


def test_an_update_whose_owner_crashes_at_any_moment_finds_out_what_happened():
    for milliseconds in range(10, 130, 12):
        with swarm(5, on_partition="wait") as simulation:
            owner, caller, *_ = replicas(simulation, "n")
            simulation.run(caller.peer.put("n", b"0"))
            simulation.loop.call_later(milliseconds / 1000, simulation.crash, [owner])
            assert simulation.run(caller.peer.update("n", plus_one)).value == b"1"
            assert simulation.run(caller.peer.get("n")) == b"1"


def test_an_update_that_never_had_its_turn_says_that_it_had_no_effect():
    with swarm(5) as simulation:
        peer = replicas(simulation, "n")[1].peer
        calls = [peer.update("n", plus_one, timeout=0.5) for _ in range(100)]
        tasks = [simulation.loop.create_task(call) for call in calls]
        simulation.run_for(2)
        errors = [task.exception() for task in tasks if task.exception()]
        in_doubt = sum("no effect" not in str(error) for error in errors)
        assert len(errors) > 50 and in_doubt <= 1 and isinstance(errors[-1], Timeout)
        assert 0 <= int(simulation.run(peer.get("n"))) - (100 - len(errors)) <= in_doubt


def test_a_function_that_fails_changes_nothing():
    def refuse(_):
        raise Conflict("of its own")

    with swarm(1) as simulation:
        peer = simulation.live[0].peer
        calls = [peer.update("n", each) for each in (refuse, lambda _: "text", lambda _: None, b"")]
        assert outcomes(simulation, calls) == [Conflict, InvalidInput, InvalidInput, InvalidInput]
        with pytest.raises(ZeroDivisionError):
            simulation.run(peer.update("n", lambda _: 1 / 0))
        assert simulation.run(peer.update("n", plus_one, ttl=5)).value == b"1"
        simulation.run_for(6)
        assert simulation.run(peer.get("n")) is None
