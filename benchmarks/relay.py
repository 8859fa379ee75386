"""The CPU that one forwarded frame costs, against a bare WebSocket relay. Exits 1 on a miss.

The relay runs in a process of its own. This one plays all of its neighbours: one sends requests for
random keys, and whichever gets one replies. A request and its reply count as two frames.
"""

import asyncio
import multiprocessing
import time
from random import Random
from statistics import median

import aiohttp
import uvloop
from aiohttp import web

from benchmarks.targets import Targets, run_parts
from overlay import Identity, Limits, Peer, PeerRecord
from overlay.core.messages import (
    AskRing,
    Forward,
    Hello,
    Ping,
    Pong,
    Promotion,
    Reply,
    TellRing,
    Vitals,
    encode,
)
from overlay.core.placement import radius_at_quantile
from overlay.core.radius import ALPHA, on_floor
from overlay.core.ring import CIRCLE, position_of_id, theta_of
from overlay.security.handshake import Credentials
from overlay.transport.dialer import Dialer
from overlay.transport.link_pool import LinkPool

SIZE = 10_000
"""The swarm that the neighbours pretend to be part of."""
REQUESTS = 4000
ROUNDS = 7
VITALS = Vitals(30, 1 / SIZE, SIZE)
PAYLOAD = bytes(100)


def relay_process(bare: bool, pipe) -> None:
    async def forward(request: web.BaseRequest) -> web.StreamResponse:
        socket = web.WebSocketResponse(compress=False)
        await socket.prepare(request)
        sockets.append(socket)
        async for message in socket:
            first = socket is sockets[0]
            await sockets[int.from_bytes(message.data[:2]) if first else 0].send_bytes(message.data)
        return socket

    async def serve() -> None:
        loop = asyncio.get_running_loop()
        if bare:
            server = await loop.create_server(web.Server(forward), "127.0.0.1", 0)
            pipe.send(f"127.0.0.1:{server.sockets[0].getsockname()[1]}")
        else:
            peer = Peer()
            await peer.start()
            pipe.send(peer.address)
        loop.add_reader(pipe, lambda: (pipe.recv(), pipe.send(time.process_time())))
        await asyncio.Future()

    sockets: list[web.WebSocketResponse] = []
    uvloop.run(serve())


class Relay:
    def __init__(self, bare: bool, rng: Random) -> None:
        self.rng = rng
        self.replies: asyncio.Queue[object] = asyncio.Queue()
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self.process = context.Process(target=relay_process, args=(bare, theirs), daemon=True)
        self.process.start()
        self.address = self._pipe.recv()

    def ask(self) -> None:
        raise NotImplementedError

    def _cpu_s(self) -> float:
        self._pipe.send(None)
        return self._pipe.recv()

    async def cpu_us_a_frame(self, in_flight: int) -> float:
        began = self._cpu_s()
        for _ in range(in_flight):
            self.ask()
        for left in reversed(range(REQUESTS)):
            await self.replies.get()
            if left >= in_flight:
                self.ask()
        return (self._cpu_s() - began) / REQUESTS / 2 * 1e6


