"""Today's code beside each release: in one network, on its stored data, and on its swarm."""

import asyncio
import json
import signal
import sys
import time
from contextlib import AsyncExitStack, ExitStack, closing
from itertools import count, islice, permutations
from pathlib import Path

import psutil
import pytest

from overlay import ApiClient, Identity, Peer, Unsupported, api_token
from overlay.app import echo
from overlay.core.arcs import difference
from overlay.core.ring import position_of_id
from overlay.core.views import Piece, View
from tests.isolation import PROJECT
from tests.ports import closed_port
from tests.releases import require_history
from tests.swarm.support import Cli, eventually, own_network
from tests.workload import Workload

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("upgrade")]

SECRET = "correct horse battery staple"
HOUR_S = 3600
SAY_WHICH_CODE_THEN_RUN_IT = (
    "import overlay, runpy; print(*overlay.__path__, flush=True); "
    "runpy.run_module('overlay', run_name='__main__')"
)


class PeerProcess:
    """`overlay peer`, which keeps its address and data directory from one start to the next."""

    def __init__(self, name, home, network):
        self.name = name
        self.id = None
        self.network = network
        self.address = f"127.0.0.1:{closed_port()}"
        self.client = ApiClient(self.address, token=api_token(SECRET, network))
        self._log = home / f"{name}.log"
        variables = {"OVERLAY_SECRET": SECRET, "OVERLAY_NETWORK": network}
        self._cli = Cli(home, (sys.executable, "-c", SAY_WHICH_CODE_THEN_RUN_IT), variables)

    def start(self, code, others=()):
        """Run the package in the folder `code`. Any later start must bring back the first id."""
        options = ["--listen", self.address, "--data-dir", self.name, "--json"]
        options += [f"--bootstrap={other.address}" for other in others]
        with self._log.open("a") as log:
            self._process = self._cli.start("peer", *options, env={"PYTHONPATH": code}, stderr=log)
        assert Path(self._process.stdout.readline().strip()) == code / "overlay"
        line = self._process.stdout.readline()
        assert line, f"{self.name} did not start"
        self.id = self.id or json.loads(line)["id"]
        assert self.client.status().id == self.id

    def stop(self, number=signal.SIGTERM):
        self._process.send_signal(number)
        assert self._process.wait(60) == (0 if number == signal.SIGTERM else -number)

    @property
    def log(self):
        return self._log.read_text() if self._log.exists() else ""

    def close(self):
        self.client.close()
        self._cli.close()
        log = self.log
        print(f"--- {self.name}\n{log}")  # shown if the test fails
        assert "Traceback" not in log


@pytest.fixture
def new_peer(tmp_path):
    network, peers = own_network(), []

    def new_peer(name):
        peers.append(stack.enter_context(closing(PeerProcess(name, tmp_path, network))))
        return peers[-1]

    with ExitStack() as stack:
        yield new_peer
        # Closing kills the peers in turn, and the last ones then rightly give this warning.
        assert [peer.name for peer in peers if "without a majority" in peer.log] == []


def write_one_of_each(client, prefix):
    """What a get of each written key must return from now on."""
    values = {"kept": bytes(range(256)), "empty": b"", "replaced": b"second", "deleted": None}
    for name in ("replaced", "deleted"):
        client.put(f"{prefix} {name}", b"first")
    for name, value in values.items():
        key = f"{prefix} {name}"
        client.delete(key) if value is None else client.put(key, value)
    client.put(f"{prefix} leased", b"for an hour", ttl=HOUR_S)
    return {f"{prefix} {name}": v for name, v in (values | {"leased": b"for an hour"}).items()}


def read(client, keys):
    return {key: client.get(key) for key in keys}


def await_one_mesh(peers):
    ids = {peer.id for peer in peers}
    eventually(lambda: all({p.id, *p.client.status().neighbors} == ids for p in peers))


