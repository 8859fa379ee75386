"""Two outbound-only peers on real sockets, whose one gateway works against them."""

import asyncio
from contextlib import closing, suppress
from itertools import count

import pytest
from msgspec.structs import replace

from overlay import (
    ConnectionLost,
    Identity,
    Limits,
    Message,
    OverlayError,
    Peer,
    PeerNotFound,
    Refused,
    Tampered,
    Unavailable,
)
from overlay.core.limits import MIB
from overlay.core.messages import Call, Forward, Reply, encode
from overlay.core.privacy import CHANNEL_END, SEGMENT, Segment
from overlay.node.services.requests import at_most_once
from tests.sockets import no_faults_logged as no_faults_logged
from tests.sockets import until

QUESTION, ANSWER = b"pay 5 to the bearer", b"the receipt is 4711"


class Relay:
    """`forward` and `reply` see each frame from the two ends, and return what is to be routed."""

    def __init__(self, peer):
        self.peer, self.node, self.seen = peer, peer._node, []
        self.forward = self.reply = lambda frame: [frame]
        handlers = self.node._links._access_handlers
        self._route = dict(handlers)
        handlers[Forward] = lambda sender, frame: self._pass(sender, frame, self.forward)
        handlers[Reply] = lambda sender, frame: self._pass(sender, frame, self.reply)

    def _pass(self, sender, frame, edit):
        self.seen.append(frame)
        for each in edit(frame):
            self._route[type(each)](sender, each)

    def answer(self, frame, payload, error=None):
        self.node._table.access[frame.origin].link.send(Reply(frame.tag, payload, error))
        return []

    async def send(self, frame):
        with suppress(OverlayError):
            return await self.node._router.pass_on(replace(frame, timeout_ms=300))


def data_of(frame):
    with suppress(OverlayError):
        return bytes(SEGMENT.decode(frame.payload).data)
    return b""


def edited(frame, **changes):
    return replace(frame, payload=encode(replace(SEGMENT.decode(frame.payload), **changes)))


def flipped(frame):
    data = data_of(frame)
    return edited(frame, data=memoryview(data[:-1] + bytes([data[-1] ^ 1]))) if data else frame


@pytest.fixture
async def scene():
    async with (
        Peer() as gateway,
        Peer(None, gateway.address) as one,
        Peer(None, gateway.address) as other,
    ):
        heard = []
        other.handle("pay", lambda message: heard.append(message) or ANSWER, private=True)
        other.handle("plain", lambda message: ANSWER)

        def pay(payload=QUESTION):
            return one.request(other.id, "pay", payload, private=True, timeout=20)

        yield Relay(gateway), one, other, pay, heard


async def test_it_cannot_read(scene):
    relay, one, other, pay, heard = scene
    other.handle_connection("pay", lambda _, writer: (writer.write(ANSWER), writer.close()))
    reader, writer = await one.open_connection(other.id, "pay")
    assert await reader.read() == await pay() == ANSWER
    writer.close()
    assert heard == [Message(one.id, QUESTION, True)]
    assert not any(text in encode(relay.seen) for text in (QUESTION, ANSWER, b"\xa3pay"))
    await one.request(other.id, "plain", QUESTION)
    assert all(text in encode(relay.seen) for text in (QUESTION, ANSWER))


@pytest.mark.parametrize("is_warm", [False, True])
@pytest.mark.parametrize("way", ["forward", "reply"])
async def test_a_change_is_detected(scene, way, is_warm):
    relay, _, _, pay, heard = scene
    if is_warm:
        await pay()
    setattr(relay, way, lambda frame: [flipped(frame)])
    with pytest.raises(Tampered, match="altered or forged"):
        await pay()
    assert len(heard) == is_warm + (is_warm and way == "reply")
    setattr(relay, way, lambda frame: [frame])
    assert await pay() == ANSWER


async def test_a_replay_runs_nothing_again(scene):
    relay, _, other, pay, heard = scene
    relay.forward = lambda frame: [frame, replace(frame, serial=frame.serial + 10**6)]
    assert await pay() == ANSWER
    recorded = [f for f in relay.seen if isinstance(f, Forward) and f.target == other.id]
    opening, *segments = recorded
    for frame in recorded:
        await relay.send(frame)
    await relay.send(edited(segments[-1], number=2))
    again = replace(CHANNEL_END.decode(opening.payload), channel=7)
    assert await relay.send(replace(opening, payload=encode(again)))
    for frame in segments:
        await relay.send(edited(frame, channel=7))
    assert len(heard) == 1 and other._node.privacy.connections == 0


