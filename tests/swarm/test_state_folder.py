import pytest

from overlay import InvalidInput, StorageError
from overlay.swarm import Swarm
from overlay.swarm.state_folder import StateFolder


@pytest.mark.parametrize("name", ["", "..", "a/b", "-x", ".hidden", "a b", "a\n", "x" * 41])
def test_a_name_cannot_leave_the_home(tmp_path, name):
    with pytest.raises(InvalidInput, match="cannot name a swarm"):
        StateFolder(name, tmp_path)


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        (b"", "damaged"),
        (b"\xff\xfe{", "damaged"),
        (b'{"version": 1, "name": 3}', "damaged"),
        (b'{"version": 2, "anything": "new"}', "format 2"),
    ],
)
def test_unreadable_state_is_reported_and_kept(tmp_path, contents, cause):
    file = tmp_path / "swarms" / "default" / "state.json"
    file.parent.mkdir(parents=True)
    file.write_bytes(contents)
    swarm = Swarm(home=tmp_path)
    for call in (swarm.status, swarm.down, lambda: swarm.up(1)):
        with pytest.raises(StorageError, match=cause):
            call()
    assert file.read_bytes() == contents