def test_a_live_network_is_upgraded_one_peer_at_a_time(release, new_peer):
    peers = [new_peer(f"peer-{number}") for number in range(5)]
    for number, peer in enumerate(peers):
        peer.start(release, peers[:number])
    await_one_mesh(peers)
    written = write_one_of_each(peers[0].client, "released")

    def assert_all_serve_each_other():
        workload.await_every_call_through(peers)
        workload.assert_read_back_through(peers)
        for peer in peers:
            assert read(peer.client, written) == written, peer.name
        for caller, callee in permutations(peers, 2):
            assert caller.client.send(callee.id, "echo", b"\0hello") == b"\0hello"

    with Workload(peers) as workload:
        assert_all_serve_each_other()
        for peer in peers:
            others = [other for other in peers if other is not peer]
            stale = f"{peer.name} is away"
            peer.client.put(stale, b"deleted while its writer is away")
            with workload.restart():
                peer.stop()
                await_one_mesh(others)
                others[0].client.delete(stale)
                written[stale] = None
                workload.await_every_call_through(others)
                peer.start(PROJECT, others)
                await_one_mesh(peers)
            written |= write_one_of_each(peer.client, peer.name)
            assert_all_serve_each_other()


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL], ids=["stopped", "killed"])
def test_a_released_data_directory_is_read_with_no_replica_to_repair_it(release, new_peer, number):
    peer = new_peer("alone")
    peer.start(release)
    written = write_one_of_each(peer.client, "released")
    versions = set(peer.client.holdings())
    assert len(versions) == len(written), "the tombstone is among them"
    ttl_s, before_put = 2, time.monotonic()
    peer.client.put("brief", b"soon gone", ttl=ttl_s)
    peer.stop(number)

    peer.start(PROJECT)
    assert read(peer.client, written) == written
    assert versions <= set(peer.client.holdings())
    eventually(lambda: peer.client.get("brief") is None)
    assert time.monotonic() - before_put > ttl_s - 0.1
    written |= write_one_of_each(peer.client, "upgraded")
    assert read(peer.client, written) == written


@pytest.mark.parametrize(
    ("release", "serves_them"), [("0.1.0", False), ("0.2.0", True)], indirect=["release"]
)
async def test_beside_a_released_peer_each_call_works_or_names_what_is_unsupported(
    release, serves_them, new_peer
):
    old = new_peer("old")
    old.start(release)
    options = {"secret": SECRET, "network": old.client.status().network}
    # Each key, and each of the two that decide its writes, has about an even chance of an owner.
    opposite = (
        i for i in iter(Identity.generate, None) if int(i.id[0], 16) == int(old.id[0], 16) ^ 8
    )
    names = [f"name {number}" for number in range(60)]
    for name in names:
        old.client.put(name, b"released")
    with pytest.raises(Unsupported, match="older release"):
        old.client.forget("0" * 32)

    async def write(name):
        entry = await peer.get_entry(name)
        assert entry.value == b"released"
        await peer.compare_and_set(name, b"new", entry.version)
        assert await asyncio.to_thread(old.client.get, name) == b"new"

    async def watch(name):
        async with peer.watch(name) as changes:
            await anext(changes)
            await asyncio.to_thread(old.client.put, name, b"changed")
            assert (await anext(changes)).value == b"changed"

    async def discover(name):
        async with peer.announce(name):
            assert [each.peer for each in await peer.discover(name)] == [peer.id]

    async def hear(name):
        async with peer.subscribe(name) as messages:
            await peer.publish(name, b"heard")
            assert (await anext(messages)).payload == b"heard"

    async with Peer(bootstrap=old.address, identity=next(opposite), **options) as peer:
        for call in (write, watch, discover, hear):
            refused = 0
            for name in names:
                try:
                    await call(name)
                except Unsupported as error:
                    refused += 1
                    assert f"{old.id} does not offer '" in str(error)
                    assert call is not write or await peer.get(name) == b"released"
            assert refused == 0 if serves_them else 0 < refused < len(names), call.__name__
        assert [neighbor.id for neighbor in peer.neighbors] == [old.id]