class BareRelay(Relay):
    async def connect(self, links: int) -> None:
        self.session = aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0))
        self.sockets = [
            await self.session.ws_connect(f"http://{self.address}") for _ in range(links)
        ]
        self.outbox: asyncio.Queue[bytes] = asyncio.Queue()
        self.tasks = [asyncio.create_task(self._listen(socket)) for socket in self.sockets]
        self.tasks.append(asyncio.create_task(self._send()))

    def ask(self) -> None:
        # Like a hub, it sends most of its traffic to the fifth of its links that are the core.
        next_hop = self.rng.randrange(1, max(5, len(self.sockets) // 5))
        self.outbox.put_nowait(next_hop.to_bytes(2) + PAYLOAD)

    async def _send(self) -> None:
        while True:
            await self.sockets[0].send_bytes(await self.outbox.get())

    async def _listen(self, socket: aiohttp.ClientWebSocketResponse) -> None:
        async for message in socket:
            if socket is self.sockets[0]:
                self.replies.put_nowait(message)
            else:
                await socket.send_bytes(message.data)

    async def close(self) -> None:
        await self.session.close()


class Neighbor:
    """Speaks just enough of the protocol to stay linked."""

    def __init__(self, relay: Relay, in_core: bool) -> None:
        self.relay, identity = relay, Identity.generate()
        record = PeerRecord(identity.id, "127.0.0.1:1", 0, theta_of(position_of_id(identity.id)), 0)
        floor = on_floor(record, SIZE)
        r = max(
            floor.r, 0 if in_core else radius_at_quantile(relay.rng.random(), ALPHA, 2 * floor.r)
        )
        self.record = PeerRecord(floor.id, floor.address, r, floor.theta, floor.disc_radius)
        self.links = LinkPool(Limits())
        self.links.host = self
        credentials = Credentials(identity, "overlay", "resilient", None)
        self.dialer = Dialer(credentials, self.links, Limits(), None)

    def greeting(self) -> Hello:
        return Hello(self.record, VITALS, 0)

    def link_opened(self, link, theirs: Hello, ours: Hello):
        self.link = link
        return self

    def frame_received(self, frame) -> None:
        if isinstance(frame, Reply):
            if frame.error:
                raise SystemExit(f"the relay answered {frame}")
            self.relay.replies.put_nowait(frame)
        elif isinstance(frame, Forward):
            self.link.send(Reply(frame.tag, PAYLOAD))
        elif isinstance(frame, Ping):
            self.link.send(Pong(VITALS))
        elif isinstance(frame, AskRing):
            self.link.send(TellRing([]))

    def bytes_received(self) -> None:
        pass

    def link_lost(self) -> None:
        pass


class OverlayRelay(Relay):
    async def connect(self, links: int) -> None:
        self.neighbors = [Neighbor(self, index % 5 == 1) for index in range(links)]
        for neighbor in self.neighbors:
            relay_id = await neighbor.dialer.dial(self.address)
        self.position, self.source = position_of_id(relay_id), self.neighbors[0]
        await asyncio.sleep(4)  # it redraws its radius for a swarm of this size
        if links > 100:
            self._send("promote", self.position, encode(Promotion(SIZE, self.source.record)))
            await self.replies.get()
        positions = sorted(position_of_id(neighbor.record.id) for neighbor in self.neighbors)
        self.keys = [(position + 1) % CIRCLE for position in positions]

    def ask(self) -> None:
        self._send("get", self.rng.choice(self.keys), PAYLOAD)

    def _send(self, service: str, position: int, payload: bytes) -> None:
        origin, target, rim = (
            self.source.record.id,
            f"{position:016x}",
            self.source.record.disc_radius,
        )
        self.source.link.send(
            Forward(
                1,
                origin,
                1,
                10_000,
                1,
                "key",
                target,
                rim,
                theta_of(position),
                "gravity",
                service,
                payload,
            )
        )

    async def close(self) -> None:
        for neighbor in self.neighbors:
            await neighbor.links.close()


async def compare(targets: Targets, links: int, rng: Random) -> None:
    relays = BareRelay(True, rng), OverlayRelay(False, rng)
    try:
        for relay in relays:
            await relay.connect(links)
        for in_flight in (1, 32):
            # In turns, so that both see the same machine.
            rounds = [[await r.cpu_us_a_frame(in_flight) for r in relays] for _ in range(ROUNDS)]
            targets.row(
                f"{in_flight} in flight: bare relay, µs", median(bare for bare, _ in rounds)
            )
            targets.row("  overlay, µs", median(ours for _, ours in rounds))
            targets.row("  ratio", median(ours / bare for bare, ours in rounds), 2)
    finally:
        for relay in relays:
            relay.process.kill()
            await relay.close()


def with_links(links: int):
    def part(targets: Targets, seed: int) -> None:
        targets.heading(f"a relay with {links} links")
        uvloop.run(compare(targets, links, Random(seed)))

    return part


if __name__ == "__main__":
    run_parts(__doc__, {"leaf": with_links(10), "hub": with_links(700)})
