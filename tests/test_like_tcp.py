"""Each case runs over plain TCP, a stream and a tunnel, on both event loops, and ends alike."""

import asyncio
import hashlib
import random
import shutil
import socket
import ssl
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial

import pytest
import uvloop

from overlay import Limits, Peer, make_certificates
from overlay.core.addresses import split_address
from overlay.core.limits import MIB
from overlay.transport import splice
from overlay.transport.splice import reset
from overlay.tunnels import expose, forward
from tests.sockets import no_faults_logged as no_faults_logged
from tests.sockets import run_isolated, until

REPLY = b"413 too large\n"
BULK = random.Random(0).randbytes(3 * MIB)
BEYOND_ALL_BUFFERS = bytes(64 * MIB)


class Wire:
    """A way from a client to a handler."""

    def __init__(self, kind, stack):
        self.kind, self._stack, self.peers = kind, stack, []

    async def to(self, serve):
        """Serve connections, and return the function that opens one."""
        enter = self._stack.enter_async_context
        if self.kind != "tcp":
            limits = Limits(max_streams=300)
            far = await enter(Peer(limits=limits))
            near = await enter(Peer(bootstrap=far.address, limits=limits))
            self.peers = far, near
        if self.kind == "stream":
            far.handle_connection("service", serve)
            return partial(self._open, near.open_connection, far.id, "service")
        self.address = await enter(_tcp_service(serve))
        if self.kind == "tunnel":
            expose(far, "service", self.address, allow=near.id)
            self.address = await enter(forward(near, far.id, "service"))
        return partial(self._open, asyncio.open_connection, *split_address(self.address))

    async def _open(self, opener, *where):
        reader, writer = await opener(*where)
        self._stack.callback(lambda: writer.is_closing() or writer.transport.abort())
        return reader, writer

    async def until_all_are_freed(self):
        await until(lambda: not any(peer._node.privacy.streams for peer in self.peers))


@asynccontextmanager
async def _tcp_service(serve):
    """A handler that fails has its connection reset. What asyncio does depends on its version."""
    running = {}

    async def guarded(reader, writer):
        running[asyncio.current_task()] = writer
        try:
            await serve(reader, writer)
        except (Exception, asyncio.CancelledError):
            if not writer.is_closing():
                reset(writer)

    server = await asyncio.start_server(guarded, "127.0.0.1", 0, backlog=512)
    try:
        yield f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
    finally:
        server.close()
        for task, writer in running.items():
            writer.close()
            task.cancel()
        await asyncio.gather(*running)


def side_by_side(case):
    @pytest.mark.parametrize("kind", ["tcp", "stream", "tunnel"])
    @pytest.mark.parametrize("run", [asyncio.run, uvloop.run], ids=["asyncio", "uvloop"])
    def test(run, kind, certificates, monkeypatch):
        monkeypatch.setattr(splice, "_POLL_S", 0.05)
        monkeypatch.setattr(splice, "_LAST_DATA_S", 1.0)

        async def main():
            async with asyncio.timeout(60), AsyncExitStack() as stack:
                wire = Wire(kind, stack)
                wire.certificates = certificates
                await case(wire)

        run(main())

    return test


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    """Two certificates, of which neither trusts the other's CA."""
    return [make_certificates(tmp_path_factory.mktemp("tls") / "made")[0] for _ in range(2)]


async def echo(reader, writer):
    while data := await reader.read(MIB):
        writer.write(data)
        await writer.drain()
    writer.close()


async def outcome(call):
    try:
        return await call
    except ConnectionError:
        return "cut"


async def read_until_cut(reader):
    """What arrives before the error. The end of the data would be wrong."""
    data = b""
    with pytest.raises(ConnectionError):
        while part := await reader.read(MIB):
            data += part
    return data


@side_by_side
async def test_either_direction_goes_on_after_the_other_has_ended(wire):
    uploaded = asyncio.Queue()

    async def serve(reader, writer):
        if await reader.readline() == b"you first\n":
            writer.write(REPLY)
            writer.write_eof()
            uploaded.put_nowait(await reader.read())
        else:
            writer.write((await reader.read())[::-1])
        writer.close()

    connect = await wire.to(serve)
    reader, writer = await connect()
    writer.write(b"me first\n" + BULK)
    writer.write_eof()
    with pytest.raises(RuntimeError):
        writer.write(b"more")
    assert await reader.read() == BULK[::-1] and reader.at_eof()
    writer.close()

    reader, writer = await connect()
    writer.write(b"you first\n")
    assert await reader.read() == REPLY
    writer.write(BULK)
    writer.close()
    await writer.wait_closed()
    assert await uploaded.get() == BULK
    await wire.until_all_are_freed()


