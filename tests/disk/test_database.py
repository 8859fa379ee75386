import asyncio
import os
import random
import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import asynccontextmanager, closing, suppress
from pathlib import Path
from zlib import crc32

import pytest
from msgspec.structs import astuple

from overlay import Peer, StorageError, StorageFull
from overlay.core.entries import Rank
from overlay.disk.database import Database
from overlay.disk.schema import Tables, create_tables, tables_of
from overlay.disk.sqlite_file import connect, pragma
from overlay.node.ports import ClockRecord, Row
from tests.sockets import until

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


@pytest.mark.parametrize("version", [1, 2])
async def test_a_data_directory_of_each_format_opens_whole(tmp_path, version):
    shutil.copy(FORMATS / "identity-1.json", tmp_path / "identity.json")
    (tmp_path / "identity.json").chmod(0o600)
    with closing(sqlite3.connect(tmp_path / "values.sqlite")) as connection:
        connection.executescript((FORMATS / f"values-{version}.sql").read_text())
    async with Peer(data_dir=tmp_path) as peer:
        assert peer.id == "139e3940e64b5491722088d9a0d74162"
        assert [await peer.get(key) for key in ("kept", "lasting", "deleted")] == [b"1", b"2", None]
    assert version_of(tmp_path / "values.sqlite") == 3


def version_of(path):
    with closing(sqlite3.connect(path)) as connection:
        return connection.execute("PRAGMA user_version").fetchone()[0]


@asynccontextmanager
async def opened(path):
    database = Database(path)
    try:
        yield database, await database.load()
    finally:
        await database.close()


def row(key, value=b"", *, counter=1, dead=False, until=None, shadows=True):
    return Row(key, Rank(counter, "ab" * 16, dead), until, len(value), value, shadows)


def in_a_term(rows, recent_bytes=520):
    return [r._replace(epoch=b"e" * 20, recent=b"r" * recent_bytes) for r in rows]


def clock(lead_s):
    return ClockRecord(lead_s, 1e9, {2**50 + n: 1e9 - n for n in range(16)})


async def test_every_field_of_a_row_and_both_records_outlive_a_restart(tmp_path):
    rows = [row(b"a", b"1", shadows=False), *in_a_term([row(b"b", b"2", shadows=True)])]
    async with opened(tmp_path / "values.sqlite") as (database, _):
        assert await database.read_clock() is None and await database.read_views() is None
        await database.write(rows, [])
        await database.write_views(b"first")
        await database.write_views(b"second" * 50_000)
        await database.write_clock(clock(-3600.25))
    async with opened(tmp_path / "values.sqlite") as (database, loaded):
        assert sorted(loaded) == [written._replace(value=b"") for written in rows]
        assert [await database.read(written.key) for written in rows] == rows
        assert await database.read_clock() == clock(-3600.25)
        assert await database.read_views() == b"second" * 50_000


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
        (run_sql("UPDATE entries SET shadows = 1 - shadows"), "checksum"),
        (run_sql("UPDATE entries SET id = -id"), "checksum"),
        (run_sql("UPDATE clock SET record = substr(record, 2)"), "checksum"),
        (run_sql("UPDATE entries SET epoch = x'00'"), "checksum"),
        (run_sql("UPDATE entries SET recent = x'00'"), "checksum"),
        (run_sql("UPDATE entries SET recent = NULL"), "checksum"),
        (run_sql("REPLACE INTO views (rowid, record, checksum) VALUES (1, x'00', 0)"), "checksum"),
        (run_sql("DROP TABLE views"), "is damaged"),
        (run_sql("DROP TABLE entries"), "is damaged"),
        (run_sql("PRAGMA user_version = 4"), "newer release"),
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


async def test_keys_with_the_same_hash_are_kept_apart(tmp_path):
    first, second = row(b"key 533592", b"1"), row(b"key 651839", b"2")
    async with opened(tmp_path / "values.sqlite") as (database, _):
        await database.write([first, second], [])
        with closing(sqlite3.connect(tmp_path / "values.sqlite")) as connection:
            assert connection.execute("SELECT max(id) - min(id) FROM entries").fetchone() == (1,)
        await database.write([], [first.key])
        assert [await database.read(r.key) for r in (first, second)] == [None, second]
        await database.write([second._replace(value=b"3")], [])
    async with opened(tmp_path / "values.sqlite") as (database, loaded):
        assert len(loaded) == 1 and (await database.read(second.key)).value == b"3"


