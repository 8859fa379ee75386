"""Admission, and what one bad link or walk costs."""

import asyncio
import logging

import aiohttp
import pytest
from aiohttp import web

from overlay import (
    Identity,
    JoinFailed,
    Limits,
    PaperTopology,
    Peer,
    PeerRecord,
    ProtocolError,
    Refused,
    Unreachable,
)
from overlay.core.messages import (
    FRAMES,
    WALK_REPORT,
    AskRing,
    Moved,
    Ping,
    TellRing,
    WalkPacket,
    encode,
)
from overlay.security.handshake import ANSWER, CHALLENGE_PATH, WALK_PATH, ClientHandshake, Refusal
from tests.sockets import (
    SECRET,
    VITALS,
    Visitor,
    frames_until_closed,
    neighbor_ids,
    network,
    other_server,
    until,
)

NESTED = b"\x91" * 100_000 + b"\xc0"
DEEPLY_NESTED = b"\x91" * 1_200_000 + b"\xc0"
"""From Python 3.14 on, only the size of the stack bounds a decoder's depth."""


@pytest.mark.parametrize(
    ("theirs", "ours", "cause"),
    [
        ({"secret": SECRET}, {"secret": "a guess"}, "secrets differ"),
        ({"secret": SECRET}, {}, "requires the network's secret"),
        ({}, {"secret": SECRET}, "it has no secret"),
        ({"network": "blue"}, {"network": "red"}, "network is 'blue', not 'red'"),
        ({}, {"topology": PaperTopology()}, "topology is 'resilient', not 'paper'"),
    ],
)
async def test_a_peer_that_does_not_belong_is_told_why(theirs, ours, cause):
    async with Peer(**theirs) as founder:
        with pytest.raises(Refused, match=f"{founder.address}.*{cause}"):
            await Peer(bootstrap=founder.address, **ours).start()
        assert founder.neighbors == []


async def test_a_link_needs_the_secret_as_a_walk_does(session):
    async with Peer(secret=SECRET) as peer:
        with pytest.raises(Refused, match="secrets differ"):
            await Visitor(session, "a guess").link(peer)
        member = Visitor(session, SECRET)
        await member.link(peer)
        assert neighbor_ids(peer) == {member.id}


async def test_secrets_stay_out_of_logs_reprs_and_status(session, caplog):
    caplog.set_level(logging.DEBUG)
    identity = Identity.generate()
    async with Peer(secret=SECRET, identity=identity) as peer:
        with pytest.raises(Refused) as refusal:
            await Peer(bootstrap=peer.address, secret=SECRET + "!").start()
        shown = [repr(peer), repr(identity), str(refusal.value)]
        for path in ("/v1/status", "/metrics"):
            for token in (peer.api_token, peer.api_token + "0", peer.api_token + "0" * 9000):
                headers = {"Authorization": f"Bearer {token}"}
                async with session.get(f"http://{peer.address}{path}", headers=headers) as response:
                    # A 400 quotes the sender's own header back to it.
                    shown += [await response.text()] if response.status != 400 else []
    assert "secrets differ" in caplog.text
    for private in (SECRET, peer.api_token[:16], identity.export_seed().hex()):
        assert private not in caplog.text + "".join(shown)


async def test_a_recorded_proof_opens_no_second_link(session):
    async with Peer(secret=SECRET) as peer:
        visitor = Visitor(session, SECRET)
        first, challenge = await visitor.knock(peer)
        proof = ClientHandshake(visitor.credentials, "link").prove(challenge, visitor.hello())
        second, _ = await visitor.knock(peer)
        for websocket, refused in ((second, True), (first, False)):
            await websocket.send_bytes(proof)
            assert isinstance(ANSWER.decode(await websocket.receive_bytes()), Refusal) == refused


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"id": "ab" * 16}, "not that of the key"),
        ({"address": "0.0.0.0:7000"}, "bad address"),
        ({"address": "127.0.0.1:99999"}, "bad address"),
        ({"r": float("nan")}, "malformed hello"),
        ({"r": 1e9}, "malformed hello"),
        ({"theta": -1.0}, "malformed hello"),
    ],
)
async def test_a_false_hello_is_refused(session, changes, cause):
    async with Peer() as peer:
        visitor = Visitor(session)
        with pytest.raises(ProtocolError, match=cause):
            await visitor.link(peer, visitor.hello(**changes))
        assert peer.neighbors == []


async def test_links_are_limited_and_a_closed_one_frees_its_place(session):
    async with Peer(limits=Limits(max_links=2)) as peer:
        first, _ = [await Visitor(session).link(peer) for _ in range(2)]
        with pytest.raises(Unreachable, match="limit of 2 links"):
            await Visitor(session).link(peer)
        await first.close()
        await Visitor(session).link(peer)
        assert len(peer.neighbors) == 2


def moved(visitor, r):
    return encode([Moved(PeerRecord(visitor.id, "127.0.0.1:1", r, 1.0, 6.0))])


BAD_MESSAGES = {
    "not msgpack": lambda _: b"\xc1",
    "empty": lambda _: b"",
    "text": lambda _: "hello",
    "frame without a tag": lambda _: encode([[]]),
    "bad frame beside an unknown one": lambda _: encode([[99], [3]]),
    "trailing bytes": lambda _: encode([Ping(VITALS)]) + b"\0",
    "too many frames": lambda _: encode([Ping(VITALS)] * 257),
    "nested in an ignored field": lambda _: b"\x91\x93\x03" + encode(VITALS) + DEEPLY_NESTED,
    "oversized": lambda _: encode([[3, VITALS, bytes(Limits().max_frame_bytes)]]),
    "NaN": lambda visitor: moved(visitor, float("nan")),
    "out of range": lambda visitor: moved(visitor, 1e6),
}


