"""Private requests, streams and signed values between today's code and each release."""

import asyncio
import os
import sys
from contextlib import asynccontextmanager
from subprocess import PIPE

import pytest

from overlay import Identity, Peer, Unsupported
from overlay.app import echo
from overlay.core.limits import MIB
from tests.ports import closed_port

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("upgrade")]

SEED = bytes(32)
RELEASED_PEER = """
import asyncio, sys
import overlay

async def reverse(reader, writer):
    writer.write((await reader.read())[::-1])
    writer.close()

async def reversed_by(other, data):
    reader, writer = await peer.open_connection(other, "reverse")
    writer.write(data)
    writer.write_eof()
    try:
        return await reader.read()
    finally:
        writer.close()

async def write_as(seed, value):
    identity = overlay.Identity.from_seed(seed)
    async with overlay.Peer(None, peer.address, identity=identity, network="mixed") as writer:
        await writer.put_signed("name", value)

async def run(message):
    return repr(await eval(message.payload)).encode()

async def main():
    global peer
    assert overlay.__file__.startswith(sys.argv[1])
    identity = overlay.Identity.from_seed(bytes(32))
    async with overlay.Peer(identity=identity, network="mixed") as peer:
        peer.handle("run", run)
        if hasattr(peer, "handle_connection"):
            peer.handle_connection("reverse", reverse)
        print(peer.address, flush=True)
        await asyncio.to_thread(sys.stdin.read)

asyncio.run(main())
"""


@asynccontextmanager
async def released_peer(release):
    """Yields its address. Its handler `run` awaits the expression that it is sent."""
    command, environment = (sys.executable, "-c", RELEASED_PEER, release), {"PYTHONPATH": release}
    process = await asyncio.create_subprocess_exec(
        *command, stdin=PIPE, stdout=PIPE, cwd=release, env=os.environ | environment
    )
    try:
        yield (await process.stdout.readline()).decode().strip()
    finally:
        process.kill()
        await process.communicate()


@pytest.mark.parametrize("release", ["0.2.0"], indirect=True)
async def test_all_of_it_works_in_both_directions(release):
    old, data = Identity.from_seed(SEED).id, bytes(range(251)) * 12_000

    async def reverse(reader, writer):
        writer.write((await reader.read())[::-1])
        writer.close()

    async def there(expression):
        return (await new.request(old, "run", expression.encode(), private=True)).decode()

    async with released_peer(release) as address, Peer(bootstrap=address, network="mixed") as new:
        new.handle("echo", echo, private=True)
        new.handle_connection("reverse", reverse)
        assert await there(f"peer.request({new.id!r}, 'echo', b'x', private=True)") == "b'x'"

        assert await there(f"reversed_by({new.id!r}, b'ab' * 99_000)") == repr(b"ba" * 99_000)
        reader, writer = await new.open_connection(old, "reverse")
        writer.write(data)
        writer.write_eof()
        assert await reader.read() == data[::-1]
        writer.close()

        async def refuse(reader, writer):
            await reader.read(1)
            writer.write(b"no")
            writer.transport.pause_reading()
            await asyncio.sleep(0.05)
            writer.close()

        new.handle_connection("reverse", refuse)
        assert await there(f"reversed_by({new.id!r}, bytes(5_000_000))") == "b'no'"

        for name in ("one", "two", "three", "four"):  # Either peer owns some of them.
            await there(f"peer.put_signed({name!r}, b'old')")
            assert await new.get_signed(old, name) == b"old"
            for value in (bytes(MIB - 128), b"new"):
                await new.put_signed(name, value)
            assert await there(f"peer.get_signed({new.id!r}, {name!r})") == "b'new'"
            await new.delete_signed(name)
            assert await there(f"peer.get_signed({new.id!r}, {name!r})") == "None"


@pytest.mark.parametrize("release", ["0.2.0"], indirect=True)
async def test_a_writer_can_go_from_one_release_to_the_other_and_back(release):
    identity, old = Identity.generate(), Identity.from_seed(SEED).id
    as_released = f"write_as({identity.export_seed()!r}, b'released')".encode()
    async with released_peer(release) as address, Peer(bootstrap=address, network="mixed") as new:
        for _ in range(2):
            await new.request(old, "run", as_released)
            assert await new.get_signed(identity.id, "name") == b"released"
            async with Peer(None, address, identity=identity, network="mixed") as writer:
                await writer.put_signed("name", b"new")
            assert await new.get_signed(identity.id, "name") == b"new"


@pytest.mark.parametrize("release", ["0.1.0"], indirect=True)
async def test_the_first_release_serves_none_of_it_and_that_is_said(release, caplog):
    old = Identity.from_seed(SEED).id

    def near(prefix):
        return next(i for i in iter(Identity.generate, None) if i.id[:2] == prefix)

    opposite, options = near(f"{int(old[:2], 16) ^ 0x80:02x}"), {"network": "mixed"}
    async with released_peer(release) as address:
        async with Peer(bootstrap=address, identity=opposite, **options) as new:
            with pytest.raises(Unsupported, match="open-channel"):
                await new.open_connection(old, "any")
            with pytest.raises(Unsupported, match="get-entry"):
                for number in range(60):
                    await new.put_signed(f"name {number}", b"")
            async with Peer(None, new.address, identity=near(old[:2]), **options) as outbound:
                assert "other peers may not find" in caplog.text
                await outbound.put("key", b"value")
        wrong = f"127.0.0.1:{closed_port()}"
        async with Peer(bootstrap=address, advertise=wrong, **options) as unchecked:
            assert not unchecked.outbound_only
