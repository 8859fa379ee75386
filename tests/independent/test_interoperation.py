"""The product beside a peer that was written from the docs alone."""

import ast
from contextlib import asynccontextmanager
from pathlib import Path

import pytest

from overlay.core.ring import owner, position_of_key
from tests.independent.peer import IndependentPeer, RemoteFailure
from tests.sockets import (  # noqa: F401
    SECRET,
    closed_port,
    neighbor_ids,
    network,
    no_faults_logged,
    until,
)


@asynccontextmanager
async def joined(peers, secret=None):
    guest = IndependentPeer(closed_port(), secret)
    await guest.join(peers[0].address)
    try:
        await until(lambda: all(guest.id in neighbor_ids(peer) for peer in peers))
        yield guest
    finally:
        await guest.leave()


def keys_owned_by(owners, everyone, count):
    keys = (b"key %d" % number for number in range(1_000_000))
    ours = (k for k in keys if owner(position_of_key(k), [p.id for p in everyone]) in owners)
    return [next(ours) for _ in range(count)]


def test_it_imports_nothing_of_the_product():
    tree = ast.parse(Path(__file__).with_name("peer.py").read_text())
    modules = [node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    modules += [node.name for node in ast.walk(tree) if isinstance(node, ast.alias)]
    assert "msgpack" in modules
    assert not [name for name in modules if name.startswith(("overlay", "tests", "msgspec"))]


@pytest.mark.parametrize("secret", [None, SECRET])
async def test_it_joins_and_exchanges_requests(secret):
    async with network(3, secret=secret) as peers, joined(peers, secret) as guest:
        first, last = peers[0].id, peers[-1].id
        assert await guest.call(last, "echo", b"\0hello", via=first) == b"\0hello"
        with pytest.raises(RemoteFailure, match="no_such_handler"):
            await guest.call(last, "absent", b"", via=first)
        assert await peers[1].request(guest.id, "reverse", b"abc") == b"cba"
        (key,) = keys_owned_by([last], [*peers, guest], 1)
        record, trace = await guest.lookup(key, via=first)
        assert record[:2] == [last, peers[-1].address]
        assert [hop[0] for hop in trace] == [guest.id, first, last]


async def test_a_wrong_secret_is_refused():
    async with network(1, secret=SECRET) as (peer,):
        with pytest.raises(RemoteFailure, match="secrets differ"):
            await IndependentPeer(closed_port(), "a guess")._link(peer.address)


async def test_it_reads_writes_and_is_a_replica_that_every_majority_needs():
    async with network(1) as (peer,), joined([peer]) as guest:
        written, deleted, absent = keys_owned_by([peer.id], [peer, guest], 3)
        await peer.put(written, b"by the product")
        assert await guest.get(written, via=peer.id) == b"by the product"
        await guest.put(written, b"by the guest", via=peer.id, counter=1)
        assert await peer.get(written) == guest.entries[written][1] == b"by the guest"
        await peer.delete(deleted)
        assert await guest.get(absent, via=peer.id) is None
        assert await guest.compare(peer.id, [written, deleted])
        assert not await guest.compare(peer.id, [written])


async def test_it_is_given_the_keys_that_were_there_before_it():
    async with network(1) as (peer,):
        guest = IndependentPeer(closed_port())
        keys = keys_owned_by([peer.id], [peer, guest], 20)
        for key in keys:
            await peer.put(key, key)
        await guest.join(peer.address)
        await until(lambda: guest.history)
        assert {key: value for key, (_, value) in guest.entries.items()} == {k: k for k in keys}
        await guest.leave()
