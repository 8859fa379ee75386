"""Deliveries a second from one publisher to four subscribers. It prints JSON.

python -m benchmarks.speed.topics overlay|NATS SEED

The five clients share this process, each with connections of its own: outbound-only peers of five
peer processes, or `nats-py` clients of one server. NATS acknowledges no message, so its publisher
waits for a ping after every 256. Each subscriber must get every message, in order. Both systems
drop what a slow reader cannot take, so the publisher pauses after each 8,192 until all have them.
"""

import asyncio
import json
import sys
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack
from itertools import islice
from random import Random
from typing import Any

import uvloop

from benchmarks.speed.servers import nats_server, overlay_peers

SUBSCRIBERS = 4
IN_FLIGHT = 256
MESSAGE_BYTES = 100
ROUND = 8192
SECONDS = 3.0
_DRAIN_TIMEOUT_S = 30


class Tally:
    """What one subscriber has had."""

    def __init__(self) -> None:
        self.in_order = 0

    def note(self, payload: bytes) -> None:
        self.in_order += int.from_bytes(payload) == self.in_order


class Overlay:
    async def connect(self, stack: AsyncExitStack, topic: str, tallies: list[Tally]) -> None:
        from overlay import Peer, TopicMessage

        async def read(messages: AsyncIterator[TopicMessage], tally: Tally) -> None:
            async for message in messages:
                tally.note(message.payload)

        addresses, enter = stack.enter_context(overlay_peers()), stack.enter_async_context
        self._publisher = await enter(Peer(None, addresses))
        for tally in tallies:
            peer = await enter(Peer(None, addresses))
            reading = asyncio.create_task(read(await enter(peer.subscribe(topic)), tally))
            stack.callback(reading.cancel)

    async def publish(self, topic: str, payloads: Iterator[bytes]) -> None:
        async def keep_publishing() -> None:
            for payload in payloads:
                await self._publisher.publish(topic, payload)

        await asyncio.gather(*(keep_publishing() for _ in range(IN_FLIGHT)))


class Nats:
    async def connect(self, stack: AsyncExitStack, topic: str, tallies: list[Tally]) -> None:
        import nats

        (address,), enter = stack.enter_context(nats_server()), stack.enter_async_context
        self._publisher = await enter(await nats.connect(address))
        for tally in tallies:

            async def read(message: Any, tally: Tally = tally) -> None:
                tally.note(message.data)

            client = await enter(await nats.connect(address))
            await client.subscribe(topic, cb=read)
            await client.flush()

    async def publish(self, topic: str, payloads: Iterator[bytes]) -> None:
        while burst := list(islice(payloads, IN_FLIGHT)):
            for payload in burst:
                await self._publisher.publish(topic, payload)
            await self._publisher.flush()


async def main(name: str, seed: str) -> None:
    contender, topic = Overlay() if name == "overlay" else Nats(), f"topic{Random(seed).random()}"
    tallies = [Tally() for _ in range(SUBSCRIBERS)]
    async with AsyncExitStack() as stack:
        await contender.connect(stack, topic, tallies)
        began, published = time.perf_counter(), 0
        while time.perf_counter() < began + SECONDS:
            numbers = range(published, published := published + ROUND)
            await contender.publish(topic, (number.to_bytes(MESSAGE_BYTES) for number in numbers))
            async with asyncio.timeout(_DRAIN_TIMEOUT_S):
                while any(tally.in_order < published for tally in tallies):
                    await asyncio.sleep(0.001)
        print(json.dumps({"deliveries": SUBSCRIBERS * published / (time.perf_counter() - began)}))


if __name__ == "__main__":
    uvloop.run(main(*sys.argv[1:]))