async def test_a_released_replica_is_named_by_locks_and_scans_and_a_client_still_writes(
    release, new_peer
):
    old = new_peer("old")
    old.start(release)
    with pytest.raises(Unsupported, match="older release"):
        next(old.client.scan())
    async with Peer(bootstrap=old.address, secret=SECRET, network=old.network) as peer:
        with pytest.raises(Unsupported, match=old.id):
            await anext(peer.scan())
        for name in map(str, range(20)):
            with pytest.raises(Unsupported, match=old.id):
                async with peer.lock(name):
                    pass
        for address in (old.address, peer.address):
            with ApiClient([f"127.0.0.1:{closed_port()}", address], token=peer.api_token) as client:
                await asyncio.to_thread(client.put, "key", address.encode())
            assert await peer.get("key") == address.encode()


@pytest.mark.parametrize("release", ["0.1.0"], indirect=True)
async def test_a_released_peer_serves_and_calls_an_outbound_only_peer_but_is_no_gateway(
    release, new_peer
):
    old = new_peer("old")
    old.start(release)
    options = {"secret": SECRET, "network": old.client.status().network}
    with pytest.raises(Unsupported, match="takes no outbound-only peers"):
        await Peer(None, old.address, **options).start()
    assert old.client.status().neighbors == []

    def near(peer_id):
        return next(i for i in iter(Identity.generate, None) if i.id[:2] == peer_id[:2])

    opposite = near(f"{int(old.id[:2], 16) ^ 0x80:02x}")
    async with (
        Peer(bootstrap=old.address, identity=opposite, **options) as full,
        Peer(None, old.address, identity=near(full.id), **options) as outbound,
    ):
        outbound.handle("echo", echo)
        assert [record.id for record in outbound.neighbors] == [full.id]
        assert await asyncio.to_thread(old.client.send, outbound.id, "echo", b"x") == b"x"
        assert await outbound.request(old.id, "echo", b"x") == b"x"
        with pytest.raises(Unsupported, match="does not offer 'open-channel'"):
            await outbound.request(old.id, "echo", private=True)
        assert old.client.status().neighbors == [full.id]


@pytest.mark.parametrize("release", ["0.2.0"], indirect=True)
async def test_topics_flow_both_ways_with_a_peer_that_does_not_acknowledge_them(release, new_peer):
    old = new_peer("old")
    old.start(release)
    options = {"secret": SECRET, "network": old.client.status().network}
    # The small ones would share a request, which that release does not know.
    payloads = [bytes([number]) * (10_000 if number % 10 > 4 else 10) for number in range(100)]
    async with Peer(bootstrap=old.address, **options) as peer, asyncio.timeout(60):
        topics = {}
        for name in map(str, count()):
            topics[(await peer.lookup(name)).peer.id] = name
            if len(topics) == 2:
                break
        for topic in topics.values():
            with ExitStack() as stack:
                theirs = await asyncio.to_thread(stack.enter_context, old.client.subscribe(topic))
                async with peer.subscribe(topic) as ours:
                    await asyncio.gather(*(peer.publish(topic, each) for each in payloads))
                    assert [(await anext(ours)).payload for _ in payloads] == payloads
                heard = await asyncio.to_thread(list, islice(theirs, len(payloads)))
                assert [message.payload for message in heard] == payloads


