"""Streams in the simulator, with real TLS."""

import asyncio

import pytest

from overlay import (
    Conditions,
    ConnectionLost,
    Limits,
    NoSuchHandler,
    Overloaded,
    Refused,
    Timeout,
    make_certificates,
)
from overlay.core.limits import MIB
from overlay.core.privacy import Data, Request
from tests.stories import far_apart, outbound, outcomes, swarm


async def echo(reader, writer):
    while data := await reader.read(MIB):
        writer.write(data)
        await writer.drain()
    writer.write(writer.get_extra_info("peer_id").encode())
    writer.close()


async def echoed(peer, other, data):
    reader, writer = await peer.open_connection(other.id, "echo")
    assert writer.get_extra_info("peer_id") == other.id
    writer.write(data)
    writer.write_eof()
    try:
        return await reader.read()
    finally:
        writer.close()


def test_streams_are_half_closed_and_leave_nothing_behind():
    with swarm(20) as simulation:
        one, other = far_apart(simulation)
        other.peer.handle_connection("echo", echo)
        sent = [simulation.rng.randbytes(size) for size in (3 * MIB, 0, 1, 70_000, MIB)]
        received = outcomes(simulation, [echoed(one.peer, other, data) for data in sent])
        assert received == [data + one.id.encode() for data in sent]
        simulation.run_for(1)
        assert one.node.privacy.streams == other.node.privacy.streams == 0


def test_a_reader_that_stops_holds_up_its_writer_and_nobody_else():
    with swarm(5) as simulation:
        (one, other), written = simulation.live[:2], []

        async def flood(_, writer):
            while True:
                writer.write(bytes(64 * 1024))
                written.append(64 * 1024)
                await writer.drain()

        other.peer.handle_connection("flood", flood)
        other.peer.handle_connection("echo", echo)
        reader, writer = simulation.run(one.peer.open_connection(other.id, "flood"))
        simulation.run_for(100)
        assert MIB < sum(written) < 2 * MIB
        assert simulation.run(echoed(one.peer, other, bytes(2 * MIB)))[:-32] == bytes(2 * MIB)
        assert simulation.run(reader.readexactly(4 * MIB)) == bytes(4 * MIB)
        writer.close()
        simulation.run_for(1)
        assert other.node.privacy.streams == 0


def test_a_transfer_over_a_narrow_link_does_not_starve_requests():
    with swarm(3, conditions=Conditions(delay_s=0.01, bandwidth_bps=8e6)) as simulation:
        one, other = simulation.live[:2]
        other.peer.handle_connection("echo", echo)
        simulation.run(one.peer.request(other.id, "echo", private=True))
        transfer = simulation.loop.create_task(echoed(one.peer, other, bytes(6 * MIB)))
        for private in (False, True) * 5:
            simulation.run_for(0.3)
            began = simulation.now
            simulation.run(one.peer.request(other.id, "echo", private=private))
            assert simulation.now - began < 0.2 and not transfer.done()
        assert simulation.run_until(transfer.done, 5) and len(transfer.result()) == 6 * MIB + 32


def test_a_stream_crosses_a_very_slow_relay():
    with swarm(3, conditions=Conditions(delay_s=0.05, bandwidth_bps=128e3)) as simulation:
        one, other = outbound(simulation, 2)
        other.peer.handle_connection("echo", echo)
        transfer = simulation.loop.create_task(echoed(one.peer, other, bytes(MIB)))
        assert simulation.run_until(transfer.done, 150) and len(transfer.result()) == MIB + 32


@pytest.mark.parametrize("fault", ["crash", "freeze"])
@pytest.mark.parametrize("count", [1, 2])
def test_a_stream_survives_the_death_of_its_relays(fault, count):
    with swarm(20, seed=count) as simulation:
        one, other = outbound(simulation, 2)
        other.peer.handle_connection("echo", echo)
        data = simulation.rng.randbytes(8 * MIB)
        transfer = simulation.loop.create_task(echoed(one.peer, other, data))
        simulation.run_until(lambda: simulation.network.volume["channel"] > 6 * MIB, 10, 0.01)
        relays = {record.id for end in (one, other) for record in end.peer.neighbors[:count]}
        getattr(simulation, fault)([peer for peer in simulation.live if peer.id in relays])
        assert not transfer.done() and simulation.run_until(transfer.done, 60)
        assert transfer.result() == data + one.id.encode()


@pytest.mark.parametrize(("fault", "within_s"), [("crash", 45), ("freeze", 45), ("leave", 1)])
def test_the_end_of_a_peer_is_an_error_and_never_the_end_of_the_data(fault, within_s):
    with swarm(10) as simulation:
        one, other = far_apart(simulation)
        other.peer.handle_connection("echo", echo)
        reader, writer = simulation.run(one.peer.open_connection(other.id, "echo"))
        simulation.run_for(400)
        writer.write(b"still there\n")
        assert simulation.run(reader.readline()) == b"still there\n"
        began = simulation.now
        getattr(simulation, fault)(other if fault == "leave" else [other])
        assert outcomes(simulation, [reader.read()]) == [ConnectionLost]
        assert simulation.now - began < within_s


