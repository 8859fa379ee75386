"""One link over a real WebSocket, whose other end the test holds."""

import asyncio
from contextlib import asynccontextmanager
from socket import SO_RCVBUF, SO_SNDBUF, SOL_SOCKET

import pytest
from aiohttp import web

from overlay import Limits
from overlay.core.messages import FRAMES, MAX_BATCH, Goodbye, Multicast, Ping, Reply, encode
from overlay.transport.websocket_framing import BINARY, pack
from overlay.transport.websocket_link import HEADROOM_BYTES, LINGER_S, WebSocketLink
from tests.sockets import VITALS, frames_until_closed, other_server, until


class Inbox(list):
    lost = False
    partial_reads = 0
    frame_received = list.append

    def bytes_received(self):
        self.partial_reads += 1

    def link_lost(self):
        self.lost = True


@asynccontextmanager
async def linked(session, **limits):
    opened, ended = asyncio.Future(), asyncio.Event()

    async def accept(request):
        socket = web.WebSocketResponse(autoclose=False)
        await socket.prepare(request)
        link = WebSocketLink(request.transport, Limits(**limits), dialed=False)
        link.attach(Inbox())
        opened.set_result(link)
        try:
            await asyncio.shield(link.ended)
        finally:
            ended.set()
        return socket

    async with other_server(accept) as address, session.ws_connect(f"http://{address}") as far:
        link = await opened
        yield link, link.receiver, far, ended


async def test_frames_batch_in_order_and_within_the_limits_of_a_message(session):
    limits = Limits(max_payload_bytes=1000)
    frames = [Reply(tag, bytes(1000 if tag > 600 else 0)) for tag in range(1500)]
    async with linked(session, max_payload_bytes=1000) as (link, _, far, _):
        assert all(map(link.send, frames))
        link.close()
        messages = [message.data async for message in far]
    batches = [FRAMES.decode(message) for message in messages]
    assert [frame for batch in batches for frame in batch] == frames
    assert max(map(len, batches)) == MAX_BATCH
    assert max(map(len, messages)) <= limits.max_frame_bytes


async def test_a_trees_frames_share_a_message_only_up_to_one_acknowledgement(session):
    async with linked(session) as (link, _, far, _):
        assert all(link.send(Multicast(bytes(17), bytes(1500))) for _ in range(10))
        link.close()
        assert [len(FRAMES.decode(message.data)) async for message in far] == [3, 3, 3, 1]


async def test_a_frame_may_be_changed_once_it_is_sent(session):
    async with linked(session) as (link, _, far, _):
        frame = Reply(1, bytes(50_000))
        link.send(frame)
        frame.tag = 2
        assert FRAMES.decode(await far.receive_bytes()) == [Reply(1, bytes(50_000))]


async def test_no_write_takes_a_task(session):
    async with linked(session) as (link, _, far, _):
        idle = asyncio.all_tasks()
        for size in (10, 50_000):
            link.send(Reply(1, bytes(size)))
            await asyncio.sleep(0)
            assert asyncio.all_tasks() == idle
            assert FRAMES.decode(await far.receive_bytes()) == [Reply(1, bytes(size))]


async def test_a_websocket_ping_is_answered(session):
    async with linked(session) as (_, _, far, _):
        far._autoping = False
        await far.ping(b"anyone?")
        answer = await far.receive()
        assert (answer.type, answer.data) == (web.WSMsgType.PONG, b"anyone?")


async def test_a_frame_that_the_other_side_would_refuse_is_not_sent(session):
    async with linked(session) as (link, *_):
        assert not link.send(Reply(1, bytes(Limits().max_frame_bytes)))
        assert link.send(Reply(1, bytes(Limits().max_payload_bytes)))


async def test_a_full_queue_refuses_data_then_closes_when_the_headroom_is_gone(session):
    async with linked(session, max_send_queue_bytes=2_000_000) as (link, inbox, _, _):
        accepted = sum(link.send(Reply(1, bytes(99_000))) for _ in range(50))
        assert accepted == 20
        assert link.send(Ping(VITALS))
        refusal = Reply(1, bytes(1000), "overloaded")
        assert all(link.send(refusal) for _ in range(HEADROOM_BYTES // len(encode(refusal))))
        assert not link.send(Reply(1, b"")), "full, but not yet broken"
        assert all(link.send(refusal) for _ in range(30))
        assert link.send(Reply(1, b"")), "a broken link takes every frame"
        assert not inbox.lost, "the receiver must not be called from within send"
        await until(lambda: inbox.lost)


@pytest.mark.parametrize("size", [10_000, 100_000])
async def test_a_neighbour_that_does_not_read_fills_the_queue_and_delays_nothing(session, size):
    async with linked(session, max_send_queue_bytes=1_000_000) as (link, inbox, _, ended):
        sent = 0
        while link.send(Reply(1, bytes(size))):
            sent += 1
            assert sent * size < 100_000_000
            await asyncio.sleep(0)
        link.close()
        await asyncio.wait_for(ended.wait(), 10)
        assert not inbox.lost


async def test_closing_delivers_the_last_frames_and_hears_no_more(session):
    async with linked(session) as (link, inbox, far, ended):
        link.send(Goodbye([]))
        link.close()
        await far.send_bytes(encode([Ping(VITALS)]))
        link.send(Ping(VITALS))
        assert await frames_until_closed(far) == [Goodbye([])]
        await asyncio.wait_for(ended.wait(), 10)
        assert inbox == [] and not inbox.lost


async def test_frames_sent_just_before_the_other_side_closes_arrive(session):
    async with linked(session) as (_, inbox, far, _):
        await far.send_bytes(encode([Ping(VITALS), Goodbye([])]))
        await far.close()
        await until(lambda: inbox.lost)
        assert inbox == [Ping(VITALS), Goodbye([])]


async def test_only_a_read_that_ends_within_a_message_is_reported(session):
    batch = encode([Ping(VITALS)])
    whole = pack(BINARY, batch, True)
    first_fragment, last_fragment = b"\x02" + whole[1:], b"\x80\x80mask"
    reads = [
        (whole, 1, 0),
        (whole[:1], 1, 1),
        (whole[1:9], 1, 2),
        (whole[9:] + whole[:9], 2, 3),
        (whole[9:], 3, 3),
        (first_fragment, 3, 4),
        (last_fragment, 4, 4),
    ]
    async with linked(session) as (_, inbox, far, _):
        for data, *counts in reads:
            far._response.connection.transport.write(data)
            await until(lambda counts=counts: [len(inbox), inbox.partial_reads] == counts, 5)


async def test_a_closing_link_waits_for_a_neighbour_that_reads_slowly(session):
    async with linked(session) as (link, _, far, _):
        link._connection.get_extra_info("socket").setsockopt(SOL_SOCKET, SO_SNDBUF, 1 << 16)
        far.get_extra_info("socket").setsockopt(SOL_SOCKET, SO_RCVBUF, 1 << 16)
        frames = [Reply(tag, bytes(100_000)) for tag in range(100)]
        assert all(map(link.send, frames))
        link.close()
        received = []
        async for message in far:
            received += FRAMES.decode(message.data)
            await asyncio.sleep(1.5 * LINGER_S / len(frames))
        assert len(received) == len(frames)
