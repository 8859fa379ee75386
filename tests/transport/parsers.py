"""What must hold of every parser for any input. The property tests and the fuzzer share it.

Each check returns whether the input was accepted, and raises if the parser misbehaved.
"""

from math import tau

import msgspec

from overlay import (
    Identity,
    InvalidInput,
    OverlayError,
    PeerRecord,
    ProtocolError,
    Tampered,
    parse_address,
)
from overlay.api.query import Query
from overlay.core import coordination as c
from overlay.core import locks, scans
from overlay.core import messages as m
from overlay.core import privacy as p
from overlay.core.entries import Stamp
from overlay.core.geometry import MAX_RADIUS
from overlay.core.records import Address, Hop
from overlay.core.signed_values import SIGNED_VALUE, SignedValue
from overlay.security.end_to_end import PinnedTls
from overlay.security.handshake import (
    Challenge,
    ClientHandshake,
    Credentials,
    Proof,
    ServerHandshake,
)
from overlay.security.keyring import IdentityKeyring
from overlay.transport.websocket_framing import BINARY, Unpacker

_RECORD = PeerRecord("ab" * 16, "127.0.0.1:7000", 3.0, 1.0, 6.0)
_VITALS = m.Vitals(3, 0.25, 10.0)
_TRACE = (Hop(_RECORD.id, 3.0, 1.0, 4.0, "origin"),)
_FRAMES = [
    m.Forward(1, _RECORD.id, 2, 900, 1, "key", "cd" * 8, 9.0, 2.0, "gravity", "x", b"hi", _TRACE),
    m.Reply(1, b"no", "timeout"),
    m.Ping(_VITALS),
    m.Moved(_RECORD),
    m.Compare(7, [_RECORD]),
    m.Introduce([_RECORD, _RECORD]),
    m.Goodbye([]),
    m.Claim([(1, 2), (5, 2**64 - 1)], True),
    m.AskLease(4),
    m.TellLease(4, False),
    m.DuplicateId(_RECORD.address),
    m.Graft(bytes(17), b"key", True, False),
    m.Prune(bytes(17)),
    m.Reject(bytes(17), "overloaded", "why"),
    m.Multicast(bytes(17), b"x"),
    m.TreeAck(4096),
]
_PROPOSAL = c.Proposal(bytes(24), b"v", 9.0)
_PUBLICATION = c.Publication(_RECORD.id, 5, 2, 1, 0, b"hi")
_SUMMARY = c.StreamSummary(_RECORD.id, 5, [(1, 2)], 9)
_COORDINATION = {
    "conditional write": (c.CONDITIONAL_WRITE, [c.ConditionalWrite(b"k", bytes(24), _PROPOSAL)]),
    "decisions": (c.DECISIONS, [c.Decisions((bytes(24),), _PROPOSAL)]),
    "notice": (c.NOTICE, [c.Notice(Stamp(7, _RECORD.id, False, 3.0), b"v")]),
    "listings": (c.LISTINGS, [[c.Listing(bytes(16), _RECORD.id, 1, b"here", 9.0)]]),
    "lock": (locks.LOCK_REQUEST, [locks.LockRequest(bytes(32), locks.Claim("ab" * 8, 9.0))]),
    "keys": (scans.ARC_KEYS, [scans.ArcKeys(1, 2, scans.KeyList([scans.Listed(b"k", 1)], b"k"))]),
    "publish": (c.PUBLISH, [c.Publish(bytes(16), _PUBLICATION)]),
    "topic": (c.TOPIC_MESSAGE, [c.Want([_SUMMARY]), c.Batch([_PUBLICATION]), c.Seen([_SUMMARY])]),
}
_KEYRING = IdentityKeyring(Identity.from_seed(bytes(32)))
_PRIVACY = {
    "relayed request": (m.FORWARD, _FRAMES[:1]),
    "channel end": (p.CHANNEL_END, [p.ChannelEnd(7, _RECORD, b"certificate", 9000)]),
    "segment": (p.SEGMENT, [p.Segment(7, True, 2, memoryview(b"data"), 1, False)]),
    "signed value": (SIGNED_VALUE, [SignedValue(1, bytes(32), bytes(64), b"v", bytes(64))]),
}
_PRIVATE_MESSAGES = [
    p.Request(1, "pay", b"5", 0),
    p.Response(1, b"no", "refused"),
    p.Open(2, "db"),
    p.Data(2, memoryview(b"data")),
    p.Credit(2, 9),
    p.End(2, True),
    p.Reset(2, "why"),
    p.Renew(0, b"handshake", True),
]
_CLIENT, _SERVER = (
    Credentials(Identity.from_seed(bytes([n]) * 32), "overlay", "resilient", b"k" * 32)
    for n in (1, 2)
)
# Fixed nonces, so that a seed replays a run.
_CHALLENGE = Challenge(
    m.PROTOCOL_VERSION, "overlay", "resilient", True, _SERVER.identity.public_key, bytes(32)
)
_PROOF = Proof(_CLIENT.identity.public_key, bytes(32), bytes(64), bytes(32), b"body")


def _assert_in_range(value):
    if isinstance(value, PeerRecord | Hop | m.Forward):
        assert 0 <= value.r <= MAX_RADIUS and 0 <= value.theta <= tau + 1e-15, value
    if isinstance(value, msgspec.Struct):
        value = msgspec.structs.astuple(value)
    if isinstance(value, list | tuple):
        for item in value:
            _assert_in_range(item)
    elif isinstance(value, float):
        assert 0 <= value < float("inf"), value


