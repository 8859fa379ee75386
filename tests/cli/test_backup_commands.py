"""`overlay keys`, `overlay dump` and `overlay restore`."""

import asyncio
import json
import time
from asyncio import to_thread

import pytest

from overlay import Peer
from overlay.disk.dump_file import Record, write_dump
from tests.sockets import closed_port, network

pytestmark = pytest.mark.slow

VALUES = {
    b"": b"no key",
    b"empty": b"",
    b"\x1b[2J\n\xff": bytes(range(256)),
    b"big": bytes(1 << 20),
}


async def contents(peer):
    return {key: entry.value async for key, entry in peer.scan()}


async def test_keys_are_listed_as_text(cli):
    async with Peer() as peer:
        await asyncio.gather(*(peer.put(key, value) for key, value in VALUES.items()))
        via = "--via", closed_port(), "--via", peer.address
        assert await to_thread(cli, "keys", *via) == "\n\\x1b[2J\\n\\xff\nbig\nempty\n"
        listed = await to_thread(cli.json, "keys", "b", "--limit", 1, *via)
        assert (listed["key"], listed["bytes"], listed["ttl"]) == ("big", 1 << 20, None)


async def test_a_dump_restores_into_a_network_of_another_size(cli):
    async with network(3) as (writer, *_):
        await asyncio.gather(*(writer.put(key, value) for key, value in VALUES.items()))
        await writer.put("leased", b"for an hour", ttl=3600)
        await writer.put_signed("name", b"signed")
        async with writer.lock("job"):
            dumped = await to_thread(cli.json, "dump", "backup", "--via", writer.address)
    assert dumped == {"keys": 5, "signed": 1}
    assert (cli.home / "backup").stat().st_mode & 0o777 == 0o600
    everything = VALUES | {b"leased": b"for an hour"}

    async with network(2) as (peer, _):
        await peer.put("empty", b"newer")
        said = await to_thread(cli, "restore", "backup", "--via", peer.address)
        assert said.startswith("restored 5 of 6 keys; 1 had a value already")
        assert await contents(peer) == everything | {b"empty": b"newer"}
        assert 3500 < (await peer.get_entry("leased")).ttl < 3600
        assert await peer.get_signed(writer.id, "name") == b"signed"
        assert await peer.lock_holder("job") is None
        await to_thread(cli, "restore", "backup", "--overwrite", "--via", peer.address)
        assert await contents(peer) == everything

    async with Peer(network="other") as peer:
        piped = (cli.home / "backup").read_text()
        result = await to_thread(
            cli.run, "restore", "-", "--json", "--via", peer.address, input=piped
        )
        assert (result.returncode, json.loads(result.stdout)["foreign"]) == (0, 1)
        assert "only into a network named 'overlay'" in result.stderr
        assert await contents(peer) == everything
        assert await peer.get_signed(writer.id, "name") is None


async def test_a_cut_off_file_writes_nothing_and_an_expired_value_stays_away(cli):
    now, path = time.time(), cli.home / "backup"
    with path.open("wb") as file:
        write_dump(file, "overlay", now - 60, [Record(b"a", b""), Record(b"b", b"", now - 1)])
    (cli.home / "cut").write_bytes(path.read_bytes()[:-1])
    async with Peer() as peer:
        assert "cut is cut off" in await to_thread(
            cli.error, "restore", "cut", "--via", peer.address
        )
        assert await contents(peer) == {}
        assert (await to_thread(cli.json, "restore", path, "--via", peer.address))["expired"] == 1
        assert await contents(peer) == {b"a": b""}


async def test_a_dump_that_fails_leaves_the_last_one_alone(cli):
    (path := cli.home / "backup").write_text("the last one")
    async with network(2, on_partition="wait") as (peer, other):
        await other.abort()
        await to_thread(cli.error, "dump", path, "--timeout", 0.5, "--via", peer.address)
        assert "cannot write" in await to_thread(cli.error, "dump", "a/b", "--via", peer.address)
        await peer.abort()
    assert [each.read_text() for each in cli.home.glob("*backup*")] == ["the last one"]