async def test_a_false_word_that_the_channel_is_gone_runs_nothing_again(scene):
    relay, _, _, pay, heard = scene
    await pay(b"first")

    def lie(frame):
        relay.reply = lambda frame: [frame]
        return [Reply(frame.tag, b"gone", ConnectionLost.code)]

    relay.reply = lie
    assert await pay() == ANSWER
    assert [message.payload for message in heard] == [b"first", QUESTION]
    assert sum(getattr(frame, "service", "") == "open-channel" for frame in relay.seen) == 2


@pytest.mark.parametrize("renumbers", [False, True])
async def test_a_new_order_is_put_right_or_detected(scene, renumbers):
    relay, one, other, _, _ = scene
    received, held = asyncio.get_running_loop().create_future(), []

    async def keep(reader, writer):
        received.set_result((await asyncio.gather(reader.read(), return_exceptions=True))[0])
        writer.close()

    def swap(frame):
        if len(data_of(frame)) < 1000:
            return [frame]
        held.append(frame)
        if len(held) == 2 and renumbers:
            numbers = [SEGMENT.decode(each.payload).number for each in held]
            return [edited(f, number=n) for f, n in zip(held[::-1], numbers, strict=True)]
        return held[::-1] if len(held) == 2 else held[2:][-1:]

    other.handle_connection("keep", keep)
    _, writer = await one.open_connection(other.id, "keep")
    relay.forward, sent = swap, bytes(range(251)) * 3000
    writer.write(sent)
    writer.close()
    if renumbers:
        assert isinstance(await received, ConnectionLost) and "altered" in str(received.result())
    else:
        assert await received == sent and len(held) > 2


@pytest.mark.parametrize("step", ["own certificate", "the target's certificate", "warm"])
async def test_it_cannot_answer_in_the_targets_place(scene, step):
    relay, one, other, pay, heard = scene
    own, theirs = (peer._node.privacy._pool._keyring for peer in (relay.peer, other))
    cipher = own.cipher(one.id, one._node.privacy._pool._keyring.certificate, False)

    def impersonate(frame):
        if frame.service == "open-channel":
            certificate = (own if step == "own certificate" else theirs).certificate
            end = CHANNEL_END.decode(frame.payload)
            return relay.answer(
                frame, encode(replace(end, record=other.record, certificate=certificate))
            )
        if frame.service != "channel":
            return [frame]
        asked = SEGMENT.decode(frame.payload)
        if step == "warm":
            number, data = asked.received, recorded
        else:
            cipher.feed(asked.data)
            number, data = 0, cipher.drain()
        segment = Segment(asked.channel, False, number, memoryview(data), asked.number + 1, False)
        return relay.answer(frame, encode(segment))

    if step == "warm":
        await pay()
        recorded = data_of(relay.seen[-1])
    relay.forward = impersonate
    with pytest.raises(Tampered):
        await pay()
    assert len(heard) == (step == "warm")


async def test_it_cannot_claim_another_origin(scene):
    relay, one, other, pay, heard = scene
    await pay()
    template = next(f for f in relay.seen if getattr(f, "service", "") == "open-channel")
    end, router = CHANNEL_END.decode(template.payload), relay.node._router
    own = relay.node.privacy._pool._keyring

    def send(service, message, serial=1):
        frame = replace(template, service=service, payload=encode(message), serial=serial)
        return router.pass_on(frame)

    with pytest.raises(Refused, match="only private"):
        await send("call", Call("pay", b"forged"))
    # Nor does a plain request with the number of the private one fetch its remembered reply.
    other.handle("empty", lambda _: b"")
    assert await send("call", Call("empty", b""), end.channel - 1) == b""
    with pytest.raises(Tampered, match="another's key"):
        await send("open-channel", replace(end, channel=1, certificate=own.certificate))

    theirs = CHANNEL_END.decode(await send("open-channel", replace(end, channel=2)))
    cipher = own.cipher(other.id, theirs.certificate, True)
    answer = await send("channel", Segment(2, True, 0, memoryview(cipher.drain()), 0, False))
    cipher.feed(SEGMENT.decode(answer).data)
    with pytest.raises(Tampered, match="altered or forged"):
        await send("channel", Segment(2, True, 1, memoryview(cipher.drain()), 1, False))
    assert heard == [Message(one.id, QUESTION, True)]


async def test_an_outbound_only_peer_cannot_speak_for_another(scene):
    relay, one, other, _, _ = scene
    await one.request(other.id, "plain")
    request = next(frame for frame in relay.seen if getattr(frame, "service", "") == "call")
    (link,) = one._node._table.gateways
    link.link.send(replace(request, origin=relay.peer.id))
    await until(lambda: not one._node._table.holds(link))
    assert await one.request(other.id, "plain") == ANSWER