async def test_an_overwrite_of_the_same_size_changes_every_field_and_no_other_key(tmp_path):
    twins = [row(b"key 533592", b"1"), row(b"key 651839", b"2")]
    later = in_a_term([row(r.key, b"3", counter=2, until=5.0, shadows=False) for r in twins])
    async with opened(tmp_path / "values.sqlite") as (database, _):
        await database.write(twins, [])
        await database.write(later[1:], [])
        assert [await database.read(r.key) for r in twins] == [twins[0], later[1]]
        await database.write(later[:1], [])
        await database.write([row(b"twice", b"1"), row(b"twice", b"2")], [])
    async with opened(tmp_path / "values.sqlite") as (database, loaded):
        assert len(loaded) == 3 and [await database.read(r.key) for r in twins] == later


def test_commits_ask_macos_to_flush_the_drive(tmp_path):
    with closing(connect(tmp_path / "values.sqlite")) as connection:
        names = ("synchronous", "fullfsync", "checkpoint_fullfsync")
        assert [pragma(connection, name) for name in names] == [2, 1, 1]


# Space


def some_rows(count, key_size, value_size, start=0):
    keys = (n.to_bytes(4).rjust(key_size, b"k") for n in range(start, start + count))
    return [row(key, random.Random(key).randbytes(value_size), counter=2**50) for key in keys]


def tombstones(rows):
    return [row(r.key, counter=2**50 + 1, dead=True, until=1.8e9 + 0.5) for r in rows]


def counted(rows):
    return sum(len(r.key) + r.size + 400 for r in rows)


def bytes_in(directory):
    return sum(file.stat().st_size for file in directory.iterdir())