def _check_codec(codec):
    def check(data):
        try:
            value = codec.decode(data)
        except ProtocolError:
            return False
        _assert_in_range(value)
        assert codec.decode(m.encode(value)) == value
        return True

    return check


def _check_websocket(data):
    unpacker, half = Unpacker(200), len(data) // 2
    try:
        messages = unpacker.feed(data[:half]) + unpacker.feed(data[half:])
    except ProtocolError:
        return False
    assert messages == Unpacker(200).feed(data)
    assert all(len(payload) <= 200 for _, payload in messages)
    try:  # a stream that stops in mid-message has not been accepted yet
        return unpacker.feed(b"\x82\x01!") == [(BINARY, b"!")]
    except ProtocolError:
        return False


def _framed(message):
    body = m.encode(message)
    return p.length_of(body) + body


def _check_private_messages(data):
    deframer, half = p.Deframer(200), len(data) // 2
    try:
        messages = deframer.feed(data[:half]) + deframer.feed(data[half:])
        assert messages == p.Deframer(200).feed(data)
        return deframer.feed(_framed(_PRIVATE_MESSAGES[0])) == _PRIVATE_MESSAGES[:1]
    except ProtocolError:
        return False


def _check_certificate(data):
    try:
        key = PinnedTls.key_of(data)
    except Tampered:
        return False
    assert len(key) == 32
    return data == _KEYRING.certificate


def _check_address(data):
    try:
        address = parse_address(data.decode(errors="surrogateescape"))
    except InvalidInput as error:
        assert str(error).isprintable()
        return False
    assert parse_address(address) == address
    msgspec.convert(address, Address)
    return True


def _check_query(data):
    try:
        query = Query(data.decode(errors="surrogateescape"), ("peer", "r", "theta", "timeout"))
        _assert_in_range((query.destination(), query.timeout_s()))
    except InvalidInput:
        return False
    return True


def _check_challenge(data):
    try:
        ClientHandshake(_CLIENT, "walk").prove(data, b"")
    except OverlayError as error:
        assert str(error).isprintable()
        return False
    return True


def _check_proof(data):
    try:
        ServerHandshake(_SERVER, "walk").verify(data)
    except OverlayError:
        return False
    raise AssertionError("a proof passed for a challenge that it never saw")


PARSERS = {
    "websocket": (
        _check_websocket,
        [
            b"\x82\xfe\x00\x02maskab\x82\x00\x8a\x00\x82\x01e",
            b"\x02\x02ab\x89\x00\x80\x01c\x82\x01d\x88\x00",
            b"\x82\x01a\x88\x05\x03\xe8bye",
        ],
    ),
    "frames": (_check_codec(m.FRAMES), [m.encode(_FRAMES), *(m.encode([f]) for f in _FRAMES)]),
    "hello": (
        _check_codec(m.HELLO),
        [m.encode(m.Hello(_RECORD, _VITALS, 5, (m.LEASES,), 9, 9, 3, True, False))],
    ),
    "walk packet": (
        _check_codec(m.WALK_PACKET),
        [m.encode(m.WalkPacket(True, [_RECORD.id], [_RECORD], _RECORD, 3, 4, _RECORD.address, 5))],
    ),
    "walk report": (_check_codec(m.WALK_REPORT), [m.encode(m.WalkReport("done", 9.0, [_RECORD]))]),
    "address": (
        _check_address,
        [b"127.0.0.1:7000", b"[fe80::1%eth0]:1", b"http://peer.example:80/", "bü.de:9".encode()],
    ),
    "query": (_check_query, [b"peer=ab%20cd&r=1.5&theta=-2e3&timeout=10"]),
    "private messages": (
        _check_private_messages,
        [b"".join(map(_framed, _PRIVATE_MESSAGES))],
    ),
    "certificate": (_check_certificate, [_KEYRING.certificate]),
    "challenge": (_check_challenge, [m.encode(_CHALLENGE)]),
    "proof": (_check_proof, [m.encode(_PROOF)]),
    **{
        name: (_check_codec(codec), [m.encode(sample) for sample in samples])
        for name, (codec, samples) in (_COORDINATION | _PRIVACY).items()
    },
}
"""Name: the check, and well-formed inputs to start from."""

_SPLICES = [
    *map(m.encode, (float("nan"), float("inf"), -1.0, 1e308, 2**64 - 1, -(2**63), None, "", {})),
    b"\x91" * 3000,
    b"\x81\xa0" * 3000,
    b"\xdd\xff\xff\xff\xff",
    b"\xdf\x7f\xff\xff\xff",
    b"\xc6\xff\xff\xff\xff",
    b"\xd7\xff" + b"\xff" * 8,
    *(text.encode() for text in ("nan", "%", "%00", "[", "]", ":", ".", "0x", "\n", "。", "℀")),
]


def mutated(data, rng):
    """`data` after one to three random edits."""
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        start = rng.randint(0, len(data))
        splice = rng.choice(
            [rng.randbytes(1), rng.choice(_SPLICES), b"", data[rng.randint(0, len(data)) :][:12]]
        )
        data[start : start + rng.choice([0, 1, len(splice), rng.randint(0, 9)])] = splice
    return bytes(data)