def test_what_was_written_before_closing_is_delivered_although_the_peer_leaves():
    with swarm(10) as simulation:
        (one, other), received = far_apart(simulation), []

        async def keep(reader, writer):
            received.append(await reader.read())
            writer.close()

        other.peer.handle_connection("keep", keep)
        _, writer = simulation.run(one.peer.open_connection(other.id, "keep"))
        writer.write(bytes(3 * MIB))
        writer.close()
        simulation.run(one.peer.close())
        assert received == [bytes(3 * MIB)]


def test_refusals_name_their_cause():
    with swarm(3, limits=Limits(max_streams=2)) as simulation:
        one, other, stranger = (peer.peer for peer in simulation.live)

        async def fail(*_):
            raise ValueError("no luck")

        other.handle_connection("echo", echo, allow=[one.id])
        other.handle_connection("fail", fail)
        opening = [stranger.open_connection(other.id, name) for name in ("echo", "none")]
        assert outcomes(simulation, opening) == [Refused, NoSuchHandler]
        reader, writer = simulation.run(stranger.open_connection(other.id, "fail"))
        with pytest.raises(ConnectionLost, match="ValueError: no luck"):
            simulation.run(reader.read())
        held = outcomes(simulation, [one.open_connection(other.id, "echo") for _ in range(3)])
        assert held.pop() is Overloaded
        assert outcomes(simulation, [stranger.open_connection(other.id, "fail")]) == [Overloaded]
        for _, writer in held:
            writer.close()


def test_a_peer_can_open_a_stream_to_itself():
    with swarm(2) as simulation:
        one, data = simulation.live[0], simulation.rng.randbytes(3 * MIB)
        one.peer.handle_connection("echo", echo)
        assert simulation.run(echoed(one.peer, one, data)) == data + one.id.encode()


def test_a_request_that_bears_a_streams_number_ends_the_connection():
    with swarm(2) as simulation:
        one, other = simulation.live
        other.peer.handle_connection("echo", echo)
        _, writer = simulation.run(one.peer.open_connection(other.id, "echo"))
        connection = one.node.privacy._pool.find(other.id, "streams")
        simulation.loop.call_soon(connection.send, Request(writer.transport.id, "echo", b"", 0))
        simulation.run_for(1)
        assert other.node.privacy.connections == one.node.privacy.streams == 0
        writer.close()


@pytest.mark.parametrize("moves", [False, True], ids=["same address", "new address"])
@pytest.mark.parametrize("outbound_only", [False, True], ids=["full", "outbound-only"])
@pytest.mark.parametrize(("seed", "outage_s"), [(0, 12), (1, 29.9), (2, 29.9)])
def test_a_stream_survives_an_outage_of_either_end(seed, outage_s, outbound_only, moves):
    with swarm(6, seed) as simulation:
        ends = one, other = [simulation.start(outbound_only=outbound_only) for _ in range(2)]
        simulation.run_for(8)
        other.peer.handle_connection("echo", echo)
        idle, busy = (simulation.run(one.peer.open_connection(other.id, "echo")) for _ in range(2))
        simulation.run_for(2.9)  # A keep-alive is nearly due.
        simulation.partition([away := ends[seed % 2]])
        busy[1].write(data := simulation.rng.randbytes(200_000))
        busy[1].write_eof()
        simulation.run_for(outage_s)
        if moves:  # Nothing that was under way arrives, and nobody can dial it.
            simulation.network._cut_off.clear()
            away.firewalled = True
        simulation.heal()
        assert simulation.run(busy[0].read()) == data + one.id.encode()
        simulation.run_for(50)
        idle[1].write_eof()
        assert simulation.run(idle[0].read()) == one.id.encode()
        for _, writer in (idle, busy):
            writer.close()


def test_the_last_data_of_a_closed_stream_survives_an_outage_in_which_another_is_tried():
    with swarm(6) as simulation:
        (one, other), ends = outbound(simulation, 2), []
        other.peer.handle_connection(
            "keep", lambda *streams: asyncio.sleep(0, ends.append(streams))
        )
        _, writer = simulation.run(one.peer.open_connection(other.id, "keep"))
        simulation.partition([other])
        writer.write(b"last words")
        writer.close()
        simulation.run_for(10)
        assert outcomes(simulation, [one.peer.open_connection(other.id, "keep")]) == [Timeout]
        simulation.heal()
        assert simulation.run(ends[0][0].read()) == b"last words"
        ends[0][1].close()