ALTERATIONS = {
    "a tiny limit": lambda end: replace(end, max_message_bytes=1),
    "a lower limit": lambda end: replace(end, max_message_bytes=end.max_message_bytes - 1),
    "a higher limit": lambda end: replace(end, max_message_bytes=1 << 40),
    "another place": lambda end: replace(end, record=replace(end.record, r=1.5)),
    "no record at all": lambda end: "junk",
}


@pytest.mark.parametrize("way", ["forward", "reply"])
async def test_a_change_to_the_opening_is_detected(scene, way):
    relay, one, other, pay, heard = scene
    for alter in ALTERATIONS.values():

        def edit(frame, alter=alter):
            with suppress(OverlayError):
                return [replace(frame, payload=encode(alter(CHANNEL_END.decode(frame.payload))))]
            return [frame]

        setattr(relay, way, edit)
        with pytest.raises(Tampered):
            await pay()
        with pytest.raises(Tampered):
            await one.open_connection(other.id, "any")
    setattr(relay, way, lambda frame: [frame])
    assert await pay() == ANSWER and len(heard) == 1


async def test_it_cannot_take_a_call_to_the_same_peer_in_another_network(scene):
    relay, _, other, pay, _ = scene
    heard = []
    async with (
        Peer(network="staging") as gateway,
        Peer(None, gateway.address, network="staging", identity=other._identity) as twin,
    ):
        twin.handle("pay", heard.append, private=True)

        def take_across(frame):
            call = gateway._node._router.pass_on(frame)
            call.add_done_callback(lambda _: call.exception() or relay.answer(frame, call.result()))
            return []

        relay.forward = lambda frame: take_across(frame) if frame.target == other.id else [frame]
        with pytest.raises(Tampered, match="another network"):
            await pay()
    assert heard == []


@pytest.mark.parametrize("code", ["no_such_handler", "refused", "too_large", "handler_error"])
async def test_its_errors_are_never_taken_for_the_other_peers_word(scene, code):
    relay, _, _, pay, heard = scene

    def deny_opening(frame):
        return relay.answer(frame, b"no", code) if frame.service == "open-channel" else [frame]

    relay.forward = deny_opening
    with pytest.raises(Tampered, match="false answer"):
        await pay()
    relay.forward = lambda frame: [frame]
    await pay(b"first")
    lose_the_next_answer(relay, code)
    assert await pay() == ANSWER
    assert [message.payload for message in heard] == [b"first", QUESTION]


def lose_the_next_answer(relay, code=ConnectionLost.code):
    """Give an error in place of the next segment that a reply carries, and drop its repeats."""
    lost = []

    def is_of_lost_channel(frame):
        return bool(data_of(frame)) and SEGMENT.decode(frame.payload).channel in lost

    def lie(frame):
        if data_of(frame) and not lost:
            lost.append(SEGMENT.decode(frame.payload).channel)
        return [Reply(frame.tag, b"gone", code) if is_of_lost_channel(frame) else frame]

    relay.reply = lie
    return lost


@pytest.mark.parametrize("code", [PeerNotFound.code, "unsupported", "no_route"])
async def test_once_a_request_was_sent_no_error_says_that_it_did_not_run(scene, code):
    relay, _, _, pay, heard = scene
    await pay(b"first")
    lose_the_next_answer(relay)
    relay.forward = lambda f: relay.answer(f, b"no", code) if f.service == "open-channel" else [f]
    with pytest.raises(Unavailable, match="may have run"):
        await pay()
    assert len(heard) == 2


async def test_it_cannot_have_the_handler_of_a_stream_run_twice(scene):
    relay, one, other, _, _ = scene
    runs = []
    other.handle_connection("pay", lambda _, writer: runs.append(writer) or writer.close())
    reader, writer = await one.open_connection(other.id, "pay")
    assert await reader.read() == b""
    writer.close()
    lose_the_next_answer(relay)
    with pytest.raises(Unavailable, match="has run"):
        await one.open_connection(other.id, "pay")
    assert len(runs) == 2


