"""Each peer times a request to a neighbour, and one to the owner of a key, wherever that is."""

import asyncio

from overlay import Message, Peer, PeerRecord


async def pong(message: Message) -> bytes:
    return message.payload


async def round_trip_ms(peer: Peer, other: PeerRecord) -> int:
    clock = asyncio.get_running_loop().time  # the simulator's time, when it runs there
    began = clock()
    await peer.request(other, "ping", b"hello")
    return round(1000 * (clock() - began))


async def main(peer: Peer) -> dict[str, int]:
    peer.handle("ping", pong)  # before the first await, so that no request is missed
    await asyncio.sleep(3)
    while not peer.neighbors:
        await asyncio.sleep(1)
    route = await peer.lookup("meeting point")
    return {
        "neighbor_ms": await round_trip_ms(peer, peer.neighbors[0]),
        "owner_hops": route.hops,
        "owner_ms": await round_trip_ms(peer, route.peer),
    }
