"""A data directory that is refused is left as it is, byte for byte, also after a crash."""

import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from overlay import Peer, StorageError

CRASH = """
import os, sqlite3, sys
sqlite3.connect(sys.argv[1], isolation_level=None).executescript(sys.argv[2]) and os._exit(0)
"""
HALF_DONE = """
; PRAGMA journal_mode = DELETE; PRAGMA cache_size = 1;
BEGIN; CREATE TABLE filler AS SELECT zeroblob(200000)
"""
CAUSES = {
    "newer release": "PRAGMA user_version = 99; CREATE TABLE newer (x)",
    "another program": "PRAGMA application_id = 7",
    "damaged": "UPDATE entries SET value = x'00'",
}


@pytest.fixture
async def folder(tmp_path):
    async with Peer(data_dir=(folder := tmp_path / "a ?#% b")) as peer:
        await peer.put("key", b"value")
    return folder


def crash_after(folder, statements):
    subprocess.run([sys.executable, "-c", CRASH, folder / "values.sqlite", statements], check=True)


async def expect_refusal(folder, cause):
    before = {file.name: file.read_bytes() for file in folder.iterdir()}
    with pytest.raises(StorageError, match=cause):
        await Peer(data_dir=folder).start()
    assert {file.name: file.read_bytes() for file in folder.iterdir()} == before


@pytest.mark.parametrize("cause", CAUSES)
@pytest.mark.parametrize("ending", ["crash", "crash, and a copy without the index", "clean"])
async def test_a_refused_database_keeps_its_log(folder, cause, ending):
    crash_after(folder, CAUSES[cause])
    if ending == "clean":
        with closing(sqlite3.connect(folder / "values.sqlite")) as connection:
            connection.execute("PRAGMA user_version")
    elif ending != "crash":
        (folder / "values.sqlite-shm").unlink()
    await expect_refusal(folder, cause)


@pytest.mark.parametrize("cause", ["newer release", "another program"])
async def test_a_refused_database_keeps_its_rollback_journal(folder, cause):
    crash_after(folder, CAUSES[cause] + HALF_DONE)
    assert (folder / "values.sqlite-journal").stat().st_size
    await expect_refusal(folder, cause)


async def test_a_half_done_transaction_in_our_own_file_is_rolled_back(folder):
    crash_after(folder, HALF_DONE)
    async with Peer(data_dir=folder) as peer:
        assert await peer.get("key") == b"value"


@pytest.mark.parametrize("name", ["values.sqlite", "identity.json", "contacts.json"])
@pytest.mark.parametrize("has_crashed", [False, True])
async def test_one_damaged_file_changes_none(folder, name, has_crashed):
    if has_crashed:
        crash_after(folder, "CREATE TABLE logged (x)")
    (folder / name).write_bytes(b"junk" * 500)
    await expect_refusal(folder, "damaged")