@pytest.mark.parametrize("release", ["0.2.0"], indirect=True)
async def test_a_released_peer_passes_through_a_network_with_views(release, new_peer, caplog):
    old, keys = new_peer("old"), [f"key {number}" for number in range(60)]
    options = {"secret": SECRET, "network": old.network, "on_partition": "wait"}
    peers = []

    async with AsyncExitStack() as stack:
        for _ in range(9):
            peer = Peer(bootstrap=[each.address for each in peers], **options)
            peers.append(await stack.enter_async_context(peer))
        await asyncio.gather(*(peers[0].put(key, b"kept") for key in keys))
        await asyncio.to_thread(old.start, release, peers)
        assert await asyncio.to_thread(read, old.client, keys) == dict.fromkeys(keys, b"kept")

        # The old peer has displaced this one, whose views there no coordinator will ever replace.
        peers.sort(key=lambda peer: (peer.id < old.id, peer.id))
        store = peers[2]._node.store
        named = store.record.naming_me
        replicated = store._elections._placement.layout.replicated
        await asyncio.to_thread(eventually, lambda: not difference(named(), replicated))
        await peers.pop(2).close()
        assert "at risk" not in caplog.text

        await asyncio.to_thread(old.stop)
        replicas = [peer._node.store._replica for peer in peers]
        await asyncio.to_thread(eventually, lambda: not any(r.legacy_history() for r in replicas))
        assert {await peers[0].get(key) for key in keys} == {b"kept"}
        assert "without a majority" not in caplog.text
        await asyncio.gather(*(peer.abort() for peer in peers))


@pytest.mark.parametrize("release", ["0.2.0"], indirect=True)
async def test_a_peer_that_a_released_one_displaces_learns_that_a_stale_vote_is_over(
    release, new_peer
):
    """Nobody tells a former replica of an empty arc, if it has no link to the arc's owner."""
    old, peers = new_peer("old"), []
    options = {"secret": SECRET, "network": old.network}
    async with AsyncExitStack() as stack:
        for _ in range(9):
            peer = Peer(bootstrap=[each.address for each in peers], **options)
            peers.append(await stack.enter_async_context(peer))
        await asyncio.gather(*(peers[0].put(f"key {number}", b"") for number in range(60)))
        await asyncio.to_thread(eventually, lambda: all(peer._node.settled for peer in peers))
        peers.sort(key=lambda peer: peer.id)
        for peer, owner in zip(peers, peers[4:] + peers[:4], strict=True):
            record, position = peer._node.store.record, position_of_id(owner.id)
            view = owner._node.store.record.at(position).view
            former = View(view.ballot - 1, 0, view.lineage, (record.member,))
            record._put([Piece(position, position, record.at(position).promised, former)])

        await asyncio.to_thread(old.start, release, peers)
        peers.sort(key=lambda peer: (peer.id < old.id, peer.id))
        record = peers[2]._node.store.record
        await asyncio.to_thread(
            eventually, lambda: not difference(record.naming_me(), record.nearby())
        )
        await asyncio.gather(*(peer.abort() for peer in peers))


def test_a_swarm_that_the_release_started_is_taken_over(release, tmp_path):
    released = {"PYTHONPATH": release}
    with closing(Cli(tmp_path, env={"OVERLAY_SECRET": SECRET})) as cli:
        options = "--data-dir", "data", "--network", own_network()
        peers = cli.json("swarm", "up", 2, *options, env=released)["peers"]
        assert {Path(psutil.Process(peer["pid"]).cwd()) for peer in peers} == {release}
        cli("put", "key", "kept", env=released)

        cli("swarm", "kill", peers[0]["id"])
        cli("swarm", "restart")
        after = cli.json("swarm", "status")["peers"]
        assert {peer["id"]: Path(psutil.Process(peer["pid"]).cwd()) for peer in after} == {
            peers[0]["id"]: PROJECT,
            peers[1]["id"]: release,
        }
        assert cli("get", "key") == "kept"
        assert cli("get", "key", "--via", after[0]["address"], *options[2:], env=released) == "kept"
        cli("swarm", "down")
        assert cli.workers() == []


@pytest.mark.parametrize(
    ("is_clone", "ci", "outcome"),
    [(False, "", "Skipped"), (False, "1", "Skipped"), (True, "", "Skipped"), (True, "1", "Failed")],
)
def test_only_a_clone_in_ci_fails_for_lack_of_history(tmp_path, monkeypatch, is_clone, ci, outcome):
    if is_clone:
        (tmp_path / ".git").mkdir()
    monkeypatch.setenv("CI", ci)
    with pytest.raises((pytest.skip.Exception, pytest.fail.Exception), match="git") as caught:
        require_history("0" * 40, tmp_path)
    assert caught.typename == outcome
