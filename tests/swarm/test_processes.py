import subprocess
import sys

import pytest

from overlay.swarm import Swarm, processes
from overlay.swarm.state import Member, ProcessId, Settings, State, Worker
from overlay.swarm.state_folder import StateFolder

TAG = "0123456789abcdef"


@pytest.fixture
def bystander():
    """A process that answers each line, and has the swarm's tag among its arguments."""
    program = [sys.executable, "-uc", "while input(): print('here')", TAG]
    with subprocess.Popen(program, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert answers(process)
        yield process
        process.kill()


def answers(process):
    process.stdin.write(b"there?\n")
    process.stdin.flush()
    return process.stdout.readline() == b"here\n"


def swarm_that_records(home, identity, tag):
    member = Member(index=0, condition="running", id="a" * 32, worker=Worker(identity, 1))
    state = State(
        name="old", tag=tag, entropy="", control_token="", settings=Settings(), members=[member]
    )
    folder = StateFolder("old", home)
    with folder.locked(create=True):
        folder.save(state)
    return Swarm("old", home=home)


@pytest.mark.parametrize(("earlier_s", "tag"), [(0.01, TAG), (0.0, "another boot's tag")])
def test_a_reused_pid_gets_no_signal(tmp_path, bystander, earlier_s, tag):
    started_s = processes.identify(bystander.pid).started_s - earlier_s
    swarm = swarm_that_records(tmp_path, ProcessId(bystander.pid, started_s), tag)
    assert swarm.state().members[0].condition == "killed"
    assert swarm.down() == 0
    assert answers(bystander)


def test_the_recorded_process_does(tmp_path, bystander):
    assert swarm_that_records(tmp_path, processes.identify(bystander.pid), TAG).down() == 1
    assert bystander.wait(30) == -9