@pytest.mark.parametrize(
    ("key_size", "value_size"),
    [(1024, 0), (1024, 1000), *((8, size) for size in (440, 930, 1460, 2000, 4020, 6100, 100_000))],
)
async def test_the_file_is_near_the_bytes_that_the_quota_counts(tmp_path, key_size, value_size):
    rows = some_rows(1_000_000 // (key_size + value_size), key_size, value_size)
    async with opened(tmp_path / "values.sqlite") as (database, _):
        await database.write(rows, [])
    assert (tmp_path / "values.sqlite").stat().st_size < 1.3 * counted(rows)


@pytest.mark.parametrize("value_size", [700, 200_000])
async def test_deletes_give_space_back_while_the_database_is_open(tmp_path, value_size):
    rows = some_rows(4_000_000 // value_size, 8, value_size)
    kept = rows[::10]
    async with opened(tmp_path / "values.sqlite") as (database, _):
        await database.write(rows, [])
        assert bytes_in(tmp_path) > 4_000_000
        gone = [r for n, r in enumerate(rows) if n % 10]
        await database.write(tombstones(gone), [])
        await until(lambda: bytes_in(tmp_path) < 2_000_000, 10)
        await database.write([], [r.key for r in gone])
        await until(lambda: bytes_in(tmp_path) < 1_000_000, 10)
        assert [await database.read(r.key) for r in kept] == kept


async def test_a_mass_delete_frees_few_pages_at_a_time_and_stays_done_meanwhile(tmp_path):
    """SQLite searches its list of free pages for each one that it gives back."""
    rows = some_rows(60, 8, 100_000)
    with closing(connect(tmp_path / "values.sqlite")) as connection:
        create_tables(connection)
        tables = Tables(connection)
        connection.execute("BEGIN")
        for r in rows:
            tables.put(r, tables.value_size(r.key))
        pages = pragma(connection, "page_count")
        for r in tombstones(rows):
            tables.put(r, tables.value_size(r.key))
        assert pragma(connection, "freelist_count") < pages / 4
        for r in (later := some_rows(30, 8, 100_000, start=60)):
            tables.put(r, tables.value_size(r.key))
        assert pragma(connection, "page_count") <= pages
        tables.remove(rows.pop().key)
        connection.execute("COMMIT")
    async with opened(tmp_path / "values.sqlite") as (database, loaded):
        assert len(loaded) == len(rows) + len(later)
        await assert_holds(database, [*tombstones(rows), *later])
        await until(lambda: bytes_in(tmp_path) < 3_700_000, 10)


async def test_expiry_gives_space_back(tmp_path):
    async with Peer(data_dir=tmp_path) as peer:
        await asyncio.gather(*(peer.put(str(n), bytes(100_000), ttl=0.2) for n in range(20)))
        await until(lambda: bytes_in(tmp_path) < 300_000, 10)


# Migration


def write_format_1(path, rows):
    """A file as release 0.1.0 writes it, with the fixture's three rows and these."""
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript((FORMATS / "values-1.sql").read_text())
        with connection:
            for r in rows:
                head = f"{r.rank.counter} {r.rank.writer} {r.rank.dead:d} {r.until!r} ".encode()
                columns = (r.key, *astuple(r.rank), r.until, crc32(head + r.key + r.value), r.value)
                connection.execute("INSERT INTO entries VALUES (?, ?, ?, ?, ?, ?, ?)", columns)
        connection.execute("PRAGMA journal_mode = WAL")


def has_old_layout(path):
    with closing(sqlite3.connect(path)) as connection:
        return type(tables_of(connection)) is not Tables


async def assert_holds(database, rows):
    assert [await database.read(r.key) for r in rows] == rows


async def test_a_migration_keeps_every_row_and_drops_the_waste(tmp_path):
    path = tmp_path / "values.sqlite"
    rows = [*some_rows(500, 1024, 10), *tombstones(some_rows(5, 8, 0)), row(b"", until=5.0)]
    write_format_1(path, rows)
    async with opened(path) as (database, loaded):
        assert len(loaded) == len(rows) + 3
        await assert_holds(database, rows)
    assert path.stat().st_size < counted(rows) and path.stat().st_mode & 0o077 == 0


async def test_a_damaged_file_of_format_1_is_not_migrated(tmp_path):
    path = tmp_path / "values.sqlite"
    write_format_1(path, [*some_rows(100, 8, 100), row(b"last", b"right")])
    path.write_bytes(before := path.read_bytes().replace(b"right", b"wrong"))
    with pytest.raises(StorageError, match="checksum"):
        async with opened(path):
            pass
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


async def test_a_migration_waits_for_another_program_to_close_the_file(tmp_path, caplog):
    path = tmp_path / "values.sqlite"
    write_format_1(path, [])
    with closing(sqlite3.connect(path)) as reader:
        reader.execute("SELECT * FROM entries").fetchall()
        async with opened(path) as (database, _):
            await database.write(new := in_a_term([row(b"new", b"v")]), [])
            await database.write_views(b"views")
            await database.write_clock(clock(7.5))
    assert "close the other program" in caplog.text and has_old_layout(path)
    assert version_of(path) == 3
    async with opened(path) as (database, loaded):
        assert len(loaded) == 4 and await database.read_clock() == clock(7.5)
        assert await database.read_views() == b"views"
        await assert_holds(database, new)
    assert not has_old_layout(path)


def python_running(scenario, *arguments):
    """The command that runs an async function of this module, with a directory, in a process."""
    code = (
        "import asyncio, pathlib, sys; from tests.disk import test_database as tests; "
        f"asyncio.run(tests.{scenario.__name__}(pathlib.Path(sys.argv[1]), *{arguments!r}))"
    )
    return ["env", f"PYTHONPATH={Path(__file__).parents[2]}", sys.executable, "-c", code]


async def open_until_killed(directory):
    async with opened(directory / "values.sqlite"):
        await asyncio.Event().wait()


@pytest.mark.slow
async def test_a_migration_that_is_killed_part_way_is_done_again(tmp_path):
    path, copy = tmp_path / "values.sqlite", tmp_path / "values.sqlite.migrating"
    rows = some_rows(10_000, 8, 900)
    write_format_1(path, rows)
    with subprocess.Popen([*python_running(open_until_killed), tmp_path]) as process:
        try:
            deadline = time.monotonic() + 20
            while not (copy.exists() and copy.stat().st_size):
                assert time.monotonic() < deadline
                time.sleep(0.001)
        finally:
            process.kill()
    assert copy.exists()
    async with opened(path) as (database, loaded):
        assert len(loaded) == len(rows) + 3
        await assert_holds(database, rows[::100])
    assert version_of(path) == 3 and not copy.exists()


# A full disk. Each scenario runs in a process that has a small file system of its own.


@pytest.fixture
def on_a_small_disk(tmp_path):
    def run(size, *command):
        script = f'mount -t tmpfs -o size={size} tmpfs "$0" && exec "$@"'
        private = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, tmp_path]
        return subprocess.run([*private, *command], capture_output=True, text=True)

    def run_scenario(size, scenario, *arguments):
        result = run(size, *python_running(scenario, *arguments), tmp_path)
        assert result.returncode == 0, result.stderr
        return result.stdout + result.stderr

    if not shutil.which("unshare") or run("1m", "true").returncode:
        pytest.skip("this system does not let a process mount a small disk of its own")
    return run_scenario


def take_all_room(directory):
    with open(directory / "other", "ab", buffering=0) as file, suppress(OSError):
        while True:
            file.write(bytes(4096))
    assert os.statvfs(directory).f_bavail == 0


async def take_all_room_beside(database, directory):
    """An open database gives blocks back in the background, so that must have ended first."""
    while await database._run(lambda: database._reclaim_queued):
        pass
    take_all_room(directory)


async def fill_then_delete(directory):
    async with Peer(data_dir=directory) as peer:
        try:
            for count in range(100):
                await peer.put(str(count), bytes(50_000))
        except StorageFull as error:
            print(error)
        assert 5 < count < 99 and await peer.get(str(count)) is None
        await peer.delete("0")
        await peer.put("0", bytes(50_000))
    take_all_room(directory)
    async with Peer(data_dir=directory) as peer:
        for key in range(count):
            assert await peer.get(str(key)) == bytes(50_000)
            await peer.delete(str(key))
        for key in range(count - 1):
            await peer.put(f"new {key}", bytes(50_000))


def test_a_full_disk_refuses_the_write_keeps_the_rest_and_takes_deletes(on_a_small_disk):
    assert "values.sqlite is full" in on_a_small_disk("1m", fill_then_delete)


async def fill(database, key_size, value_size, start=0):
    rows = []
    for batch in (1 + 50_000 // (key_size + value_size + 60), 1):
        with suppress(StorageFull):
            while True:
                more = some_rows(batch, key_size, value_size, start + len(rows))
                await database.write(more, [])
                rows += more
    return rows


async def shrink_while_another_program_takes_all_room(directory, key_size, value_size):
    path = directory / "values.sqlite"
    async with opened(path) as (database, _):
        rows = await fill(database, key_size, value_size)
        await take_all_room_beside(database, directory)
        await database.write_clock(clock(1.5))
        smaller = [row(r.key, r.value[1:], counter=2**50 + 1) for r in rows]
        await database.write(smaller, [])
        await assert_holds(database, smaller[::7])
    take_all_room(directory)
    async with opened(path) as (database, loaded):
        assert len(loaded) == len(rows) and await database.read_clock() == clock(1.5)
        await take_all_room_beside(database, directory)
        await database.write_clock(clock(2.5))
        await database.write(tombstones(rows), [])
        await assert_holds(database, tombstones(rows)[::7])
        await database.write([], [r.key for r in rows])
        assert len(await fill(database, key_size, value_size, len(rows))) >= 0.8 * len(rows)


@pytest.mark.parametrize(
    ("disk", "sizes"), [("400k", (8, 0)), ("1m", (1024, 100)), ("2m", (8, 300_000))], ids=str
)
@pytest.mark.slow
def test_writes_that_add_no_data_succeed_whatever_filled_the_disk(on_a_small_disk, disk, sizes):
    assert on_a_small_disk(disk, shrink_while_another_program_takes_all_room, *sizes) == ""


async def begin_a_term_without_room(directory, views_bytes):
    path = directory / "values.sqlite"
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript((FORMATS / "values-2.sql").read_text())
        connection.execute("PRAGMA journal_mode = WAL")
    path.with_name("values.sqlite-wal").write_bytes(bytes(128 << 10))  # as release 0.2.0 leaves it
    take_all_room(directory)
    async with opened(path) as (database, _):
        await database.write_views(bytes(30_000))
    (directory / "other").unlink()
    assert version_of(path) == 3
    async with opened(path) as (database, _):
        await database.write_views(bytes(views_bytes))
        await database.write(rows := some_rows(1000, 8, 10), [])
        await take_all_room_beside(database, directory)
        await database.write(in_a_term(rows[:100]), [])
        with pytest.raises(StorageFull):
            await database.write(in_a_term(rows), [])
        await database.write_views(views := b"v" * 2 * views_bytes)
        await database.write([], [r.key for r in rows[100:]])
    async with opened(path) as (database, _):
        await assert_holds(database, in_a_term(rows[:100]))
        assert await database.read_views() == views


@pytest.mark.parametrize("views_bytes", [5000, 150_000])
def test_the_reserve_pays_for_an_upgrade_for_epochs_and_for_views(on_a_small_disk, views_bytes):
    assert on_a_small_disk("2m", begin_a_term_without_room, views_bytes) == ""


async def serve_format_1_without_room(directory):
    path, rows = directory / "values.sqlite", some_rows(40, 8, 30_000)
    write_format_1(path, rows)
    take_all_room(directory)
    async with opened(path) as (database, _):
        await assert_holds(database, rows)
        assert await database.read_clock() is None
    os.truncate(directory / "other", (directory / "other").stat().st_size - 204_000)
    async with opened(path) as (database, _):
        await take_all_room_beside(database, directory)
        await database.write(in_a_term(tombstones(rows[10:])), [])
        await database.write_views(b"views")
        await database.write_clock(clock(1.5))
        await database.write(later := some_rows(1, 8, 30_000, start=40), [])
    (directory / "other").unlink()
    assert has_old_layout(path)
    async with opened(path) as (database, _):
        await assert_holds(database, [*rows[:10], *in_a_term(tombstones(rows[10:])), *later])
        assert await database.read_views() == b"views"
        assert await database.read_clock() == clock(1.5)
    assert not has_old_layout(path)


def test_a_file_of_format_1_is_served_until_there_is_room_to_migrate(on_a_small_disk):
    assert "keeps the layout of format 1" in on_a_small_disk("2m", serve_format_1_without_room)
