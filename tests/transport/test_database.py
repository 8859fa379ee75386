import asyncio
import shutil
import sqlite3
import subprocess
import sys
from contextlib import asynccontextmanager, closing
from pathlib import Path

import pytest

from overlay import Peer, StorageError
from overlay.node.ports import Row
from overlay.transport.database import Database

FORMATS = Path(__file__).parent / "formats"


async def stored(directory, count=200):
    async with Peer(data_dir=directory) as peer:
        await asyncio.gather(*(peer.put(f"key {n}", b"value %04d" % n * 20) for n in range(count)))
    return directory / "values.sqlite"


async def test_values_deletes_and_lifetimes_outlive_a_restart(tmp_path):
    async with Peer(data_dir=tmp_path) as peer:
        await peer.put(b"\x00\xff", bytes(range(256)))
        await peer.put("", b"")
        await peer.put("deleted", b"v")
        await peer.delete("deleted")
        await peer.put("brief", b"v", ttl=0.001)
        await peer.put("lasting", b"v", ttl=3600)
    async with Peer(data_dir=tmp_path) as peer:
        keys = [b"\x00\xff", "", "deleted", "brief", "lasting"]
        assert [await peer.get(key) for key in keys] == [bytes(range(256)), b"", None, None, b"v"]
    assert (tmp_path / "values.sqlite").stat().st_mode & 0o077 == 0


async def test_a_data_directory_of_format_1_opens_whole(tmp_path):
    shutil.copy(FORMATS / "identity-1.json", tmp_path / "identity.json")
    (tmp_path / "identity.json").chmod(0o600)
    with closing(sqlite3.connect(tmp_path / "values.sqlite")) as connection:
        connection.executescript((FORMATS / "values-1.sql").read_text())
    async with Peer(data_dir=tmp_path) as peer:
        assert peer.id == "139e3940e64b5491722088d9a0d74162"
        assert [await peer.get(key) for key in ("kept", "lasting", "deleted")] == [b"1", b"2", None]


@asynccontextmanager
async def opened(path):
    database = Database(path)
    try:
        yield database, await database.load()
    finally:
        await database.close()


def row(key, value=b"", *, counter=1, dead=False, until=None, shadows=True):
    return Row(key, (counter, "ab" * 16, dead), until, len(value), value, shadows)


async def test_whether_a_row_shadows_and_the_clock_offset_outlive_a_restart(tmp_path):
    rows = [row(b"a", b"1", shadows=False), row(b"b", b"2", shadows=True)]
    async with opened(tmp_path / "values.sqlite") as (database, _):
        assert await database.read_clock_offset() == 0.0
        await database.write(rows, [])
        await database.write_clock_offset(-3600.25)
    async with opened(tmp_path / "values.sqlite") as (database, loaded):
        assert sorted(loaded) == [written._replace(value=b"") for written in rows]
        assert [await database.read(written.key) for written in rows] == rows
        assert await database.read_clock_offset() == -3600.25


def run_sql(statement):
    def damage(path):
        with closing(sqlite3.connect(path)) as connection:
            connection.executescript(statement)

    return damage


def rewrite(change):
    return lambda path: path.write_bytes(change(path.read_bytes()))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (rewrite(lambda data: b"not a database" * 500), "is damaged"),
        (rewrite(lambda data: data[: len(data) // 2]), "is damaged"),
        (rewrite(lambda data: data[:8192] + bytes(4096) + data[12288:]), "is damaged"),
        (rewrite(lambda data: data.replace(b"value 0007", b"value 0008")), "checksum"),
        (run_sql("UPDATE entries SET value = 'text'"), "checksum"),
        (run_sql("DROP TABLE entries"), "is damaged"),
        (run_sql("PRAGMA user_version = 3"), "newer release"),
        (run_sql("PRAGMA application_id = 7"), "another program"),
    ],
)
async def test_a_file_that_cannot_be_trusted_is_named_and_left_alone(tmp_path, damage, message):
    path = await stored(tmp_path)
    damage(path)
    before = path.read_bytes()
    with pytest.raises(StorageError, match=f"values.sqlite.*{message}"):
        await Peer(data_dir=tmp_path).start()
    assert path.read_bytes() == before


async def test_a_second_peer_on_the_directory_is_refused_and_the_first_goes_on(tmp_path):
    async with Peer(data_dir=tmp_path) as peer:
        await peer.put("k", b"v")
        with pytest.raises(StorageError, match="in use by another peer"):
            await Peer(data_dir=tmp_path).start()
        assert await peer.get("k") == b"v"


FILL_THE_DISK = """
import asyncio, sys
from overlay import Peer, StorageFull

async def main():
    async with Peer(data_dir=sys.argv[1]) as peer:
        try:
            for count in range(100):
                await peer.put(str(count), bytes(50_000))
        except StorageFull as error:
            print(error)
        assert 0 < count < 99 and await peer.get(str(count)) is None
    async with Peer(data_dir=sys.argv[1]) as peer:
        for key in range(count):
            assert await peer.get(str(key)) == bytes(50_000)

asyncio.run(main())
"""


def test_a_full_disk_refuses_the_write_and_keeps_the_rest(tmp_path):
    def on_a_small_disk(*command):
        script = 'mount -t tmpfs -o size=1m tmpfs "$0" && exec "$@"'
        private = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, tmp_path]
        return subprocess.run([*private, *command], capture_output=True, text=True)

    if not shutil.which("unshare") or on_a_small_disk("true").returncode:
        pytest.skip("this system does not let a process mount a small disk of its own")
    result = on_a_small_disk(sys.executable, "-c", FILL_THE_DISK, tmp_path)
    assert result.returncode == 0, result.stderr
    assert "values.sqlite is full" in result.stdout