def test_a_closing_peer_waits_five_seconds_for_a_reader_who_then_gets_an_error():
    with swarm(3) as simulation:
        one, other, _ = simulation.live

        async def flood(_, writer):
            writer.write(bytes(4 * MIB))
            writer.close()

        other.peer.handle_connection("flood", flood)
        reader, writer = simulation.run(one.peer.open_connection(other.id, "flood"))
        began = simulation.now
        simulation.run(other.peer.close())
        assert 5 <= simulation.now - began < 6
        assert outcomes(simulation, [reader.read()]) == [ConnectionLost] and writer.is_closing()


def test_two_ends_that_close_without_reading_each_others_data_both_get_an_error():
    with swarm(2) as simulation:
        (one, other), closing = simulation.live, []

        async def write_and_close(_, writer):
            writer.write(bytes(4 * MIB))
            writer.close()
            closing.append(writer)

        other.peer.handle_connection("flood", write_and_close)
        simulation.run(
            write_and_close(*simulation.run(one.peer.open_connection(other.id, "flood")))
        )
        assert outcomes(simulation, [w.wait_closed() for w in closing]) == [ConnectionLost] * 2
        simulation.run_for(1)
        assert one.node.privacy.streams == other.node.privacy.streams == 0


def test_data_that_was_whole_is_read_to_its_end_although_the_peer_has_gone_since():
    with swarm(3) as simulation:
        one, other, _ = simulation.live

        async def answer(_, writer):
            writer.write(bytes(500_000))
            writer.write_eof()

        other.peer.handle_connection("answer", answer)
        reader, writer = simulation.run(one.peer.open_connection(other.id, "answer"))
        simulation.run_for(1)
        simulation.crash([other])
        simulation.run_for(50)
        assert outcomes(simulation, [reader.read(), writer.drain()]) == [
            bytes(500_000),
            ConnectionLost,
        ]


def test_a_stream_that_has_just_been_closed_makes_way_for_the_next():
    async def in_turn(peer, other):
        for end in ("close", "abort", "close"):
            _, writer = await peer.open_connection(other.id, "echo")
            getattr(writer.transport, end)()

    with swarm(2, limits=Limits(max_streams=1)) as simulation:
        one, other = simulation.live
        other.peer.handle_connection("echo", echo)
        assert outcomes(simulation, [in_turn(one.peer, other)]) == [None]


def test_a_writer_that_ignores_its_credit_loses_the_connection():
    with swarm(2) as simulation:
        one, other = simulation.live
        other.peer.handle_connection("deaf", lambda *_: asyncio.Event().wait())
        reader, writer = simulation.run(one.peer.open_connection(other.id, "deaf"))
        connection = one.node.privacy._pool.find(other.id, "streams")
        for _ in range(3):
            simulation.loop.call_soon(connection.send, Data(writer.transport.id, bytes(MIB // 2)))
        with pytest.raises(ConnectionLost, match="more than it was allowed"):
            simulation.run(reader.read())
        assert other.node.privacy.connections == 0


@pytest.mark.parametrize("client", ["is quicker", "has hung up"])
def test_a_handler_that_starts_tls_late_misses_nothing_of_what_came_before(tmp_path, client):
    tls, served = make_certificates(tmp_path)[0], []

    async def serve(reader, writer):
        await asyncio.sleep(1)
        try:
            await writer.start_tls(tls.server_context)
            served.append(await reader.read())
        except ConnectionResetError as error:
            served.append(str(error))

    async def visit(peer, other):
        _, writer = await peer.open_connection(other.id, "tls")
        if client == "is quicker":
            await writer.start_tls(tls.client_context)
            writer.write(b"secret")
        writer.close()

    with swarm(2) as simulation:
        one, other = simulation.live
        other.peer.handle_connection("tls", serve)
        simulation.run(visit(one.peer, other), 5)
        simulation.run_for(2)
        assert served == [
            b"secret" if client == "is quicker" else "the stream ended in the TLS handshake"
        ]


@pytest.mark.parametrize("other_end", ["waits", "keeps writing"])
def test_one_false_acknowledgement_ends_a_stream_and_does_not_leave_it_hanging(other_end):
    async def serve(reader, writer):
        while other_end == "keeps writing":
            writer.write(b"news")
            await writer.drain()
            await asyncio.sleep(0.5)
        await reader.read()

    with swarm(2) as simulation:
        one, other = simulation.live
        other.peer.handle_connection("serve", serve)
        reader, writer = simulation.run(one.peer.open_connection(other.id, "serve"))
        simulation.run_for(2)
        channel = one.node.privacy._pool.find(other.id, "streams").channel
        channel._sent = channel._acked = channel._sent + 1  # as after a relay has swallowed one
        with pytest.raises(ConnectionLost, match="nothing has got through"):
            simulation.run(reader.read(), 45)
        assert writer.is_closing()
