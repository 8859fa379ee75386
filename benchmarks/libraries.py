"""The margins that justify msgspec, and WebSocket framing by hand.

codec:    decode and encode one small request, as a relay does
framing:  read one WebSocket message and write one, with one of the two masked
"""

import re
import time
import timeit
from collections.abc import Callable
from typing import Any

import msgpack
from websockets.protocol import Protocol, Side

from benchmarks.targets import Targets, run_parts
from overlay.core.messages import FRAMES, Forward, encode
from overlay.transport.websocket_framing import BINARY, Unpacker, pack

_PEER_ID = re.compile(r"[0-9a-f]{32}\Z")
_TARGET = re.compile(r"(?:[0-9a-f]{16}){1,2}\Z")
_ID = "ab" * 16
_FORWARD = Forward(7, _ID, 2**50, 9000, 1, "key", "cd" * 8, 9.0, 2.0, "gravity", "get", bytes(100))
_MESSAGE = encode([_FORWARD])


def compare(
    targets: Targets, rival: str, ours: Callable[[], object], theirs: Callable[[], object]
) -> None:
    """The best of several turns each."""
    turns = [
        [
            timeit.timeit(work, timer=time.process_time, number=5000) / 5000
            for work in (ours, theirs)
        ]
        for _ in range(15)
    ]
    our_s, their_s = map(min, zip(*turns, strict=True))
    targets.row("ours, µs", our_s * 1e6)
    targets.row(f"{rival}, µs", their_s * 1e6)
    targets.row(f"{rival} over ours", their_s / our_s, least=1.2)


def checked(frame: list[Any]) -> list[Any]:
    """What the annotations of `Forward` check, written out for a frame without a trace."""
    kind, tag, origin, serial, timeout_ms, hops, aim, target, r, theta = frame[:10]
    mode, service, payload, trace, minimum, visits = frame[10:16]
    if not (
        kind == 1
        and type(tag) is type(serial) is type(timeout_ms) is type(hops) is int
        and type(r) is type(theta) is type(minimum) is float
        and type(origin) is type(target) is type(service) is str
        and type(payload) is bytes
        and 0 <= tag < 1 << 62
        and 0 <= serial < 1 << 62
        and 0 <= hops < 1 << 62
        and 0 <= timeout_ms <= 86_400_000
        and 0 <= r <= 200
        and 0 <= theta <= 6.3
        and 0 <= minimum <= 1e300
        and aim in ("key", "id", "address")
        and mode in ("gravity", "pressure", "ring")
        and len(service) <= 32
        and _PEER_ID.match(origin)
        and _TARGET.match(target)
        and trace is visits is None
    ):
        raise ValueError(frame)
    return frame


def codec(targets: Targets, _: int) -> None:
    targets.heading("MessagePack, with each field's type and range checked")
    write = msgpack.Packer().pack
    compare(
        targets,
        "msgpack",
        lambda: encode(FRAMES.decode(_MESSAGE)),
        lambda: write([checked(frame) for frame in msgpack.unpackb(_MESSAGE)]),
    )


def framing(targets: Targets, _: int) -> None:
    targets.heading("WebSocket framing")
    incoming = pack(BINARY, _MESSAGE, True)
    unpacker, protocol = Unpacker(1 << 20, masked=True), Protocol(Side.SERVER)

    def theirs() -> object:
        protocol.receive_data(incoming)
        protocol.send_binary(protocol.events_received()[0].data)
        return protocol.data_to_send()

    compare(
        targets, "websockets", lambda: pack(BINARY, unpacker.feed(incoming)[0][1], False), theirs
    )


if __name__ == "__main__":
    run_parts(__doc__, {"codec": codec, "framing": framing})
