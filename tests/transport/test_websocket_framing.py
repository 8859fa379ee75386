from contextlib import suppress
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st
from websockets.frames import Frame, Opcode
from websockets.protocol import Protocol, Side

from overlay import ProtocolError
from overlay.transport.websocket_framing import BINARY, CLOSE, PING, Unpacker, pack

payloads = st.binary(max_size=140) | st.sampled_from([125, 126, 49_153, 65_535, 65_536]).map(
    lambda size: (b"not all zero" * size)[:size]
)


def test_the_examples_of_the_standard():
    masked_pong = bytes.fromhex("8a85 37fa213d 7f9f4d5158")
    assert Unpacker(100).feed(masked_pong) == [(0xA, b"Hello")]
    assert pack(PING, b"Hello", False) == bytes.fromhex("8905 48656c6c6f")
    assert pack(BINARY, bytes(256), False)[:4] == bytes.fromhex("827e 0100")
    assert pack(BINARY, bytes(65_536), False)[:10] == bytes.fromhex("827f 0000000000010000")


@given(st.lists(st.tuples(payloads, st.booleans()), max_size=4), st.lists(st.integers(0, 300)))
def test_messages_come_out_whole_wherever_the_stream_is_cut(messages, cuts):
    stream = b"".join(pack(BINARY, payload, masked) for payload, masked in messages)
    unpacker, edges = Unpacker(65_536), [0, *sorted(cuts), len(stream) + 300]
    received = [each for a, b in pairwise(edges) for each in unpacker.feed(stream[a:b])]
    assert received == [(BINARY, payload) for payload, _ in messages]


def test_fragments_are_joined_round_a_control_frame():
    stream = b"\x02\x02ab" + b"\x89\x00" + b"\x00\x01c" + b"\x80\x01d" + b"\x88\x00"
    assert Unpacker(100).feed(stream) == [(PING, b""), (BINARY, b"abcd"), (CLOSE, b"")]


@pytest.mark.parametrize(
    ("stream", "cause"),
    [
        (b"\x82\x7f" + b"\xff" * 8, "over the limit"),
        (b"\x02\x00" + (b"\x00\x64" + bytes(100)) * 3, "over the limit"),
        (b"\x81\x00", "text"),
        (b"\xc2\x00", "0xc2"),
        (b"\x80\x00", "0x80"),
        (b"\x02\x00\x82\x00", "0x82"),
        (b"\x09\x00", "0x09"),
        (b"\x89\x7e\x00\x7e" + bytes(126), "0x89"),
    ],
)
def test_what_the_standard_or_the_limit_forbids_is_refused(stream, cause):
    with pytest.raises(ProtocolError, match=cause):
        Unpacker(200).feed(stream)


@given(st.lists(st.binary(max_size=40)))
def test_any_bytes_give_messages_within_the_limit_or_a_protocol_error(chunks):
    unpacker = Unpacker(130)
    with suppress(ProtocolError):
        assert all(len(payload) <= 130 for chunk in chunks for _, payload in unpacker.feed(chunk))


@given(payloads, st.booleans())
def test_an_independent_implementation_agrees_both_ways(payload, masked):
    theirs = Frame(Opcode.BINARY, payload).serialize(mask=masked)
    assert Unpacker(65_536, masked=masked).feed(theirs) == [(BINARY, payload)]
    reader = Protocol(Side.SERVER if masked else Side.CLIENT)
    reader.receive_data(pack(BINARY, payload, masked))
    assert reader.events_received() == [Frame(Opcode.BINARY, payload)]
