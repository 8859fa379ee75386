"""The store over real sockets and processes."""

import asyncio
import itertools
import threading
from contextlib import AsyncExitStack, closing

import pytest

from overlay import ApiClient, Identity, OverlayError, Peer, TooLarge
from overlay.core.limits import MIB
from tests.sockets import echo, network
from tests.swarm.support import Cli, eventually, own_network


@pytest.mark.parametrize("size", [1, 2, 3])
async def test_the_smallest_networks_answer_every_call(size):
    async with network(size) as peers:
        a, b = peers[0], peers[-1]
        assert await b.get("k", timeout=2) is None
        await a.put("k", b"from a", timeout=2)
        await b.put("k", b"from b", timeout=2)
        assert [await peer.get(b"k", timeout=2) for peer in peers] == [b"from b"] * size
        await a.delete("k", timeout=2)
        assert await b.get("k", timeout=2) is None


async def grown(stack, size):
    peers = []
    for seed in range(size):
        peer = Peer(bootstrap=[each.address for each in peers[-1:]], seed=seed)
        peers.append(await stack.enter_async_context(peer))
    return peers


@pytest.mark.slow
async def test_a_value_at_the_limit_crosses_several_hops_and_one_byte_more_is_refused():
    async with AsyncExitStack() as stack:
        peer = (await grown(stack, 20))[-1]
        for key in map(str, itertools.count()):
            if (await peer.lookup(key)).hops >= 2:
                break
        value = bytes(range(256)) * (MIB // 256)
        await peer.put(key, value)
        with pytest.raises(TooLarge):
            await peer.put(key, value + b"!")
        assert await peer.get(key) == value


@pytest.mark.parametrize("others", [1, 8])
async def test_a_peer_puts_a_hundred_keys_and_exits_at_once(others):
    async with AsyncExitStack() as stack:
        peers = await grown(stack, others)
        async with Peer(bootstrap=peers[0].address) as writer:
            await asyncio.gather(*(writer.put(f"key {n}", b"%d" % n) for n in range(100)))
        values = await asyncio.gather(*(peers[-1].get(f"key {n}") for n in range(100)))
        assert values == [b"%d" % n for n in range(100)]


async def test_a_restart_with_the_same_identity_and_seed_gets_fresh_replies():
    identity = Identity.generate()
    async with Peer() as server:
        server.handle("echo", echo)
        for payload in (b"first run", b"second run"):
            async with Peer(bootstrap=server.address, identity=identity, seed=1) as caller:
                assert await caller.request(server.id, "echo", payload) == payload


@pytest.fixture
def cli(tmp_path):
    with closing(Cli(tmp_path)) as cli:
        yield cli


@pytest.mark.slow
def test_every_acknowledged_value_outlives_sigkill_of_every_peer(cli):
    cli("swarm", "up", 8, "--data-dir", cli.home / "data", "--network", own_network())
    peers, acknowledged = cli.json("swarm", "status")["peers"], {}

    def write(peer):
        with ApiClient(peer["address"]) as client:
            for number in itertools.count():
                key, value = f"{peer['id']} {number}", b"%d" % number * 50
                try:
                    client.put(key, value)
                except OverlayError:
                    return
                acknowledged[key] = value

    writers = [threading.Thread(target=write, args=(peer,)) for peer in peers[:4]]
    for writer in writers:
        writer.start()
    eventually(lambda: len(acknowledged) >= 300)
    assert all(writer.is_alive() for writer in writers)
    cli("swarm", "kill", "--random", "100%")
    for writer in writers:
        writer.join()
    cli("swarm", "restart")
    restarted = cli.json("swarm", "status")["peers"]
    assert {peer["pid"] for peer in peers}.isdisjoint(peer["pid"] for peer in restarted)
    with ApiClient(restarted[0]["address"]) as client:
        assert {key: client.get(key) for key in acknowledged} == acknowledged
    eventually(lambda: cli.json("swarm", "check", "--lookups", 10)["under_replicated"] == 0)
    assert cli.json("swarm", "check", "--lookups", 10)["keys"] >= len(acknowledged)


@pytest.mark.slow
def test_the_commands_carry_any_bytes(cli):
    cli("swarm", "up", 2, "--network", own_network())
    data, key = bytes(range(256)) * 10, "ключ &=?#%/ \x1b[31m"
    (cli.home / "value").write_bytes(data[::-1])
    cli("put", key, input=data, text=False)
    assert cli("get", key, text=False) == data
    cli("put", key, "--file", "value", "--ttl", 600)
    assert cli("get", key, text=False) == data[::-1]
    cli("put", key, "")
    assert cli.json("get", key) == {"found": True, "value": "", "value_base64": ""}
    cli("delete", key)
    absent = cli.run("get", key)
    assert (absent.returncode, absent.stdout) == (3, "")
    assert "no such key" in absent.stderr and "\x1b" not in absent.stderr
    assert "ttl" in cli.error("put", "k", "v", "--ttl", -1)
    assert "limit" in cli.error("put", "k", input="x" * (MIB + 1))
