"""A peer behaves the same on other builds of Python, other loops, and beside other threads."""

import asyncio
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from random import Random

import pytest

from overlay import ApiClient, Peer
from overlay.node.runtime import Runtime
from overlay.system.tasks import Tasks
from overlay.tunnels import expose, forward
from tests.sockets import network, no_faults_logged, tcp_option_by_connection, until  # noqa: F401

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's options")


@on_linux
def test_the_clock_counts_a_suspend_without_pythons_name_for_that_clock():
    script = (
        "import asyncio, time; vars(time).pop('CLOCK_BOOTTIME', None)\n"
        "from overlay.system.clock import SystemClock\n"
        "async def main(): print(uptime(), SystemClock().time(), uptime())\n"
        "uptime = lambda: open('/proc/uptime').read().split()[0]\n"
        "asyncio.run(main())"
    )
    before, now, after = map(float, subprocess.check_output([sys.executable, "-c", script]).split())
    assert before - 0.02 <= now <= after + 0.02


@on_linux
async def test_tcp_options_are_set_without_pythons_names_for_them(monkeypatch):
    numbers = {"TCP_NOTSENT_LOWAT": 25, "TCP_USER_TIMEOUT": 18}
    for name, number in numbers.items():
        assert getattr(socket, name, number) == number
        monkeypatch.delattr(socket, name, raising=False)
    async with network(2) as (one, other):
        await other.request(one.id, "echo", bytes(500_000))
        assert tcp_option_by_connection([one.address, other.address], 25).count(65536) == 2
        announcing = ApiClient(one.address).announce("name")
        await asyncio.to_thread(announcing.__enter__)
        try:
            await until(lambda: 15_000 in tcp_option_by_connection([one.address], 18))
        finally:
            await asyncio.to_thread(announcing.__exit__, None, None, None)


@pytest.mark.parametrize("loop", ["asyncio", "uvloop"])
def test_neither_end_of_a_link_or_a_tunnel_waits_for_nagles_algorithm(loop):
    async def main():
        async with network(2) as (one, other):
            expose(other, "api", one.address, allow=[one.id])
            async with forward(one, other.id, "api") as local:
                with ApiClient(local) as client:
                    assert (await asyncio.to_thread(client.status)).id == one.id
                    addresses = [one.address, other.address, local]
                    return tcp_option_by_connection(addresses, socket.TCP_NODELAY)

    with asyncio.Runner(loop_factory=pytest.importorskip(loop).new_event_loop) as runner:
        ends = runner.run(main())
    assert len(ends) >= 6 and all(ends)


async def test_no_task_starts_within_the_call_that_makes_it_whatever_the_factory():
    def eager(loop, work, **options):
        with pytest.raises(StopIteration):
            work.send(None)
        return asyncio.Task(asyncio.sleep(0), **options)

    async def step():
        steps.append("task")

    loop, steps = asyncio.get_running_loop(), []
    loop.set_task_factory(eager)
    try:
        for owner in (Runtime(loop, Random(0)), Tasks()):
            owner.spawn(step())
            steps.append("caller")
            await asyncio.sleep(0)
    finally:
        loop.set_task_factory(None)
    assert steps == ["caller", "task"] * 2


@pytest.mark.skipif(sys.version_info < (3, 12), reason="eager tasks came with Python 3.12")
async def test_every_service_works_with_eager_tasks(tmp_path):
    async def shout(reader, writer):
        writer.write((await reader.read()).upper())
        writer.close()

    asyncio.get_running_loop().set_task_factory(asyncio.eager_task_factory)
    async with (
        Peer(data_dir=tmp_path / "1") as one,
        Peer(bootstrap=one.address, data_dir=tmp_path / "2") as two,
        Peer(None, one.address) as client,
        client.watch("key") as changes,
        client.subscribe("topic") as messages,
        client.announce("name"),
    ):
        for _ in range(3):
            await asyncio.gather(*(peer.put("same", b"") for peer in (one, two, client) * 7))
        entry = await two.compare_and_set("key", b"value", None)
        assert [await anext(changes), await anext(changes)] == [None, entry]
        await one.publish("topic", b"news")
        assert (await anext(messages)).payload == b"news"
        assert [each.peer for each in await two.discover("name")] == [client.id]
        two.handle_connection("shout", shout)
        reader, writer = await client.open_connection(two.id, "shout")
        writer.write(b"hello")
        writer.write_eof()
        assert await reader.read() == b"HELLO"
        writer.close()


async def test_peers_run_in_several_threads_at_once(tmp_path):
    async def visit(name):
        async with Peer(None, founder.address, data_dir=tmp_path / name) as peer:
            await peer.put(name, name.encode())
            return await peer.request(founder.id, "echo", await peer.get(name), private=True)

    async with network(1) as (founder,):
        with ThreadPoolExecutor(4) as threads:
            visits = [threads.submit(asyncio.run, visit(name)) for name in "abcd"]
            assert await asyncio.gather(*map(asyncio.wrap_future, visits)) == [*b"a b c d".split()]
