import asyncio
import json
import sys

import pytest

from overlay import Identity, Peer, StorageError
from tests.sockets import neighbor_ids, network, until


async def test_the_identity_is_private_and_outlives_the_peer(tmp_path):
    ids = set()
    for _ in range(2):
        async with Peer(data_dir=tmp_path / "new" / "dir") as peer:
            ids.add(peer.id)
    path = tmp_path / "new" / "dir" / "identity.json"
    assert ids == {json.loads(path.read_text())["id"]}
    assert path.stat().st_mode & 0o777 == 0o600
    path.chmod(0o644)
    with pytest.raises(StorageError, match="chmod 600"):
        await Peer(data_dir=path.parent).start()


async def test_a_given_identity_is_stored_but_never_replaces_another(tmp_path):
    identity = Identity.from_seed(bytes(32))
    async with Peer(data_dir=tmp_path, identity=identity):
        pass
    with pytest.raises(StorageError, match=f"belongs to the peer {identity.id}"):
        await Peer(data_dir=tmp_path, identity=Identity.generate()).start()


async def test_a_peer_rejoins_through_its_contacts_when_its_bootstrap_peer_is_gone(tmp_path):
    async with network(2) as (founder, other):
        async with Peer(bootstrap=founder.address, data_dir=tmp_path) as peer:
            await until(lambda: len(peer.neighbors) == 2)
            await until((tmp_path / "contacts.json").exists)
        await founder.close()
        async with Peer(bootstrap=founder.address, data_dir=tmp_path) as again:
            assert (again.id, neighbor_ids(again)) == (peer.id, {other.id})
        async with Peer(data_dir=tmp_path, network="another") as moved:
            assert moved.neighbors == []


async def test_a_second_process_is_refused_until_the_first_is_killed(tmp_path):
    script = "import sys, overlay.disk.data_directory as d; d.DataDirectory(sys.argv[1]); "
    script += "print(); input()"
    pipe = asyncio.subprocess.PIPE
    holder = await asyncio.create_subprocess_exec(
        sys.executable, "-uc", script, tmp_path, stdin=pipe, stdout=pipe
    )
    try:
        await holder.stdout.readline()
        with pytest.raises(StorageError, match="in use by another peer"):
            await Peer(data_dir=tmp_path).start()
    finally:
        holder.kill()
        await holder.communicate()
    async with Peer(data_dir=tmp_path) as peer:
        assert peer.ready


@pytest.mark.parametrize(
    ("name", "contents", "cause"),
    [
        ("identity.json", b"", "damaged"),
        ("identity.json", b"\xff\x00", "damaged"),
        ("identity.json", b'{"version": 1, "id": "ab", "se', "damaged"),
        ("identity.json", b'{"version": 1, "id": "ab", "seed": "%b"}' % (b"0" * 64), "not match"),
        ("identity.json", b'{"version": 2, "key": []}', "newer release"),
        ("contacts.json", b'{"version": 1, "x": ' + b"[" * 9000, "damaged"),
        ("contacts.json", b'{"version": 1, "network": "overlay", "contacts": ["x"]}', "'x'"),
        ("contacts.json", b'{"version": 2}', "newer release"),
    ],
    ids=range(8),
)
async def test_an_unreadable_file_is_named_and_kept(tmp_path, name, contents, cause):
    (tmp_path / name).write_bytes(contents)
    for _ in range(2):  # the second try shows that the lock was released
        with pytest.raises(StorageError, match=f"{name}.*{cause}"):
            await Peer(data_dir=tmp_path).start()
    assert (tmp_path / name).read_bytes() == contents


async def test_a_file_in_place_of_the_directory(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(StorageError, match="it is a file"):
        await Peer(data_dir=tmp_path / "file").start()