@side_by_side
async def test_an_upload_that_is_not_read_to_its_end_fails(wire):
    async def serve(reader, writer):
        await reader.read(10)
        await until(lambda: not writer.transport.is_reading())
        writer.close()

    reader, writer = await (await wire.to(serve))()
    writer.write(BEYOND_ALL_BUFFERS)
    for call in (writer.drain, reader.read, writer.wait_closed):
        assert await outcome(call()) == "cut"
    await wire.until_all_are_freed()


@side_by_side
async def test_an_upload_that_fits_the_buffers_and_is_not_read_ends_in_an_error(wire):
    async def serve(reader, writer):
        await reader.read(10)
        await until(lambda: not writer.transport.is_reading())
        await asyncio.sleep(0.05)  # in which more arrives
        writer.close()

    reader, writer = await (await wire.to(serve))()
    writer.write(bytes(900_000))
    assert await outcome(reader.read()) == "cut"


@side_by_side
async def test_after_the_other_end_has_closed_one_write_passes_and_a_later_one_fails(wire):
    async def serve(reader, writer):
        writer.write(REPLY)
        writer.close()

    async def keep_writing():
        while True:
            if not writer.is_closing():  # or uvloop 0.21 would raise RuntimeError
                writer.write(b"again")
            await writer.drain()
            await asyncio.sleep(0.005)

    reader, writer = await (await wire.to(serve))()
    assert await reader.read() == REPLY
    writer.write(b"first")
    await writer.drain()
    assert await outcome(keep_writing()) == "cut"
    await wire.until_all_are_freed()


@side_by_side
async def test_what_a_handler_wrote_and_closed_arrives_although_it_then_raises(wire):
    async def serve(reader, writer):
        try:
            writer.write(BULK)
            raise ValueError("for the log")
        finally:
            writer.close()

    reader, _ = await (await wire.to(serve))()
    assert await reader.read() == BULK


@side_by_side
async def test_a_handler_that_fails_or_is_cancelled_gives_what_it_wrote_and_then_an_error(wire):
    async def serve(reader, writer):
        how = await reader.readline()
        writer.write(REPLY)
        await reader.readline()
        if how == b"raise\n":
            raise ValueError("for the log")
        if how == b"abort\n":
            return reset(writer)
        job = asyncio.get_running_loop().create_future()
        (job if how == b"cancel its job\n" else asyncio.current_task()).cancel()
        await job

    connect = await wire.to(serve)
    for how in (b"raise\n", b"abort\n", b"cancel its job\n", b"cancel it\n"):
        reader, writer = await connect()
        writer.write(how)
        assert await reader.readline() == REPLY
        writer.write(b"now\n")
        assert await read_until_cut(reader) == b""
    await wire.until_all_are_freed()


@side_by_side
async def test_a_reply_that_refuses_an_upload_reaches_the_client(wire):
    async def serve(reader, writer):
        await reader.read(10)
        writer.write(REPLY)
        reset(writer) if next(aborts) else writer.close()

    def upload_by_socket():
        with socket.create_connection(split_address(wire.address), 20) as connection:
            with pytest.raises(ConnectionError):
                connection.sendall(BEYOND_ALL_BUFFERS)
            return connection.recv(100)

    async def upload_by_stream():
        reader, writer = await connect()
        writer.write(BEYOND_ALL_BUFFERS)
        assert await outcome(writer.drain()) == "cut"
        return await read_until_cut(reader)

    aborts, connect = iter([False, True] * 3), await wire.to(serve)
    for _ in range(6):
        # asyncio's reader drops what it holds when a write fails, so TCP is read as curl does it.
        upload = (
            upload_by_stream() if wire.kind == "stream" else asyncio.to_thread(upload_by_socket)
        )
        assert await upload == REPLY
    await wire.until_all_are_freed()


@side_by_side
async def test_nothing_arrives_while_reading_is_paused(wire):
    written = asyncio.Event()

    async def serve(reader, writer):
        await reader.readline()
        writer.write(REPLY)
        writer.close()
        await writer.wait_closed()
        written.set()

    reader, writer = await (await wire.to(serve))()
    await asyncio.sleep(0)  # uvloop begins to read only now.
    writer.transport.pause_reading()
    writer.write(b"go\n")
    await written.wait()
    done, (reading,) = await asyncio.wait([asyncio.create_task(reader.read())], timeout=0.05)
    assert not (done or writer.transport.is_reading())
    writer.transport.resume_reading()
    assert await reading == REPLY


@side_by_side
async def test_a_paused_reader_holds_up_the_writer_and_loses_nothing(wire):
    ends = asyncio.Queue()

    async def serve(reader, writer):
        writer.transport.pause_reading()
        ends.put_nowait((reader, writer))

    _, writer = await (await wire.to(serve))()
    (far_reader, far_writer), sent = await ends.get(), hashlib.sha256()
    with suppress(TimeoutError):
        for _ in range(40):
            writer.write(BULK)
            sent.update(BULK)
            await asyncio.wait_for(writer.drain(), 0.1)
        pytest.fail("the writer was never held up")
    writer.close()
    far_writer.transport.resume_reading()
    assert hashlib.sha256(await far_reader.read()).digest() == sent.digest()
    far_writer.close()


