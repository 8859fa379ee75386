"""The margins that justify msgspec, and WebSocket framing by hand.

codec:    decode and encode one small request, as a relay does
framing:  gets and large requests among real peers, with `websockets` in place of our framing
"""

import asyncio
import re
import time
import timeit
from collections.abc import Awaitable, Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from statistics import median
from typing import Any

import msgpack
import uvloop
from websockets.frames import Frame, Opcode
from websockets.protocol import Protocol, Side

from benchmarks.targets import MIB, Targets, run_parts
from overlay import Peer
from overlay.core.messages import FRAMES, Forward, encode
from overlay.transport import websocket_link
from overlay.transport.websocket_framing import BINARY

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


class LibraryUnpacker:
    def __init__(self, max_bytes: int, *, masked: bool) -> None:
        self._protocol = Protocol(Side.SERVER if masked else Side.CLIENT, max_size=max_bytes)
        self.is_within_message = False

    def feed(self, data: bytes) -> list[tuple[int, Any]]:
        self._protocol.receive_data(data)
        frames: list[Any] = self._protocol.events_received()
        return [(frame.opcode, frame.data) for frame in frames]


def use_websockets() -> None:
    def pack(opcode: int, payload: bytes, masked: bool) -> bytes:
        return Frame(Opcode(opcode), payload).serialize(mask=masked)

    vars(websocket_link).update(
        Unpacker=LibraryUnpacker,
        pack=pack,
        pack_parts=lambda parts, masked: [pack(BINARY, b"".join(parts), masked)],
    )


async def joined(size: int) -> list[Peer]:
    peers: list[Peer] = []
    for seed in range(size):
        peers.append(Peer(bootstrap=[each.address for each in peers[:1]], seed=seed))
        await peers[-1].start()
    return peers


async def calls() -> dict[str, float]:
    async def empty(_: object) -> bytes:
        return b""

    async def cpu_s(call: Callable[[Peer, Peer], Awaitable[object]], rounds: int) -> float:
        began = time.process_time()
        for one, other in pairs * rounds:
            await call(one, other)
        return time.process_time() - began

    peers, large = await joined(30), bytes(MIB)
    pairs = [(one, other) for one in peers for other in peers[::6] if one is not other]
    for peer in peers:
        peer.handle("empty", empty)
        await peer.put(peer.id, bytes(100))
    await peers[1].request(peers[0].id, "empty", large)  # which imports numpy
    await asyncio.sleep(2)
    figures = {
        "a get's CPU": await cpu_s(lambda one, other: one.get(other.id), 40),
        "a 1 MiB request's CPU": await cpu_s(
            lambda one, other: one.request(other.id, "empty", large), 2
        ),
    }
    await asyncio.gather(*(peer.abort() for peer in peers))
    return figures


def run(work: Callable[[], Any], prepare: Callable[[], object]) -> dict[str, float]:
    prepare()
    figures: dict[str, float] = uvloop.run(work())
    return figures


def end_to_end(targets: Targets, work: Callable[[], Any], use_library: Callable[[], None]) -> None:
    """The median ratio of five pairs of runs, each in a new process."""
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        pairs = [list(pool.map(run, (work, work), (int, use_library))) for _ in range(5)]
    for name in pairs[0][0]:
        targets.row(name, median(theirs[name] / ours[name] for ours, theirs in pairs), least=1.1)


def framing(targets: Targets, _: int) -> None:
    targets.heading("the framing of `websockets`, over ours")
    end_to_end(targets, calls, use_websockets)


if __name__ == "__main__":
    run_parts(__doc__, {"codec": codec, "framing": framing})