@pytest.mark.parametrize("kind", ["request", "stream"])
async def test_it_cannot_hide_a_restart_by_delaying_the_next_connection(kind):
    identity, runs, held = Identity.generate(), [], []

    def callee():
        peer = Peer(None, gateway.address, identity=identity)
        peer.handle("pay", runs.append, private=True)
        peer.handle_connection("pay", lambda _, writer: runs.append(writer) or writer.close())
        return peer

    async def pay():
        if kind == "request":
            return await caller.request(identity.id, "pay", private=True)
        reader, writer = await caller.open_connection(identity.id, "pay")
        with closing(writer):
            return await reader.read()

    def answer_the_opening_and_hold_the_rest(frame):
        if frame.origin != caller.id or "channel" not in frame.service or not lost:
            return [frame]
        held.append(frame)
        if frame.service == "open-channel":
            end = first._node.privacy._pool._our_end(CHANNEL_END.decode(frame.payload).channel)
            relay.answer(frame, encode(end))
        return []

    async with Peer() as gateway, Peer(None, gateway.address) as caller:
        relay = Relay(gateway)
        async with callee() as first:
            await pay()
            lost = lose_the_next_answer(relay)
            relay.forward = answer_the_opening_and_hold_the_rest
            call = asyncio.create_task(pay())
            await until(lambda: any(data_of(frame) for frame in held))
            await first.abort()
        async with callee():
            await asyncio.sleep(0.2)  # It has now run for longer than the request was old.
            relay.forward = lambda frame: [frame]
            for frame in held:
                relay._route[Forward](relay.node._table.access[caller.id], frame)
            with pytest.raises(Unavailable, match="restarted"):
                await call
    assert len(runs) == 2


@pytest.mark.parametrize("private", [False, True])
@pytest.mark.parametrize("late", ["the repeat", "the original"])
async def test_it_cannot_push_a_request_out_of_the_memory_and_have_it_run_again(
    monkeypatch, late, private
):
    monkeypatch.setattr(at_most_once, "_MAX_SENDERS", 2)
    async with (
        Peer() as gateway,
        Peer(None, gateway.address) as one,
        Peer(None, gateway.address, limits=Limits(max_remembered_calls=1)) as other,
    ):
        relay, runs, held = Relay(gateway), [], []
        other.handle("pay", lambda message: runs.append(message.payload), private=True)
        other.handle("other", lambda _: b"")
        other._node._requests._once.complete_since -= 60  # as if it had not only just started

        def pay(payload):
            return one.request(other.id, "pay", payload, private=True)

        async def flood():
            began_at = other._node._runtime.now()
            for run in count(1):  # Each looks like another run of the relay.
                relay.node.privacy._serial = count(run << 32).__next__
                relay.node._router._serial = run << 32
                with suppress(Unavailable):
                    await gateway.request(other.id, "other", private=private)
                if other._node._requests.remembers_since > began_at:
                    return

        def hold_openings(frame):
            return held.append(frame) or [] if frame.service == "open-channel" else [frame]

        def hold_the_original(frame):
            if held or not data_of(frame):
                return [frame]
            held.append(frame)
            return relay.answer(frame, b"gone", ConnectionLost.code)

        await pay(b"first")
        if late == "the repeat":
            lose_the_next_answer(relay)
            relay.forward = hold_openings
            call = asyncio.create_task(pay(b"once"))
            await until(lambda: held)
            await flood()
            relay._route[Forward](relay.node._table.access[one.id], held[0])
            with pytest.raises(Unavailable, match="too many callers"):
                await call
        else:
            relay.forward = hold_the_original
            await pay(b"once")
            await flood()
            await relay.send(held[0])
        relay.forward = lambda frame: [frame]
        for _ in range(100):  # It is refused only while it is about as old as the flood's end.
            with suppress(Unavailable):
                await pay(b"last")
                break
        assert runs == [b"first", b"once", b"last"]


@pytest.mark.parametrize(
    "changes",
    [{"received": 99}, {"number": 99}, {"number": 9, "data": memoryview(bytes(MIB))}],
    ids=["an acknowledgement", "a number", "too much ahead"],
)
async def test_segments_beyond_the_window_end_the_connection(scene, changes):
    relay, _, other, pay, _ = scene
    await pay()
    last = next(f for f in reversed(relay.seen) if isinstance(f, Forward) and data_of(f))
    with pytest.raises(Tampered, match="segment"):
        for more in range(4):
            numbered = changes | {"number": changes.get("number", 2) + more, "waits": False}
            await relay.node._router.pass_on(edited(last, **numbered))
    assert other._node.privacy.connections == 0 and await pay() == ANSWER


async def test_a_false_acknowledgement_cannot_pass_for_the_end_of_the_data(scene):
    relay, one, other, _, _ = scene
    ends = asyncio.Queue()
    other.handle_connection("keep", lambda *streams: ends.put_nowait(streams))
    _, writer = await one.open_connection(other.id, "keep")
    reader, far_writer = await ends.get()

    def drop_one_and_renumber(frame):
        if not data_of(frame):
            return [frame]
        segment = SEGMENT.decode(frame.payload)
        relay.forward = lambda later: [edited(later, number=segment.number)]
        ack = replace(segment, is_from_opener=False, data=b"", received=segment.number + 1)
        relay.answer(frame, encode(ack))
        writer.close()
        return []

    relay.forward = drop_one_and_renumber
    writer.write(QUESTION)
    with pytest.raises(ConnectionLost, match="altered or forged"):
        await reader.read()
    assert far_writer.is_closing()