@side_by_side
async def test_tls_can_be_started_midway(wire):
    tls, names = wire.certificates[0], []

    async def serve(reader, writer):
        assert await reader.readline() == b"STARTTLS\n"
        writer.write(b"ready\n")
        await writer.start_tls(tls.server_context)
        names.append(writer.get_extra_info("peercert")["subject"])
        writer.write((await reader.readexactly(len(BULK)))[::-1])
        writer.close()

    reader, writer = await (await wire.to(serve))()
    writer.write(b"STARTTLS\n")
    assert await reader.readline() == b"ready\n"
    await writer.start_tls(tls.client_context, server_hostname="localhost")
    assert writer.get_extra_info("ssl_object").version() == "TLSv1.3"
    assert writer.get_extra_info("peername") and not writer.can_write_eof()
    writer.write(BULK)
    await writer.drain()
    assert await reader.read() == BULK[::-1]
    assert names == [writer.get_extra_info("peercert")["subject"]]
    writer.close()
    await wire.until_all_are_freed()


@side_by_side
async def test_a_tls_handshake_that_fails_raises_the_cause(wire):
    trusted, stranger = wire.certificates

    async def serve(reader, writer):
        how = await reader.readline()
        writer.write(b"ready\n")
        if how == b"stranger\n":
            await writer.start_tls(stranger.server_context)
        await reader.read(1 if how == b"hang up\n" else -1)
        writer.close()

    connect = await wire.to(serve)
    for how, timeout_s, error in (
        (b"stranger\n", 20, ssl.SSLCertVerificationError),
        (b"hang up\n", 20, ConnectionResetError),
        (b"be silent\n", 0.05, ConnectionAbortedError),
    ):
        reader, writer = await connect()
        writer.write(how)
        await reader.readline()
        with pytest.raises(error):
            await writer.start_tls(
                trusted.client_context, server_hostname="localhost", ssl_handshake_timeout=timeout_s
            )
    await wire.until_all_are_freed()


@side_by_side
async def test_many_connections_can_be_idle_at_once(wire):
    connect = await wire.to(echo)
    opened = await asyncio.gather(*(connect() for _ in range(200)))
    for number, (_, writer) in enumerate(opened):
        writer.write(b"%d" % number)
        writer.write_eof()
    assert [await reader.read() for reader, _ in opened] == [b"%d" % n for n in range(200)]
    await wire.until_all_are_freed()


@side_by_side
async def test_connections_that_clients_have_reset_take_no_room(wire):
    async def serve(reader, writer):
        writer.write(REPLY)
        await asyncio.Event().wait()

    connect = await wire.to(serve)
    for _ in range(20):
        reader, writer = await connect()
        assert await reader.readline() == REPLY
        reset(writer)
    await wire.until_all_are_freed()


@side_by_side
async def test_a_client_that_gives_up_on_a_service_that_does_not_read_takes_no_room(wire):
    async def serve(reader, writer):
        await asyncio.Event().wait()

    _, writer = await (await wire.to(serve))()
    writer.write(BEYOND_ALL_BUFFERS)
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(writer.drain(), 0.1)
    reset(writer)
    await wire.until_all_are_freed()


DEPARTURES = """
import asyncio, subprocess
from contextlib import AsyncExitStack
from pathlib import Path
from overlay.transport import splice
from tests.test_like_tcp import REPLY, Wire

subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
Path("/proc/sys/net/ipv4/tcp_fin_timeout").write_text("1")
splice._PROBE_EVERY_S = 1

async def visits(kind, who_leaves):
    ends = []
    async def serve(reader, writer):
        writer.write(REPLY)
        ends.append((reader, writer))
        if who_leaves == "service" and len(ends) > 1:
            writer.close()
    async with AsyncExitStack() as stack:
        wire = Wire(kind, stack)
        connect = await wire.to(serve)
        patient_reader, patient = await connect()
        await patient_reader.readline()
        patient.write_eof()
        for _ in range(10):
            reader, writer = await connect()
            assert await reader.readline() == REPLY
            if who_leaves == "client":
                writer.close()
        async with asyncio.timeout(30):
            while any(peer._node.privacy.streams > 1 for peer in wire.peers):
                await asyncio.sleep(0.05)
        ends[0][1].write(b"late\\n")
        return await patient_reader.readline() == b"late\\n"

async def main():
    cases = [visits(k, w) for k in ("tcp", "stream", "tunnel") for w in ("client", "service")]
    print(*await asyncio.gather(*cases))

asyncio.run(main())
"""


@pytest.mark.slow
def test_connections_that_one_end_has_left_are_freed_and_half_closed_ones_are_not():
    """The system forgets a closed socket after a minute, unless a namespace sets a shorter time."""
    if not shutil.which("ip"):
        pytest.skip("this needs the command ip")
    assert run_isolated(DEPARTURES).split() == ["True"] * 6