@pytest.mark.parametrize("kind", BAD_MESSAGES)
async def test_a_bad_message_costs_its_link_and_nothing_else(pair, session, caplog, kind):
    peer, other = pair
    visitor = Visitor(session)
    websocket = await visitor.link(peer)
    message = BAD_MESSAGES[kind](visitor)
    send = websocket.send_str if isinstance(message, str) else websocket.send_bytes
    await asyncio.gather(send(message), frames_until_closed(websocket), return_exceptions=True)
    await until(lambda: neighbor_ids(peer) == {other.id})
    assert f"dropped the link to {visitor.id}" in caplog.text
    assert await other.request(peer.id, "echo", b"still here") == b"still here"


async def test_a_frame_of_a_later_release_is_skipped_and_the_next_is_answered(session):
    async with Peer() as peer:
        websocket = await Visitor(session).link(peer)
        await websocket.send_bytes(encode([[99, {"any": ["shape"]}], AskRing([])]))
        async with asyncio.timeout(20):
            while TellRing not in map(type, FRAMES.decode(await websocket.receive_bytes())):
                pass
        assert len(peer.neighbors) == 1


@pytest.mark.parametrize("proof", [b"", b"\xc1", NESTED], ids=["empty", "junk", "nested"])
async def test_a_malformed_proof_is_refused(session, proof):
    async with Peer() as peer:
        websocket, _ = await Visitor(session).knock(peer)
        await websocket.send_bytes(proof)
        assert ANSWER.decode(await websocket.receive_bytes()).code == "protocol_error"
        assert await frames_until_closed(websocket) == []


async def proved_walk(visitor, peer, body):
    handshake = ClientHandshake(visitor.credentials, "walk")
    async with visitor.session.get(f"http://{peer.address}{CHALLENGE_PATH}") as response:
        return handshake, handshake.prove(await response.read(), body)


async def post_walk(session, peer, proof):
    async with session.post(f"http://{peer.address}{WALK_PATH}", data=proof) as response:
        return response.status, await response.read()


async def test_a_walks_proof_holds_once_and_on_one_connection(session):
    async with Peer(secret=SECRET) as peer, aiohttp.ClientSession() as elsewhere:
        visitor = Visitor(session, SECRET)
        handshake, proof = await proved_walk(visitor, peer, encode(WalkPacket()))
        assert (await post_walk(elsewhere, peer, proof))[0] == 403
        _, answer = await post_walk(session, peer, proof)
        assert WALK_REPORT.decode(handshake.verify(answer)).records == [peer.record]
        assert (await post_walk(session, peer, proof))[0] == 403
        await proved_walk(visitor, peer, b"")
        assert (await post_walk(session, peer, proof))[0] == 403


@pytest.mark.parametrize(
    ("body", "status"),
    [
        (b"junk", 400),
        (b"\x96\xc3\x90\x90\xc0\x00" + NESTED, 400),
        (encode(WalkPacket(records=[PeerRecord("ab" * 16, "a:1", float("nan"), 0, 0)])), 400),
        (bytes(300_000), 413),
    ],
    ids=["junk", "nested", "NaN", "oversized"],
)
async def test_a_bad_walk_packet_is_refused(session, body, status):
    async with Peer(limits=Limits(max_walk_bytes=200_000)) as peer:
        _, proof = await proved_walk(Visitor(session), peer, body)
        assert (await post_walk(session, peer, proof))[0] == status
        async with Peer(bootstrap=peer.address) as newcomer:
            assert neighbor_ids(newcomer) == {peer.id}


async def test_unproved_walk_bodies_share_one_budget(session):
    async with Peer(limits=Limits(max_in_flight_bytes=100_000)) as peer:
        reading = asyncio.Event()

        async def stalled_body():
            reading.set()
            yield b"x"
            await asyncio.Future()

        await proved_walk(Visitor(session), peer, b"")
        url = f"http://{peer.address}{WALK_PATH}"
        stalled = asyncio.ensure_future(session.post(url, data=stalled_body(), expect100=True))
        await reading.wait()
        for body, status in ((bytes(50_000), 503), (encode(WalkPacket()), 200)):
            _, proof = await proved_walk(Visitor(session), peer, body)
            assert (await post_walk(session, peer, proof))[0] == status
        stalled.cancel()
        await asyncio.wait([stalled])


@pytest.mark.parametrize("topology", [None, PaperTopology()])
async def test_a_walk_makes_no_peer_contact_the_addresses_in_it(session, topology):
    contacted = []

    async def note(request):
        contacted.append(request.path)
        return web.Response()

    async with other_server(note) as address, network(2, topology=topology) as (peer, _):
        visitor = Visitor(session, topology="paper" if topology else "resilient")
        bait = PeerRecord("ab" * 16, address, 0.0, 0.0, 30.0)
        packet = WalkPacket(visited=[visitor.id], records=[bait], bootstrap=bait)
        handshake, proof = await proved_walk(visitor, peer, encode(packet))
        report = WALK_REPORT.decode(handshake.verify((await post_walk(session, peer, proof))[1]))
        assert report.state == "done" and contacted == []
        with pytest.raises(JoinFailed):
            await Peer(bootstrap=address, join_timeout=0.3).start()
        assert contacted, "the bait does notice a visit"
